"""An experiment that stays open, on two replicas that cut its waves by themselves."""

from collections import defaultdict

import pytest

from tests.chaos import audit
from tests.chaos.audit import FULL, RING
from tests.chaos.people import CHANNELS, EXPERIMENT, METRIC, NEVER, Person
from tests.chaos.rig import STEPS

pytestmark = [pytest.mark.chaos, pytest.mark.timeout(900)]  # it starts some twenty processes


class Books:
    """What each wave should release and cost, from who was there alone."""

    def __init__(self, rig):
        self._rig, self._waves = rig, []
        self._charges, self._counted = defaultdict(list), set()

    def waiting(self, people):
        return [person for person in people if person not in self._counted]

    def enter(self, released, made_counts=()):
        """`made_counts` are those whose upload was ready, but never arrived."""
        everyone = (*self._rig.people, *self._rig.shell_people)
        invited = {person: person.leaves for person in self.waiting(everyone)}
        for person, leaves in invited.items():
            if leaves > 1:
                self._charges[person].append(FULL if leaves > 3 or person in made_counts else RING)
        counted = {p: p.counts[-CHANNELS:] for p in invited if released and p.leaves > 3}
        self._counted.update(counted)
        self._waves.append((invited, counted))

    def verify(self):
        waves = self._rig.result().release.waves
        for wave, (invited, counted) in zip(waves, self._waves, strict=True):
            assert wave.HasField("plan") == bool(counted)
            if counted:
                audit.attendance(wave, invited)
                audit.sums(self._rig, wave, counted)
        for person, charges in self._charges.items():
            assert person.spent == tuple(map(sum, zip(*charges, strict=True)))
            assert len(person.counts) == CHANNELS * charges.count(FULL), "noise was drawn again"
        audit.leavings(self._rig)


def await_wave(rig, number):
    """And keeps the next from being cut until its newcomers have enrolled."""
    rig.await_wave(number)
    rig.close_gate("cut.due")


def play(rig, people, *steps):
    for step in steps:
        rig.answer(step, [person for person in people if person.leaves > step])
        rig.close(step)


def welcome(rig, books, leaves):
    """All who are not yet counted come back, and newcomers enrol."""
    for person in books.waiting(rig.people):
        person.leaves = NEVER
    rig.answer(0, rig.add_people(leaves))
    return books.waiting(rig.people)


def kill_in_erasure(rig, gate, meanwhile):
    """Some of the wave's devices are erased by then, some are not, and the next wave is due."""
    victim = rig.await_held(gate)
    victim.kill()
    assert 0 < rig.pending().count("erase") < 3
    meanwhile()
    rig.open_gate(gate)
    victim.start()


def test_kills_and_dropouts_who_return_count_nobody_twice_and_leave_exact_ledgers(rig, postgres):
    rig.piece = 10
    first = rig.serve(postgres, replicas=2)
    second, books = rig.replicas[1], Books(rig)
    rig.close_gate("cut.due")
    people = list(rig.create(waves=True))
    rig.answer(0)
    shell = rig.add_shell_person()
    shell.run("enrol", EXPERIMENT, "--arm", shell.arm)
    shell.run("record", EXPERIMENT, f"{METRIC}={shell.outcome}")

    # Wave 1: a replica dies inside the cut, and then both race for it.
    first.close_gate("cut.uncommitted")
    first.open_gate("cut.due")
    first.await_held("cut.uncommitted")
    first.close_gate("cut.due")
    first.crash_at("cut.uncommitted")
    assert rig.sql("SELECT ready, (SELECT count(*) FROM waves) FROM experiments") == [(0, 0)]
    first.start()
    for replica in rig.replicas:
        replica.await_held("cut.due")
    rig.open_gate("cut.due")
    await_wave(rig, 1)
    for step in (1, 2):
        rig.await_open(step)
        shell.run("step", EXPERIMENT)
        play(rig, people, step)
    rig.await_open(3)
    shell.kill_at("unsent", "step", EXPERIMENT)
    shell.leaves = 3
    rig.close_gate("erase-4.uncommitted", let_through=1)
    play(rig, people, 3, 4)
    books.enter(released=True, made_counts=[shell])

    def survivors_return():
        away = [person for person in people if person.leaves == 4]
        assert all(person.step().state in ("waiting", "reported") for person in away)
        assert rig.sql("SELECT count(*) FROM waves") == [(1,)]

    kill_in_erasure(rig, "erase-4.uncommitted", survivors_return)

    # Wave 2: the replica that cut it dies at once. Too many leave, so the uploads go unused.
    people = welcome(rig, books, [3] * 5 + [NEVER] * 5)
    second.open_gate("cut.due")
    await_wave(rig, 2)
    second.kill()
    first.open_gate("cut.due")  # it has waited since before the cut, and must not cut again
    rig.await_open(1)
    shell.kill_at("sent", "step", EXPERIMENT)
    shell.leaves = 2
    play(rig, people, 1)
    first.close_gate("cut.due")
    second.start()
    rig.close_gate("erase-3.uncommitted", let_through=1)
    play(rig, people, 2, 3)
    books.enter(released=False)
    kill_in_erasure(rig, "erase-3.uncommitted", lambda: rig.each(Person.step, rig.people)())

    # Wave 3: both replicas die in the middle of a step, and a device right after its upload.
    people = welcome(rig, books, [1, 2, 3])
    rig.open_gate("cut.due")
    await_wave(rig, 3)
    for step in (1, 2):
        rig.await_open(step)
        shell.run("step", EXPERIMENT)
        play(rig, people, step)
    rig.await_open(3)
    shell.kill_at("sent", "step", EXPERIMENT)
    shell.leaves = 4
    for replica in rig.replicas:
        replica.kill()
        replica.launch()
    play(rig, people, 3, 4)
    books.enter(released=True)

    # Wave 4, the last, follows `close`. Those who were counted ask too, and are not taken.
    people = welcome(rig, books, [NEVER] * 5)
    rig.analyst.close_enrolment(EXPERIMENT)
    rig.open_gate("cut.due")
    rig.await_wave(4)
    assert "reported" in shell.run("step", EXPERIMENT)
    assert {person.step().state for person in rig.people if person not in people} == {"reported"}
    play(rig, people, *STEPS)
    books.enter(released=True)

    rig.await_finished()
    status = rig.analyst.status(EXPERIMENT)
    assert [wave.code for wave in status.waves] == ["", "too-many-dropouts", "", ""]
    assert [arm.counted for arm in status.arms] == [arm.enrolled for arm in status.arms]
    assert shell.spent == (2, 2 * FULL[1] + RING[1])
    books.verify()
