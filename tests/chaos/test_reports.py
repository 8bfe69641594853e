"""Reports arrive on two replicas, under no lock of their experiment, while a wave takes them."""

import time

import pytest

from tests.chaos import audit
from tests.chaos.people import EXPERIMENT, METRIC, NEVER, Person
from tests.chaos.processes import until

pytestmark = pytest.mark.chaos


@pytest.fixture
def rig(rig, postgres):
    rig.piece = 4
    rig.add_trustee("trustee")
    rig.serve(postgres, replicas=2)
    return rig


def test_a_report_that_is_replaced_as_a_wave_takes_it_counts_in_the_version_acknowledged(rig):
    rig.close_gate("cut.due")
    rig.create(waves=True, leaves=[NEVER] * 10)
    rig.answer(0)

    def keep_replacing(person):
        def taken():
            time.sleep(0.1)  # stays below a device's limit on calls
            person.device._connection._current ^= 1
            person.device.record(EXPERIMENT, {METRIC: len(person.counts) % 100})
            person.step()
            return person.acknowledged[-1].final

        until(taken, "a wave to take the report")

    finish = rig.each(keep_replacing, rig.people)
    until(lambda: all(len(person.acknowledged) > 2 for person in rig.people), "later versions")
    rig.close_gate("take-0.uncommitted")
    rig.open_gate("cut.due")
    victim = rig.await_held("take-0.uncommitted")
    queued = "SELECT 1 FROM pg_stat_activity WHERE wait_event_type = 'Lock' AND query LIKE "
    until(lambda: rig.sql(queued + "'INSERT INTO reports%'"), "a report to wait for the wave")
    victim.kill()
    rig.open_gate("take-0.uncommitted")
    victim.start()
    finish()
    rig.analyst.close_enrolment(EXPERIMENT)
    assert audit.reports(rig) == [set(rig.people)]


def test_a_first_report_that_lands_among_those_being_taken_does_not_overfill_their_chunk(rig):
    rig.close_gate("cut.due")
    slow, punctual = rig.create(waves=True, leaves=[NEVER]), rig.add_people([NEVER] * 4)
    for person in slow:
        person.register()
    rig.answer(0, punctual)
    rig.close_gate("take.chosen")
    rig.open_gate("cut.due")
    rig.await_held("take.chosen")
    rig.each(Person.step, slow)()
    rig.open_gate("take.chosen")
    rig.analyst.close_enrolment(EXPERIMENT)
    assert set().union(*audit.reports(rig)) == set(rig.people)


def test_a_first_report_that_is_being_written_as_the_last_wave_is_cut_is_not_lost(rig):
    punctual = list(rig.create(leaves=[NEVER] * 3))
    rig.answer(0)
    slow = rig.add_people([NEVER])
    for person in slow:
        person.register()
    rig.close_gate("report.uncommitted")
    reporting = rig.each(Person.step, slow[:1])
    rig.await_held("report.uncommitted")
    cutting = rig.each(rig.close, [0])
    overtaken_or_waiting = (
        "SELECT 1 FROM experiments WHERE finished UNION SELECT 1 FROM pg_stat_activity "
        "WHERE wait_event_type = 'Lock' AND datname = current_database()"
    )
    until(lambda: rig.sql(overtaken_or_waiting), "the wave to end, or to wait for the report")
    rig.open_gate("report.uncommitted")
    reporting()
    cutting()
    assert audit.reports(rig) == [{*punctual, slow[0]}]
