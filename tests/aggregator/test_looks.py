"""With [waves] looks, enrolment and not the clock brings each wave."""

import asyncio

import pytest

from fedab_common.errors import Aborted, OutOfStep
from fedab_common.wire import rpcs
from tests.aggregator.test_waves import arrive, close, counted, create
from tests.aggregator.test_with_trustee import EXACT, Reporter, crowd, with_trustee
from tests.support.calendar import DAY, HOUR


async def wave(system, number):
    """The status once that wave is cut, and has a step open or has ended."""
    while (await system.status()).attempt < number:
        await asyncio.sleep(0.02)
    return await system.settled()


@pytest.mark.slow
async def test_each_share_is_a_wave_and_enrolment_ends_at_the_planned_total(any_system):
    await create(any_system, devices=40, looks=[0.25, 0.5, 1])
    devices = await arrive(any_system, 4)
    status = await any_system.status()
    assert (status.next_look, status.HasField("next_wave_seconds")) == (10, False)
    for per_arm in (1, 5, 9):  # more come while the first wave is under way
        devices += await arrive(any_system, per_arm)
    last = await asyncio.gather(*(any_system.enrol(arm) for arm in "aaa"), return_exceptions=True)
    (refused,) = (each for each in last if isinstance(each, Exception))
    assert isinstance(refused, OutOfStep) and "closed its enrolment" in str(refused)
    devices += [each for each in last if each is not refused]
    for number in (1, 2, 3):
        await wave(any_system, number)
        for _ in range(4):
            await any_system.step(devices)
    status = await any_system.settled()
    assert status.state == "released"
    assert counted(status) == [("released", n, n) for n in (10, 10, 20)]
    waves = (await any_system.release()).release.waves
    assert [each.last for each in waves] == [False, False, True]
    assert [sum(arm.by_arrival) for arm in waves[-1].totals] == [11, 9]
    assert all(
        "looks" not in response.spec
        for rpc, *_, response in any_system.tap.calls
        if rpc is rpcs.ENROL
    )


async def test_a_look_waits_for_its_window_and_no_day_brings_one(system, calendar):
    await create(system, devices=20, looks=2, window_seconds=DAY)
    await arrive(system, 4)
    await calendar.advance(5 * DAY)
    await arrive(system, 1)
    await calendar.advance(DAY - HOUR)
    status = await system.status()
    assert (status.attempt, status.next_wave_seconds) == (0, HOUR)
    await calendar.advance(HOUR)
    status = await system.status()
    assert (status.attempt, status.next_look) == (1, 20)
    # Devices were not told its time, and may sleep for an eighth of `every_seconds`.
    assert status.seconds_left > DAY / 8


async def test_a_look_with_too_few_in_an_arm_is_passed_over(system, calendar):
    await create(system, devices=30, looks=[0.1, 0.5, 1])
    await arrive(system, 2)
    await calendar.advance(1)
    status = await system.status()
    assert (status.attempt, status.next_look) == (0, 15)
    await arrive(system, 6)
    assert counted(await wave(system, 1)) == [("running", 15, 0)]


@pytest.mark.slow
async def test_closing_early_collects_those_who_came(system):
    await create(system, devices=100, looks=2)
    devices = await arrive(system, 6)
    await close(system)
    assert counted(await system.finish(devices)) == [("released", 12, 12)]


async def test_an_experiment_that_fills_with_one_arm_ends_and_says_why(system, calendar):
    await create(system, devices=6, looks=1)
    await asyncio.gather(*(system.enrol("a") for _ in range(6)))
    await calendar.advance(1)
    assert (await system.status()).state == "aborted"
    with pytest.raises(Aborted, match=r"ended without a wave\. Arm 'b' has 0 devices"):
        await system.release()


async def test_the_last_look_waits_for_the_report_of_the_device_that_fills_it(
    tmp_path, any_database
):
    waves = {"devices": 9, "looks": 1}
    async with with_trustee(tmp_path, any_database, privacy=EXACT, waves=waves) as system:
        await crowd(system, 4)
        last = await Reporter.enrol(system, "a")
        await asyncio.sleep(0.7)  # longer than the aggregator takes to see that a wave is due
        assert await last.send(1, 1.0) == (1, False)
        assert counted(await wave(system, 1)) == [("released", 9, 9)]
