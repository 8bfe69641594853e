"""Kills, freezes, full disks and cut links, in a seeded order and at moments that nobody chose.

What is asserted holds wherever they land: every result is exact, or says what it lost.
"""

import random
import signal
import time
from contextlib import ExitStack, contextmanager, suppress

import pytest

from fedab_common.errors import Unavailable
from tests.chaos import audit
from tests.chaos.people import CHANNELS, EXPERIMENT, NEVER, Person
from tests.chaos.processes import until

pytestmark = pytest.mark.chaos

FAULT_SECONDS = 3  # more than the service clock runs on after a beat


@contextmanager
def kills_in_turn(rig, chance):
    for victim in chance.sample(rig.daemons, len(rig.daemons)):
        time.sleep(chance.uniform(0, 0.3))
        victim.kill()
        victim.start()
    yield


@contextmanager
def all_aggregators_killed(rig, chance):
    for replica in rig.replicas:
        replica.kill()
    yield
    for replica in rig.replicas:
        replica.start()


@contextmanager
def freeze(rig, chance):
    victims = chance.choice(rig.replicas), rig.trustee
    for victim in victims:
        victim.process.signal(signal.SIGSTOP)
    yield
    for victim in victims:
        victim.process.signal(signal.SIGCONT)


def full_disk(rig, chance):
    return rig.full_disk()


@contextmanager
def cut_links(rig, chance):
    with ExitStack() as stack:
        for link in rig.links:
            stack.enter_context(link.cut())
        yield


def faults(rig, postgres, masks):
    """Starts the daemons, and gives every fault once."""
    chance = random.Random(f"{masks} on {'PostgreSQL' if postgres else 'SQLite'}")
    rig.piece, rig.with_links = 3, True
    rig.shorten_catching_up(2)
    rig.add_trustee(masks)
    rig.serve(postgres, replicas=2 if postgres else 1)
    kinds = [kills_in_turn, all_aggregators_killed, freeze, full_disk, cut_links]
    return chance, [kind(rig, chance) for kind in chance.sample(kinds, len(kinds))]


def await_running_clock(rig):
    beat = "SELECT wall_time FROM clock WHERE stopped_at IS NULL"
    before = rig.sql(beat)
    until(lambda: rig.sql(beat) not in ([], before), "the clock to run")


def test_reports_are_counted_as_acknowledged_and_the_result_tells_of_all_that_were_refused(
    rig, either_database
):
    """In each fault, some devices retry, and some try once and never come back."""
    _, all_faults = faults(rig, either_database, "trustee")
    rig.create(waves=True, window_seconds=4, leaves=())
    refused = []

    def try_once(person):
        with person.impatient(), suppress(Unavailable):
            person.step()
            return
        refused.append(person)

    for fault in all_faults:
        patient, hasty = rig.add_people([NEVER] * 2), rig.add_people([NEVER])
        rig.answer(0, patient + hasty)
        with fault:
            finishing = rig.each(Person.step, patient), rig.each(try_once, hasty)
            time.sleep(FAULT_SECONDS)
        for finish in finishing:
            finish()
        await_running_clock(rig)
        assert rig.sql("SELECT outage_windows FROM experiments")[0][0] >= len(refused)
    rig.analyst.close_enrolment(EXPERIMENT)
    rig.await_finished()
    result = rig.result()
    assert set().union(*audit.reports(rig)) == set(rig.people)

    # A first report holds no outcome. Each device for which that one was counted is told of.
    stale = [person for person in rig.people if person.acknowledged[-1].version == 1]
    told = result.release.outage_windows
    assert refused and set(refused) <= set(stale) and len(stale) <= told
    assert any(f"windows of {told} devices" in warning for warning in result.result.warnings)
    if not either_database:  # a frozen replica may hold a call up while the other's clock runs
        assert set(stale) == set(refused)


def test_waves_among_peers_count_everyone_exactly_once(rig, postgres):
    chance, all_faults = faults(rig, postgres, "both")
    rig.close_gate("cut.due")
    rig.create(waves=True, leaves=(), min_devices=4)
    groups = []
    for number, fault in enumerate(all_faults, 1):
        groups.append(group := rig.add_people([NEVER] * 4))
        rig.answer(0, group)
        finish = rig.each(Person.participate, group)
        rig.open_gate("cut.due")
        rig.await_wave(number, chance.randint(1, 4))
        time.sleep(chance.uniform(0, 0.1))
        with fault:
            time.sleep(FAULT_SECONDS / 2)
        finish()
        rig.await_end()
        rig.close_gate("cut.due")
        for replica in rig.replicas:
            replica.await_held("cut.due")  # so that none cuts while the next group enrols
    rig.analyst.close_enrolment(EXPERIMENT)
    rig.open_gate("cut.due")

    rig.await_finished()
    for wave, group in zip(rig.result().release.waves, groups, strict=True):
        assert {(len(person.counts), person.spent) for person in group} == {(CHANNELS, audit.FULL)}
        audit.attendance(wave, dict.fromkeys(group, NEVER))
        audit.sums(rig, wave, {person: person.counts for person in group})
    audit.leavings(rig)
