"""Fleets with masks = "trustee", against a real aggregator and trustee."""

import asyncio
import gc
import json
from contextlib import closing

import pytest

from fedab_fleet.availability import Availability
from fedab_fleet.network import Person
from fedab_fleet.scheduler import Clock
from tests.fleet.simulated import OnCalendar, fleet, until_closed, with_trustee
from tests.support.calendar import DAY, HOUR, Calendar
from tests.support.commands import fedab_command


@pytest.fixture
async def trusted(tmp_path):
    async with with_trustee(tmp_path) as system:
        yield system


async def test_a_fleet_sends_compact_reports_and_its_faulty_ones_are_dropped(trusted):
    aggregation = trusted.masks("trustee") | {"reports": "compact"}
    segments = [{"name": "s", "values": ["p"]}]
    availability = Availability.parse(faulty=2)
    people = await fleet(
        trusted, Clock(), 40, availability, aggregation=aggregation, segments=segments
    )
    await people.run()
    await trusted.collect()
    await trusted.settled()
    result = (await trusted.release()).result
    assert sum(arm.invalid for arm in result.arms) == 2
    assert result.effects[0].estimate == pytest.approx(0.5, abs=0.01)


@pytest.mark.slow
async def test_invalid_reports_are_dropped_and_counted_and_the_result_is_that_of_the_rest(trusted):
    availability = Availability.parse(faulty=4)
    people = await fleet(trusted, Clock(), 396, availability, aggregation=trusted.masks("trustee"))
    await people.run()
    await trusted.collect()
    await trusted.settled()
    result = (await trusted.release()).result
    assert sum(arm.invalid for arm in result.arms) == 4
    assert sum(arm.reported for arm in result.arms) == 396
    assert result.effects[0].control_mean == pytest.approx(0.25, abs=0.001)
    assert result.effects[0].estimate == pytest.approx(0.5, abs=0.001)


@pytest.mark.slow
async def test_visitors_who_stay_a_minute_and_mostly_never_return_are_all_counted(
    trusted, monkeypatch
):
    availability = Availability.parse(arrivals=7 * DAY, session=60, returning=0.3)
    changes = {"waves": {"devices": 300, "window_seconds": 2 * DAY}}
    with closing(Calendar(monkeypatch, trusted)) as calendar:
        clock = OnCalendar(calendar, 6 * HOUR, 6 * HOUR)
        masks = trusted.masks("trustee")
        people = await fleet(trusted, clock, 300, availability, aggregation=masks, **changes)
        status = await until_closed(trusted, calendar, people, days=8)
    assert len(status.waves) >= 6
    assert sum(arm.counted for arm in status.arms) == 300
    assert (await trusted.release()).result.effects[0].estimate == pytest.approx(0.5, abs=0.01)


@pytest.mark.slow
async def test_a_fleet_keeps_no_device_that_has_gone(trusted, monkeypatch):
    monkeypatch.setattr("fedab_fleet.scheduler._AT_ONCE", 20)
    people = await fleet(trusted, Clock(), 300, aggregation=trusted.masks("trustee"))
    living = asyncio.create_task(people.run())
    while people.tally.answered[0] < 200:
        await asyncio.sleep(0)
    alive = [each for each in gc.get_objects() if type(each) is Person]
    assert 0 < sum(person.device._policy is people._policy for person in alive) <= 40
    await living


@pytest.mark.chaos
@pytest.mark.parametrize(
    ("masks", "counted"), [("trustee", range(200, 201)), ("both", range(190, 200))]
)
def test_demo_starts_a_trustee_for_the_masks_that_it_is_given(masks, counted):
    arguments = ("--devices", 200, "--masks", masks, "--waves", 2, "--seed", 1, "--json")
    result = json.loads(fedab_command("demo", *arguments).stdout)
    assert result["privacy"]["masks"] == masks
    assert [wave["state"] for wave in result["waves"]] == ["released"] * 2
    assert sum(arm["reported"] for arm in result["arms"]) in counted
