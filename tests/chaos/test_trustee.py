"""The aggregator and the trustee fail each other, while a wave is being opened."""

import pytest

from tests.chaos import audit
from tests.chaos.people import EXPERIMENT, NEVER, Person
from tests.chaos.processes import until

pytestmark = pytest.mark.chaos

modes = pytest.mark.parametrize("masks", ["trustee", "both"])


def prepare(rig, masks, postgres=None, lossy=False):
    """Returns what starts the opening."""
    rig.piece = 6  # two chunks in each arm
    rig.add_trustee(masks, lossy)
    rig.serve(postgres)
    if masks == "trustee":
        rig.create(leaves=[NEVER] * 11)
        rig.answer(0)
        rig.each(Person.step, rig.people)()
        return lambda: rig.close(0)
    rig.create()
    rig.play(0, 1, 2, 3)
    rig.answer(4)
    return lambda: rig.close(4)


def verify(rig):
    if rig.masks == "trustee":
        assert audit.reports(rig) == [set(rig.people)]
    else:
        rig.verify()
    [(nonce,)] = rig.sql("SELECT nonce FROM waves")
    assert [len(rig.trustee.noise(nonce, arm)) for arm in "ab"] == [1, 1]


@modes
def test_kills_of_either_server_in_every_job_repeat_no_effect(rig, postgres, masks):
    start = prepare(rig, masks, postgres if masks == "trustee" else None)
    server, trustee = rig.daemons
    step = 0 if masks == "trustee" else 4
    # In each of these but the last, the first arrival is committed and the second is not.
    gates = [
        (server, f"take-{step}.uncommitted", 1),
        (trustee, "add_chunk.unanswered", 0),
        (server, f"submit-{step}.uncommitted", 1),
        (trustee, "open_sum.unanswered", 1),
        (server, f"open-{step}.uncommitted", 0),
    ]
    for daemon, gate, let_through in gates:
        daemon.close_gate(gate, let_through)
    start()
    for _ in range(len(gates)):
        held = until(lambda: [each for each in gates if each[0].held(each[1])], "a gate")[0]
        gates.remove(held)
        daemon, gate, _ = held
        daemon.crash_at(gate)
        assert rig.sql("SELECT outcome FROM waves") == [(None,)]
        daemon.start()
    verify(rig)
    assert len(rig.tap.replies["OpenSum"]) > 2


@modes
def test_a_reply_that_is_lost_between_the_servers_is_given_again_unchanged(rig, masks):
    prepare(rig, masks, lossy=True)()
    verify(rig)
    assert rig.tap.meddled == {"AddChunk": 4, "OpenSum": 2}


def await_waiting(rig):
    def warned():
        return any("waits for the trustee" in w for w in rig.analyst.status(EXPERIMENT).warnings)

    until(warned, "the status to say that the wave waits")
    assert rig.position() == (0 if rig.masks == "trustee" else 4, "working")


def test_devices_report_while_the_trustee_is_down_and_the_wave_waits(rig):
    trustee = rig.add_trustee("trustee")
    server = rig.serve(workers=1)
    trustee.kill()
    server.close_gate("cut.due")
    early = list(rig.create(waves=True, leaves=[NEVER] * 4))
    rig.answer(0)
    server.open_gate("cut.due")
    await_waiting(rig)

    late = rig.add_people([NEVER] * 3)
    rig.answer(0, late)
    rig.each(Person.step, rig.people)()
    assert {(p.acknowledged[-1].version, p.acknowledged[-1].final) for p in rig.people} == {
        (2, False)
    }
    server.kill()
    server.start()
    rig.analyst.close_enrolment(EXPERIMENT)
    await_waiting(rig)

    trustee.start()
    assert audit.reports(rig) == [set(early), set(late)]


def test_devices_finish_their_steps_while_the_trustee_is_down_and_the_wave_waits(rig):
    trustee = rig.add_trustee("both")
    rig.serve()
    trustee.kill()
    rig.create()
    rig.play(0, 1, 2, 3, 4)
    await_waiting(rig)
    trustee.start()
    verify(rig)
