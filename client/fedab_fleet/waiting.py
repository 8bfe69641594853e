"""The two ways in which a fleet's devices wait for their next task."""

import heapq
import random
import time
from collections.abc import Callable, Coroutine
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from fedab_client import flows
from fedab_client.progress import Progress
from fedab_common.secagg.step import Step
from fedab_fleet.network import Person
from fedab_fleet.scheduler import Clock, Scheduler
from fedab_fleet.worker_messages import FleetSettings

Attend = Callable[[Person, float], Coroutine[Any, Any, Progress | None]]

_POLLS_PER_SECOND = 1000


@dataclass
class _Polling:
    """A way to wait for tasks. `attend` gives a person a turn, and calls `wait` for another."""

    _settings: FleetSettings
    _clock: Clock
    _scheduler: Scheduler
    _attend: Attend


class PerDevicePolling(_Polling):
    """Each device holds its own call at the server, and pauses as `Device.participate` does."""

    _held = 0

    def welcome(self, person: Person) -> None:
        self.wake(person)

    def wake(self, person: Person) -> None:
        self._scheduler.at(self._clock.now(), partial(self._turn, person))

    def wait(self, person: Person, progress: Progress) -> None:
        pause = progress.retry_after
        if self._settings.parts:
            # Whoever calls for the parts also closes the steps, long before their deadlines.
            unheld = len(self._settings.crowd) - self._settings.most_held
            pause = min(pause, max(0.5, unheld / _POLLS_PER_SECOND))
        when = min(self._clock.now() + flows.jittered(pause), person.leaves)
        self._scheduler.at(when, partial(self._turn, person))

    async def _turn(self, person: Person) -> None:
        if self._clock.holds and self._held < self._settings.most_held:
            self._held += 1
            self._scheduler.in_background(self._hold(person))
        else:
            await self._attend(person, 0.0)

    async def _hold(self, person: Person) -> None:
        await self._attend(person, time.monotonic() + person.leaves - self._clock.now())
        self._held -= 1


@dataclass
class SharedPolling(_Polling):
    """Of those who wait after the same step, one polls and wakes the rest, as a push would.

    It is the one that enrolled first, which no wave passes over for a later one.
    """

    # Heaps of those who wait, by the step that they answered.
    _asleep: dict[int, list[tuple[int, Person]]] = field(default_factory=dict)

    def welcome(self, person: Person) -> None:
        self.wait(person, Progress("waiting"))

    def wake(self, person: Person) -> None:
        self._scheduler.at(self._clock.now(), partial(self._attend, person, 0.0))

    def wait(self, person: Person, progress: Progress) -> None:
        if progress.step not in self._asleep:
            self._asleep[progress.step] = []
            self._poll_after(progress.step, progress.retry_after)
        heapq.heappush(self._asleep[progress.step], (person.rank, person))

    def _poll_after(self, step: int, pause: float) -> None:
        when = self._clock.now() + min(pause, self._clock.poll_seconds)
        self._scheduler.at(when, partial(self._poll, step))

    async def _poll(self, step: int) -> None:
        while self._asleep[step]:
            _, scout = heapq.heappop(self._asleep[step])
            answers = scout.answers
            if (progress := await self._attend(scout, 0.0)) is None:
                continue
            if progress.done or progress.step != step or scout.answers != answers:
                break
            return self._poll_after(step, progress.retry_after)
        woken = [person for _, person in self._asleep.pop(step)]
        now = self._clock.now()
        most = self._settings.crowd.availability.delay[Step.after(step).place]
        if most:
            random.shuffle(woken)
        delays = sorted(random.uniform(0, most) for _ in woken)
        # Popped one by one, so that a person who leaves is not kept until the last has woken.
        self._scheduler.each(
            (now + delay, partial(self._attend, woken.pop(), 0.0)) for delay in delays
        )
        return None
