"""Experiments that stay open."""

import asyncio

import pytest

from fedab_common.errors import InvalidInput, OutOfStep
from fedab_common.wire import rpcs
from fedab_server.aggregator.waves import cutting
from tests.support.calendar import DAY, HOUR

METRICS = [{"name": "x", "bounds": [0, 1], "missing": 0}]


async def create(system, **waves):
    await system.create(
        waves={"devices": 100} | waves, metrics=METRICS, aggregation={"min_devices": 5}
    )


async def arrive(system, per_arm):
    return await asyncio.gather(*(system.enrol(arm) for arm in "ab" * per_arm))


async def close(system):
    return await system.analyst(rpcs.CLOSE_ENROLMENT, experiment="test")


def counted(status):
    return [(wave.state, wave.invited, wave.reported) for wave in status.waves]


async def test_each_device_is_counted_once_and_a_dropout_joins_the_next_wave(any_system, drawn):
    await create(any_system)
    late, *first = await arrive(any_system, 6)
    await any_system.collect()
    for _ in range(2):
        await any_system.step([late, *first])
    second = await arrive(any_system, 5)
    assert (await second[0].step("test")).state == "waiting"
    status = await any_system.finish(first)
    assert (status.state, counted(status)) == ("enrolling", [("released", 12, 11)])

    await close(any_system)
    status = await any_system.finish([late, *first, *second])
    assert status.state == "released"
    assert counted(status) == [("released", 12, 11), ("released", 11, 11)]
    assert [arm.counted for arm in status.arms] == [11, 11]
    waves = (await any_system.release()).release.waves
    added = [
        [x + y for x, y in zip(one.sums, two.sums, strict=True)]
        for one, two in zip(waves[0].totals, waves[1].totals, strict=True)
    ]
    assert added == any_system.plain_sums(drawn)
    assert {device.spent().epsilon for device in (late, *first, *second)} == {1}
    with pytest.raises(OutOfStep, match="takes no more devices"):
        await any_system.enrol("a")


async def test_a_counted_device_cannot_get_into_a_later_wave(any_system):
    await create(any_system)
    first = await arrive(any_system, 5)
    await any_system.collect()
    await any_system.finish(first)
    advert, credential = any_system.tap.sent(rpcs.ADVERTISE_KEYS)[0]
    await arrive(any_system, 5)
    await any_system.analyst(rpcs.START_COLLECTION, experiment="test", collection=bytes(16))
    advert.collection = bytes(16)
    with pytest.raises(OutOfStep, match="not invited"):
        await any_system.link.call(rpcs.ADVERTISE_KEYS, advert, credential)
    over = (await any_system.task(credential)).over
    assert (over.outcome, over.final) == (over.OUTCOME_REPORTED, True)


@pytest.mark.slow
async def test_waves_are_cut_on_time_among_those_whose_window_has_passed(system, calendar):
    await create(system, window_seconds=2 * DAY, every_seconds=DAY)
    first = await arrive(system, 5)
    await calendar.advance(DAY)
    second = await arrive(system, 6)
    assert not (await system.status()).waves
    with pytest.raises(InvalidInput, match="0 devices that are ready"):
        await system.collect()

    await calendar.advance(DAY)
    status = await system.finish(first + second)
    assert (counted(status), status.next_wave_seconds) == ([("released", 10, 10)], DAY)
    await calendar.advance(HOUR)
    status = await close(system)
    assert (status.state, status.attempt, status.closed) == ("collecting", 1, True)
    await calendar.advance(DAY - HOUR)
    status = await system.finish(first + second)
    assert (status.state, counted(status)[1:]) == ("released", [("released", 12, 12)])


async def test_a_wave_waits_until_every_arm_has_its_devices(system, calendar):
    await create(system)
    await arrive(system, 4)
    await system.enrol("a")
    await calendar.advance(3 * DAY)
    assert not (await system.status()).waves
    assert "Arm 'b' has 4 devices that are ready" in (await system.status()).warnings[0]
    await system.enrol("b")
    await calendar.advance(60)
    assert counted(await system.status()) == [("running", 10, 0)]


