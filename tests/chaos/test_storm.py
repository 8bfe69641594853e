"""Kills at moments that nobody chose. What is asserted holds wherever they land."""

import random
import time

import pytest

from tests.chaos import audit
from tests.chaos.people import CHANNELS, EXPERIMENT, NEVER, Person

pytestmark = pytest.mark.chaos


@pytest.mark.parametrize("masks", ["trustee", "both"])
def test_waves_count_everyone_once_while_servers_are_killed_at_random(rig, postgres, masks):
    chance = random.Random(masks)
    rig.piece = 3
    rig.add_trustee(masks)
    rig.serve(postgres, replicas=2)
    rig.close_gate("cut.due")
    rig.create(waves=True, leaves=())
    groups = []
    for number, step in ((1, 1), (2, 4)):  # the kills begin at that step
        groups.append(group := rig.add_people([NEVER] * 8))
        rig.answer(0, group)
        finish = rig.each(Person.participate, group)
        rig.open_gate("cut.due")
        rig.await_wave(number, 0 if masks == "trustee" else step)
        for victim in chance.sample(rig.daemons, 3):
            time.sleep(chance.uniform(0, 0.3))
            victim.kill()
            victim.launch()
        finish()
        rig.await_end()
        rig.close_gate("cut.due")
        for replica in rig.replicas:
            replica.await_held("cut.due")  # so that none cuts while the next group enrols
    rig.analyst.close_enrolment(EXPERIMENT)
    rig.open_gate("cut.due")

    if masks == "trustee":
        assert audit.reports(rig) == list(map(set, groups))
        return
    rig.await_finished()
    for wave, group in zip(rig.result().release.waves, groups, strict=True):
        assert {(len(person.counts), person.spent) for person in group} == {(CHANNELS, audit.FULL)}
        audit.attendance(wave, dict.fromkeys(group, NEVER))
        audit.sums(rig, wave, {person: person.counts for person in group})
    audit.leavings(rig)
