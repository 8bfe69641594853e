"""One process of a fleet: many real devices on one event loop and one connection.

The devices share nothing else, except a wake-up: one of them polls for the next step and the
rest sleep until it opens, as they would until a push notification.
"""

import asyncio
import gc
import os
import pickle
import random
import sys
from collections.abc import Awaitable, Callable, Iterable

from fedab_client.device import AsyncDevice
from fedab_client.fleet.gateway import Gateway
from fedab_client.fleet.orders import Orders, Tally
from fedab_client.policy import Policy
from fedab_common.children import when_parent_lets_go
from fedab_common.errors import FedabError, InvalidInput, NotFound
from fedab_common.spec import Spec
from fedab_common.wire.connection import AsyncConnection

_AT_ONCE = 384
_POLL_SECONDS = 0.2


class Worker:
    def __init__(self, orders: Orders) -> None:
        self.tally = Tally()
        self._orders = orders
        self._name = orders.spec.name
        self._connection = (Gateway if orders.batched else AsyncConnection)(
            orders.server, ca=orders.ca, insecure=orders.insecure, patience=orders.patience
        )
        # Whoever runs the fleet has agreed to this spec, and to nothing weaker.
        self._policy = Policy(
            max_epsilon=orders.spec.privacy.epsilon,
            max_delta=orders.spec.privacy.delta,
            min_colluding=orders.spec.aggregation.max_colluding,
            min_honest=0,
        )
        self._devices: dict[int, AsyncDevice] = {}

    async def run(self) -> None:
        crowd = self._orders.crowd
        try:
            await self._enrol_first()
            await _each(range(1, len(crowd)), self._enrol)
            for step in (1, 2, 3, 4):
                self.tally.finished = step - 1
                self._devices = {
                    n: d for n, d in self._devices.items() if crowd.first_missed[n] > step
                }
                await self._wave(step)
            self.tally.finished = 4
        finally:
            await self._connection.close()

    async def _enrol_first(self) -> None:
        while True:
            try:
                return await self._enrol(0)
            except NotFound:
                if not self._orders.wait:
                    raise
            await asyncio.sleep(1)

    async def _enrol(self, number: int) -> None:
        spec, crowd = self._orders.spec, self._orders.crowd
        device = AsyncDevice(self._connection, state=None, policy=self._policy)
        arm = await device.enrol(
            self._name,
            token=crowd.tokens[number] if crowd.tokens else self._orders.enrolment_key,
            arm=None if crowd.arms is None else spec.arms[crowd.arms[number]],
        )
        if number == 0:
            _check_same(spec, Spec.parse(device.spec(self._name)))
        outcome = crowd.outcomes[spec.arms.index(arm)]
        device.record(self._name, {column: values[number] for column, values in outcome.items()})
        self._devices[number] = device
        self.tally.answered[0] += 1

    async def _wave(self, step: int) -> None:
        due = list(self._devices)
        if not due:
            return
        await self._answer(due.pop(), step, scout=True)
        clock = asyncio.get_running_loop().time
        opened, longest = clock(), self._orders.delay[step - 1]
        delays = sorted(random.uniform(0, longest) for _ in due)
        if longest:
            random.shuffle(due)

        async def answer(turn: int) -> None:
            if longest:
                await asyncio.sleep(opened + delays[turn] - clock())
            await self._answer(due[turn], step)

        await _each(range(len(due)), answer)

    async def _answer(self, number: int, step: int, scout: bool = False) -> None:
        device = self._devices[number]
        while not (progress := await device.step(self._name)).done and progress.step < step:
            await asyncio.sleep(
                min(progress.retry_after, _POLL_SECONDS) if scout else progress.retry_after
            )
        if progress.state in ("waiting", "reported"):
            self.tally.answered[step] += 1
        if progress.done:
            del self._devices[number]
            ending = (progress.state, progress.reason)
            self.tally.endings[ending] = self.tally.endings.get(ending, 0) + 1


def _check_same(given: Spec, served: Spec) -> None:
    """Outcomes made for another spec would use up the experiment's one collection."""
    ours, theirs = (
        spec.model_dump(exclude={"analysis": True, "aggregation": {"step_seconds"}})
        for spec in (given, served)
    )
    if differing := [key for key in ours if ours[key] != theirs[key]]:
        raise InvalidInput(
            f"The server's experiment {given.name!r} differs from this spec in "
            f"{' and '.join(differing)}. Give the spec with which it was created."
        )


async def _each(numbers: Iterable[int], action: Callable[[int], Awaitable[None]]) -> None:
    remaining = iter(numbers)

    async def lane() -> None:
        for number in remaining:
            await action(number)

    try:
        async with asyncio.TaskGroup() as lanes:
            for _ in range(_AT_ONCE):
                lanes.create_task(lane())
    except ExceptionGroup as failures:
        raise failures.exceptions[0] from None


def _report(tally: Tally) -> None:
    pickle.dump(tally, sys.stdout.buffer)
    sys.stdout.flush()


async def _main(orders: Orders) -> None:
    try:
        worker = Worker(orders)
        running = asyncio.create_task(worker.run())
        while not running.done():
            await asyncio.wait([running], timeout=0.1)
            _report(worker.tally)
        await running
    except FedabError as error:
        _report(Tally(error=error))


if __name__ == "__main__":
    try:
        received = pickle.load(sys.stdin.buffer)
        when_parent_lets_go(lambda: os._exit(0))
        # Devices live long and hold no cycles, so frequent sweeps over them find nothing.
        gc.set_threshold(50_000, 20, 100)
        asyncio.run(_main(received))
    except (EOFError, pickle.UnpicklingError, BrokenPipeError):
        os._exit(0)  # the parent has gone