@pytest.mark.slow
async def test_a_lost_wave_costs_that_wave_alone(system):
    await create(system)
    first = await arrive(system, 5)
    await system.collect()
    for _ in range(3):
        await system.step(first)
    assert (await system.step([], force=True)).state == "enrolling"
    with pytest.raises(OutOfStep, match=r"no result yet.*Its devices are lost"):
        await system.release()
    with pytest.raises(InvalidInput, match="enrolment stays open"):
        await close(system)
    second = await arrive(system, 5)
    await close(system)
    status = await system.finish(first + second)
    assert counted(status) == [("aborted", 10, 0), ("released", 10, 10)]
    result = (await system.release()).result
    assert [(arm.enrolled, arm.reported) for arm in result.arms] == [(10, 5)] * 2
    assert {(await device.step("test")).state for device in first} == {"aborted"}


async def test_closing_never_throws_an_experiment_away(system):
    await create(system)
    await arrive(system, 4)
    with pytest.raises(InvalidInput, match="enrolment stays open"):
        await close(system)
    assert not (await system.status()).closed


async def test_those_too_few_for_a_last_wave_are_told_and_shown(system):
    await create(system)
    first = await arrive(system, 5)
    await system.collect()
    await system.finish(first)
    rest = await arrive(system, 2)
    status = await close(system)
    assert (status.state, status.attempt) == ("released", 1)
    assert [(arm.enrolled, arm.counted) for arm in status.arms] == [(7, 5)] * 2
    assert (await rest[0].step("test")).state == "left-out"


async def test_a_last_wave_that_nobody_answers_is_cut_three_times(system, calendar):
    await create(system)
    await arrive(system, 5)
    await close(system)
    for _ in range(20):  # a jump does nothing while the wave before is still being erased
        await calendar.advance(600)
    status = await system.status()
    assert (status.state, status.attempt, status.can_collect) == ("aborted", 3, False)


async def test_cancelling_keeps_what_was_released(system):
    await create(system)
    first = await arrive(system, 5)
    await system.collect()
    await system.finish(first)
    await system.analyst(rpcs.CANCEL, experiment="test", for_good=True)
    assert (await system.release()).result.finished


async def test_without_waves_closing_is_collecting(system):
    devices = await system.populate(4)
    await close(system)
    assert (await system.finish(devices)).state == "released"


async def test_a_fault_in_one_experiments_cut_stops_no_other(system, monkeypatch):
    cut = cutting.cut

    def failing(connection, experiment, nonce):
        assert experiment.name != "broken"
        cut(connection, experiment, nonce)

    monkeypatch.setattr(cutting, "cut", failing)
    await system.create("broken", waves={"devices": 9, "every_seconds": 0.01}, metrics=METRICS)
    devices = await system.populate(4)
    await system.collect()
    assert (await system.finish(devices)).state == "released"


async def test_closing_waits_for_devices_that_were_told_to_sleep(system, calendar):
    await create(system)
    device, *_ = await arrive(system, 5)
    await calendar.advance(8 * HOUR)
    told = (await device.step("test")).retry_after
    assert told > HOUR
    assert (await close(system)).seconds_left >= 1.25 * told + 300


async def test_a_wave_waits_for_those_who_slept_through_the_end_of_the_last(system, calendar):
    steps = {"min_devices": 5, "step_seconds": [600, 600, 600, DAY]}
    await system.create(waves={"devices": 100}, metrics=METRICS, aggregation=steps)
    dropout, *first = await arrive(system, 6)
    await system.collect()
    for _ in range(3):
        await system.step(first)
    await arrive(system, 5)
    await calendar.advance(8 * HOUR)
    told = (await dropout.step("test")).retry_after
    assert told > HOUR
    await system.step(first)
    assert (await system.collect()).seconds_left >= 1.25 * told + 300
