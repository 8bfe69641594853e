from pathlib import Path

import pytest

from fedab_client import Device
from fedab_common.credentials import new_token
from fedab_common.errors import Unavailable
from tests.chaos.daemons import Estimator
from tests.chaos.people import EXPERIMENT
from tests.chaos.processes import Process, until
from tests.chaos.rig import STEPS

pytestmark = pytest.mark.chaos


def healthy(daemon):
    return Process.python("fedab", ["health", "--server", daemon.address], {}).wait() == 0


def test_postgresql_can_crash_mid_step_and_mid_unmasking(rig, postgres):
    server = rig.serve(postgres)
    rig.create()
    rig.play(0, 1, 2)
    early, late = rig.due(3)[:9], rig.due(3)[9:]
    rig.answer(3, early)
    server.close_gate("answer-3.uncommitted")
    finish = rig.begin(3, late)
    server.await_held("answer-3.uncommitted")
    postgres.stop()
    server.open_gate("answer-3.uncommitted")
    with pytest.raises(Unavailable, match="database is unavailable"):
        rig.result(patience=0)
    until(lambda: not healthy(server), "the health check to fail")
    postgres.start()
    finish()
    assert rig.stored(3) == len(rig.due(3))
    until(lambda: healthy(server), "the health check to pass")
    rig.close(3)

    server.close_gate("unmask-4.uncommitted", let_through=1)
    rig.play(4)
    server.await_held("unmask-4.uncommitted")
    postgres.stop()
    postgres.start()
    assert rig.pending() == ["unmask"]
    server.open_gate("unmask-4.uncommitted")
    server.process.await_output("job failed")
    rig.verify()
    assert len(server.lives) == 1


def test_sums_wait_while_the_estimator_is_down(rig):
    estimator = rig.estimator = Estimator(new_token())
    rig.stack.callback(estimator.clean_up)
    estimator.start()
    rig.serve()
    rig.create()
    rig.play(0, 1, 2, 3)
    estimator.kill()
    rig.play(4)
    rig.await_end()
    with pytest.raises(Unavailable, match="safely stored"):
        rig.result(patience=0)

    estimator.start()
    first = rig.result()
    estimator.terminate()
    with pytest.raises(Unavailable, match="safely stored"):
        rig.result(patience=0)
    estimator.start()
    assert rig.result() == first
    rig.verify()


def full_disk(rig):
    """No file may grow past a little more than SQLite's log, so the next write to it is torn."""
    return rig.full_disk(room=Path(f"{rig.database}-wal").stat().st_size + 100)


def test_a_full_disk_gives_a_retryable_error_and_no_half_written_state(rig):
    server = rig.serve()
    rig.create()
    with (
        full_disk(rig),
        Device(rig.server, state=None, patience=0) as turned_away,
        pytest.raises(Unavailable, match="database is unavailable"),
    ):
        turned_away.enrol(EXPERIMENT, token=rig.key, arm="a")
    assert rig.stored(0) == 0
    rig.play(0)

    server.close_gate("unmask-4.computed", let_through=1)
    for step in STEPS:
        *early, unlucky = rig.due(step)
        rig.answer(step, early)
        with full_disk(rig), unlucky.impatient():
            with pytest.raises(Unavailable, match="database is unavailable"):
                unlucky.step()
            assert rig.stored(step) == len(early)
        rig.answer(step, [unlucky])
        rig.close(step)

    server.await_held("unmask-4.computed")
    with full_disk(rig):
        server.open_gate("unmask-4.computed")
        server.process.await_output("job failed")
        assert rig.pending() == ["unmask"]
        assert rig.sql("SELECT count(sums) FROM totals") == [(1,)]
    rig.verify()
    assert rig.sql("PRAGMA integrity_check") == [("ok",)]
