"""How often a device calls."""

import asyncio
from dataclasses import replace
from types import SimpleNamespace

import pytest

from fedab_common.secagg.step import Step
from fedab_common.spec import Spec
from fedab_common.wire import rpcs
from fedab_server.aggregator.calls import long_poll
from fedab_server.aggregator.store.experiments import Experiment
from fedab_server.aggregator.store.members import Member
from fedab_server.aggregator.waves import pacing
from tests.support.calendar import DAY
from tests.support.system import spec

LENGTHS = [1, 60, 600, DAY, 7 * DAY, 90 * DAY]
MEMBER = Member(0, 0, 0.0)


def in_step_1(first, later, devices, time):
    text = Spec.parse(spec(aggregation={"step_seconds": [first, later, later, later]})).to_json()
    wave = SimpleNamespace(
        step=Step.ADVERTISE, state="open", outcome=None, since=0.0, left=lambda now: first - now
    )
    return Experiment(
        1, "test", text, devices, False, False, True, False, devices, None, None, wave
    )


def next_step(experiment, time):
    asleep = pacing.asleep_after_step(experiment, experiment.wave, time)
    return pacing.lengthened(experiment, Step.SHARE, asleep)


def polls(first, later, devices, jitter):
    """When a device that has answered step 1 asks again, up to its first call after the step."""
    time = 0.0
    while time < first:
        time += jitter * pacing.retry_after(in_step_1(first, later, devices, time), MEMBER, time)
        yield time


@pytest.mark.parametrize("devices", [10, 10**6])
@pytest.mark.parametrize("later", LENGTHS)
@pytest.mark.parametrize("first", LENGTHS)
def test_a_device_polls_at_most_30_times_in_a_step_and_never_sleeps_through_the_next(
    first, later, devices
):
    for jitter in (0.75, 1, 1.25):
        times = list(polls(first, later, devices, jitter))
        assert len(times) - 1 <= 30
        for asleep, awake in zip([0.0, *times], times, strict=False):
            closed = in_step_1(first, later, devices, asleep)  # at the worst moment for it
            assert awake - asleep <= (next_step(closed, asleep) - later / 2) * (1 + 1e-6)


@pytest.mark.parametrize("member", [MEMBER, Member(10**7, 0, 0.0)], ids=["invited", "newcomer"])
@pytest.mark.parametrize("overtime", [False, True], ids=["lengthened", "overtime"])
@pytest.mark.parametrize("nominal", [60, 600, DAY])
def test_nor_more_often_in_a_step_that_outlasts_its_length(nominal, overtime, member):
    time, count = 0.0, 0
    while time < 10 * nominal:
        experiment = in_step_1(nominal, nominal, 10, time)
        if time >= nominal or not overtime:
            experiment.wave.left = lambda now: 10 * nominal - now
        time, count = time + pacing.retry_after(experiment, member, time), count + 1
    assert count <= 30


def test_a_step_that_closes_soon_is_noticed_soon_and_lengthens_no_other():
    experiment = in_step_1(600, 600, 100, 1)
    assert pacing.retry_after(experiment, MEMBER, 1) < 2
    late = in_step_1(600, 600, 100, 599)
    assert next_step(late, 599) == 600


def test_a_device_that_is_not_ready_sleeps_through_most_of_its_window():
    metrics = [{"name": "x", "bounds": [0, 1], "missing": 0}]
    waves = {"devices": 100, "window_seconds": 7 * DAY}
    text = Spec.parse(spec(metrics=metrics, waves=waves)).to_json()
    experiment = replace(in_step_1(600, 600, 1, 0), spec_json=text, wave=None, ready=0, due=DAY)
    assert 5 * DAY < pacing.retry_after(experiment, MEMBER, 0) < 7 * DAY / 1.25


async def test_a_whole_wave_takes_six_calls_when_answers_are_held(any_system):
    devices = await any_system.populate(4)
    await any_system.collect()
    await asyncio.gather(*(device.participate("test") for device in devices))
    calls = [rpc.method for rpc, *_ in any_system.tap.calls if rpc.method != "GetSpec"]
    assert len(calls) == 6 * len(devices)


async def held_call(system, seconds):
    device, *_ = await system.populate(4)
    await device.step("test")
    request, credential = system.tap.sent(rpcs.GET_TASK)[0]
    request.wait_seconds = seconds
    return asyncio.create_task(system.link.call(rpcs.GET_TASK, request, credential))


async def test_a_held_call_returns_the_task_that_comes(system):
    call = await held_call(system, 40)
    assert not (await asyncio.wait([call], timeout=0.3))[0]
    await system.collect()
    assert (await call).HasField("advertise")


@pytest.mark.parametrize("seconds", [0.05, -1, float("nan")])
async def test_a_held_call_ends_by_itself(system, seconds):
    assert (await (await held_call(system, seconds))).HasField("wait")


async def test_holding_stops_at_its_limit_and_at_shutdown(monkeypatch):
    monkeypatch.setattr(long_poll, "_MOST", 1)
    held, never = long_poll.LongPolls(), asyncio.get_running_loop().time() + 1e6
    first = asyncio.create_task(held.wait("test", 0, never))
    await asyncio.sleep(0)
    assert not await held.wait("test", 0, never)
    held.close()
    assert not await first
    assert not await held.wait("test", 0, never)
