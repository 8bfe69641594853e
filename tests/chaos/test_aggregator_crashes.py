import os
import signal
import time

import pytest

from tests.chaos.rig import STEPS

pytestmark = pytest.mark.chaos


def test_kill_during_enrolment_and_each_open_step_loses_nothing_acknowledged(rig, either_database):
    server = rig.serve(either_database)
    rig.create(tokens=True)
    for step in (0, *STEPS):
        early, late = rig.due(step)[:9], rig.due(step)[9:]
        rig.answer(step, early)
        gate = f"answer-{step}.uncommitted" if step else "enrol.uncommitted"
        server.close_gate(gate)
        finish = rig.begin(step, late)
        server.crash_at(gate)
        assert rig.stored(step) == len(early)
        server.start()
        finish()
        assert rig.stored(step) == len(early) + len(late)
        rig.close(step)
    rig.verify()


def test_kill_inside_every_kind_of_job_repeats_no_effect(rig, either_database):
    server = rig.serve(either_database)
    rig.create()
    rig.play(0)
    for step in STEPS:
        kinds = ("decide", "route") if step < 4 else ("unmask", "erase", "scrub")
        rig.answer(step)
        for kind in kinds:
            # These have a job for each arm: one is committed, and the kill lands in the other.
            server.close_gate(f"{kind}-{step}.uncommitted", int(kind in ("route", "unmask")))
        rig.close(step)
        for kind in kinds:
            server.crash_at(f"{kind}-{step}.uncommitted")
            assert (rig.position(), rig.pending()) == ((step, "working"), [kind])
            if kind == "unmask":
                assert rig.sql("SELECT count(sums) FROM totals") == [(1,)]
            if kind == "erase":
                assert rig.stored(4) == len(rig.due(4))
            server.start()
    rig.verify()


@pytest.mark.parametrize("down", ["aggregator", "database"])
def test_time_spent_down_does_not_count_against_a_deadline(rig, postgres, down):
    rig.shorten_catching_up(deadline := 6)
    server = rig.serve(postgres if down == "database" else None)
    stop, start = (server.kill, server.start)
    if down == "database":
        stop, start = postgres.stop, postgres.start
    rig.create(step_seconds=[deadline, 3600, 3600, 3600])
    rig.play(0)
    stop()
    time.sleep(deadline + 1)
    start()
    rig.answer(1)
    rig.play(2, 3, 4)  # nobody closes step 1: its deadline does
    rig.verify()


def test_a_killed_worker_is_replaced_and_a_killed_aggregator_leaves_no_worker(rig):
    server = rig.serve(workers=1)
    rig.create()
    server.close_gate("route-2.uncommitted")
    server.close_gate("unmask-4.uncommitted", let_through=1)
    rig.play(0, 1, 2)
    worker = server.await_held("route-2.uncommitted")
    assert worker != server.process.pid and worker in server.process.session()
    server.crash_at("route-2.uncommitted")
    assert not server.process.session()

    server.start()
    rig.play(3, 4)
    worker = server.await_held("unmask-4.uncommitted")
    assert worker != server.process.pid and worker in server.process.session()
    os.kill(worker, signal.SIGKILL)
    server.process.await_output("A worker process died")
    server.open_gate("unmask-4.uncommitted")
    rig.verify()
    assert len(server.lives) == 2


def test_sigterm_lets_the_call_and_the_job_in_hand_finish(rig):
    server = rig.serve(workers=1)

    def terminate_at(gate):
        server.await_held(gate)
        server.process.signal(signal.SIGTERM)
        if gate.startswith("answer"):
            server.process.await_output('"stopping"')
        else:
            time.sleep(1)  # a chance to exit too early
        assert server.process.running
        server.open_gate(gate)
        assert server.process.wait() == 0

    rig.create()
    rig.play(0, 1, 2)
    rig.await_open(3)
    server.close_gate("answer-3.uncommitted")
    finish = rig.begin(3, rig.due(3)[:1])
    terminate_at("answer-3.uncommitted")
    finish()  # with no aggregator left to ask again, so the reply came
    assert rig.stored(3) == 1

    server.start()
    server.close_gate("unmask-4.computed")
    rig.play(3, 4)
    terminate_at("unmask-4.computed")
    assert rig.sql("SELECT count(sums) FROM totals") != [(0,)]
    server.start()
    rig.verify()
