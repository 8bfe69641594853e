"""Weeks of a fleet's comings and goings, against a real aggregator."""

import asyncio
import math
import random

import numpy as np
import pytest

from fedab.local_run import sources
from fedab.planning.schedule import equal_parts
from fedab_client import InvalidInput
from fedab_common.spec import Spec
from fedab_common.wire.connection import AsyncConnection
from fedab_fleet.availability import Availability
from fedab_fleet.scheduler import Clock, Scheduler
from fedab_fleet.synthetic import Synthetic
from tests.fleet.simulated import OnCalendar, fleet, until_closed
from tests.statistics.support import spec_of
from tests.support.calendar import DAY, HOUR
from tests.support.system import spec


@pytest.mark.slow
@pytest.mark.parametrize(
    ("returning", "batched"),
    [
        (1, True),
        *(pytest.param(*slow, marks=pytest.mark.chaos) for slow in ((1, False), (0, True))),
    ],
)
async def test_those_who_drop_out_are_counted_later_if_they_return(
    system, calendar, returning, batched
):
    availability = Availability.parse(
        (0, 0.1, 0.1, 0), arrivals=12 * DAY, returning=returning, away=HOUR
    )
    changes = {
        "waves": {"devices": 60, "window_seconds": DAY, "every_seconds": 4 * DAY},
        "aggregation": {"step_seconds": 12 * HOUR, "min_devices": 5, "max_dropout": 0.5},
    }
    clock = OnCalendar(calendar, 6 * HOUR, 6 * HOUR)
    people = await fleet(system, clock, 60, availability, batched, **changes)
    status = await until_closed(system, calendar, people, days=13)
    released = [wave.reported for wave in status.waves if wave.state == "released"]
    assert len(released) >= 2
    assert sum(released) == people.tally.endings["reported", ""]
    assert sum(released) > 48 if returning else sum(released) <= 48
    effect = (await system.release()).result.effects[0]
    assert effect.estimate == pytest.approx(0.5, abs=0.05)


async def test_short_visits_lose_the_devices_that_never_return(system, calendar):
    availability = Availability.parse(session=60, returning=0.3)
    clock = OnCalendar(calendar, 6 * HOUR, 6 * HOUR)
    people = await fleet(system, clock, 50, availability, waves={"devices": 50})
    await people.run()
    assert people.tally.answered[0] == 50
    assert (people.tally.answered[3], people.tally.present, people.tally.done) == (0, 0, True)


async def test_a_lone_device_makes_six_calls(system, monkeypatch):
    calls, call = [], AsyncConnection.call

    async def counted(connection, rpc, *rest):
        if rpc.service.endswith("DeviceService"):
            calls.append(rpc.method)
        return await call(connection, rpc, *rest)

    monkeypatch.setattr(AsyncConnection, "call", counted)
    people = await fleet(system, Clock(), 20, batched=False)
    living = asyncio.create_task(people.run())
    while calls.count("GetTask") < 20:
        await asyncio.sleep(0.01)
    await system.collect()
    await living
    assert people.tally.endings == {("reported", ""): 20}
    assert (len(calls), len(set(calls))) == (6 * 20, 6)


async def test_a_turn_that_fails_stops_the_others_and_is_raised():
    scheduler, started = Scheduler(Clock()), []

    async def turn():
        started.append(None)
        raise InvalidInput("The first.")

    scheduler.in_background(asyncio.Event().wait())
    scheduler.each((0, turn) for _ in range(10**9))
    with pytest.raises(InvalidInput, match="The first"):
        await scheduler.run()
    assert len(started) < 1000


def test_parts_are_equal_and_in_order_whatever_the_shards():
    parsed = Spec.parse(spec())
    crowd = sources.synthetic(parsed, (), 20, Availability.parse(faulty=3), seed=1).crowd
    assert np.flatnonzero(crowd.faulty).tolist() == [3, 11, 18]
    shards = [crowd.shard(index, 3) for index in range(3)]
    for part, rows in enumerate(np.array_split(range(23), 4)):
        places = [shard.places[n] for shard in shards for n in shard.parts(equal_parts(4))[part]]
        assert sorted(places) == rows.tolist()


@pytest.mark.parametrize(
    ("habit", "cause"),
    [
        ({"returning": 1.5}, "chance of returning"),
        ({"returning": math.nan}, "chance of returning"),
        ({"session": 0}, "session"),
        ({"away": math.inf}, "time away"),
        ({"arrivals": "soon"}, "arrivals"),
        ({"faulty": 0.5}, "faulty devices"),
    ],
)
def test_a_senseless_habit_is_refused_by_name(habit, cause):
    with pytest.raises(InvalidInput, match=cause):
        Availability.parse(**habit)


@pytest.mark.parametrize(
    "law",
    [
        "constant(3)",
        "bernoulli(0.3)",
        "uniform(1, 5)",
        "normal(4, 2)",
        "lognormal(1, 0.5)",
        "exponential(2)",
        "exponential(50)",
        "poisson(3)",
    ],
)
def test_the_true_quantile_is_that_of_the_clipped_draws(law):
    metric = {"name": "x", "bounds": [0, 10], "quantile": 0.8, "combine": "max"}
    parsed = Spec.parse(spec(metrics=[metric]))
    source = Synthetic.parse(parsed, [f"x={law}"])
    drawn = source.draw(0, 100_000, np.random.default_rng(0))[parsed.metrics[0].variables[0].key]
    expected = np.quantile(drawn.clip(0, 10), 0.8)
    assert source.mean(parsed.metrics[0], 0) == pytest.approx(expected, abs=0.05)


def test_a_synthetic_segment_follows_its_weights():
    parsed = Spec.parse(spec(segments=[{"name": "plan", "values": ["free", "paid"]}]))
    for outcomes, shares in (((), [0.5, 0.5, 0]), (["plan=free:3, other:1"], [0.75, 0, 0.25])):
        drawn = Synthetic.parse(parsed, outcomes).draw(0, 50_000, np.random.default_rng(0))["plan"]
        found = np.bincount(drawn.astype(int), minlength=3) / 50_000
        assert found == pytest.approx(shares, abs=0.01)
    for wrong in ("gold:1", "free", "free:-1,paid:2", "free:0", "free:nan"):
        with pytest.raises(InvalidInput, match="'plan' is a segment"):
            Synthetic.parse(parsed, [f"plan={wrong}"])


def test_a_dropout_may_be_a_percentage_but_a_delay_may_not():
    assert Availability.parse("7%,0,0.1,0.5 %") == Availability.parse([0.07, 0, 0.1, 0.005])
    with pytest.raises(InvalidInput, match="delay must be"):
        Availability.parse(delay="10%")


def test_each_arm_can_have_its_own_dropout_and_return():
    spec, habits = spec_of(), Availability.parse("0.1;0,0,30%,0", returning="1;0")
    missed = habits.first_missed(spec, 1_000, np.random.default_rng(0))
    assert [np.bincount(arm, minlength=6)[1:].tolist() for arm in missed.T] == [
        [25, 25, 25, 25, 900],
        [0, 0, 300, 0, 700],
    ]
    assert [habits.absence(spec, arm, random.Random(0)) < math.inf for arm in (0, 1)] == [
        True,
        False,
    ]
    with pytest.raises(InvalidInput, match="--return has 3 values"):
        Availability.parse(returning="1;1;1").first_missed(spec, 10, np.random.default_rng(0))
