"""Whatever an operator has done, an experiment can be ended and deleted, and all advice is true."""

import asyncio
import random
import re
from contextlib import closing, suppress

import pytest

from fedab_common.errors import FedabError, NotFound, OutOfStep
from fedab_common.wire import rpcs
from tests.aggregator.test_with_trustee import METRICS
from tests.fleet.simulated import with_trustee
from tests.support.calendar import DAY, Calendar

ANOTHER_WAVE = re.compile(r"[Cc]ollect (again|it)|go again|Wait for|and wait|next wave is due")
SCHEDULES = [
    None,
    {"devices": 100},
    {"devices": 100, "window_seconds": 60},
    {"devices": 12, "looks": 2},
]


class Operator:
    """Does things to one experiment, and checks all that it is told."""

    def __init__(self, system, calendar, name):
        self.system, self.calendar, self.name, self.devices = system, calendar, name, []
        self.done = []

    async def call(self, rpc, **fields):
        return await self.system.analyst(rpc, experiment=self.name, **fields)

    async def enrol(self):
        self.devices += [await self.system.enrol(arm, self.name) for arm in "ab" * 3]

    async def collect(self):
        await self.system.collect(self.name)

    async def close(self):
        await self.call(rpcs.CLOSE_ENROLMENT)

    async def stop(self):
        await self.call(rpcs.STOP)

    async def cancel(self):
        await self.call(rpcs.CANCEL, for_good=True)

    async def cancel_wave(self):
        await self.call(rpcs.CANCEL, attempt=(await self.system.status(self.name)).attempt)

    async def answer_to_step_4(self):
        for _ in range(3):
            await self.system.step(self.devices, self.name)

    async def answer(self):
        await self.system.step(self.devices, self.name)

    async def wait(self):
        await self.calendar.advance(DAY)

    async def refusal(self, call):
        try:
            await call
        except FedabError as error:
            return str(error)
        return ""

    async def do(self, action):
        self.done.append(action.__name__)
        refusal = await self.refusal(action(self))
        assert "server failed" not in refusal, self.done
        status = await self.system.settled(self.name)
        no_result = await self.refusal(self.system.release(self.name))
        told = " ".join([status.reason, *status.warnings, no_result])
        if re.search("Collect (again|it)", told):
            assert status.can_collect, (self.done, told)
        if "Ask for its result" in refusal:
            assert not no_result, self.done
        if "Stop it" in refusal:
            assert not status.show, self.done
        if ended := status.state == "cancelled" or not (status.can_collect or running_wave(status)):
            assert not ANOTHER_WAVE.search(f"{told} {refusal}"), (self.done, told, refusal)
        return ended

    async def delete_devices(self):
        await self.call(rpcs.DELETE, keep_result=True)

    async def end(self):
        """As `delete` advises: stop it, and wait. No device helps."""
        ended = await self.do(Operator.stop)
        for _ in range(10):
            ended = ended or await self.do(Operator.wait)
        assert ended, self.done
        await self.do(Operator.collect)
        with suppress(NotFound):
            while not (await self.call(rpcs.DELETE)).done:
                await asyncio.sleep(0.02)
        with pytest.raises(NotFound):
            await self.system.status(self.name)


def running_wave(status):
    return status.HasField("seconds_left")


ACTIONS = {  # with their weights
    Operator.enrol: 2,
    Operator.collect: 6,
    Operator.close: 2,
    Operator.stop: 2,
    Operator.cancel: 0.5,
    Operator.cancel_wave: 2,
    Operator.answer_to_step_4: 2,
    Operator.answer: 2,
    Operator.wait: 3,
    Operator.delete_devices: 2,
}


@pytest.mark.slow
async def test_after_any_actions_an_experiment_can_be_ended_and_no_advice_is_impossible(
    tmp_path, monkeypatch
):
    async with with_trustee(tmp_path) as system:
        with closing(Calendar(monkeypatch, system)) as calendar:
            for seed in range(16):
                chance, operator = random.Random(seed), Operator(system, calendar, f"seed{seed}")
                masks = system.masks("trustee") if seed >= 12 else {"min_devices": 3}
                waves = SCHEDULES[seed % 4]
                await system.create(operator.name, aggregation=masks, waves=waves, metrics=METRICS)
                actions = chance.choices(list(ACTIONS), ACTIONS.values(), k=chance.randrange(7))
                for action in (Operator.enrol, *actions):
                    await operator.do(action)
                await operator.end()


async def test_a_stopped_experiment_whose_one_wave_aborts_is_tried_three_times_and_ends(
    system, calendar
):
    operator = Operator(system, calendar, "test")
    await system.populate(3)
    await operator.stop()
    with pytest.raises(OutOfStep, match=r"has not ended\. Wait for its last wave"):
        await operator.delete_devices()
    for _ in range(5):
        await operator.wait()
    status = await system.status()
    assert (status.state, status.attempt, status.can_collect) == ("aborted", 3, False)
    assert status.reason.endswith("the experiment has ended.")
    await operator.end()
