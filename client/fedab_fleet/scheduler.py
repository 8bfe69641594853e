"""When a fleet's devices take their turns."""

import asyncio
import heapq
import itertools
import time
from collections.abc import Callable, Coroutine, Iterable, Iterator
from typing import Any

Work = Coroutine[Any, Any, object]
Turn = Callable[[], Work]

_AT_ONCE = 384  # enough to fill three batches


class Clock:
    """The fleet's only source of time. A test replaces it with one whose `sleep` jumps ahead.

    The scheduler sleeps only when no turn is under way, so such a clock may jump.
    """

    holds = True  # whether a call may wait at the server, which takes real time
    poll_seconds = 0.2  # how soon a gateway's devices hear that a step has opened

    def now(self) -> float:
        return time.time()

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)


class Scheduler:
    """Starts each turn when it is due, a few hundred at a time. Until then it needs no task."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._due: list[tuple[float, int, Turn, Iterator[tuple[float, Turn]]]] = []
        self._order = itertools.count()
        self._turns: set[asyncio.Task[object]] = set()
        self._background: set[asyncio.Task[object]] = set()
        self._changed = asyncio.Event()
        self._failure: BaseException | None = None

    def at(self, when: float, turn: Turn) -> None:
        self.each([(when, turn)])

    def each(self, turns: Iterable[tuple[float, Turn]]) -> None:
        """Takes turns in the order of their times, and holds only the next one in memory."""
        rest = iter(turns)
        if first := next(rest, None):
            heapq.heappush(self._due, (first[0], next(self._order), first[1], rest))
            self._changed.set()

    def in_background(self, work: Work) -> None:
        """Starts work that mostly waits, and so keeps no turn from starting."""
        self._start(work, self._background)

    async def run(self) -> None:
        """Returns when nothing is left to do; raises what any turn has raised."""
        try:
            while not self._failure and (self._due or self._turns or self._background):
                await self._wait(self._start_due())
        finally:
            for task in (tasks := [*self._turns, *self._background]):
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
        if self._failure:
            raise self._failure

    def _start_due(self) -> float | None:
        """The seconds until the next turn, unless that depends on one that is under way."""
        now = self._clock.now()
        while self._due and len(self._turns) < _AT_ONCE:
            if self._due[0][0] > now:
                return self._due[0][0] - now
            _, _, turn, rest = heapq.heappop(self._due)
            self._start(turn(), self._turns)
            self.each(rest)
        return None

    async def _wait(self, seconds: float | None) -> None:
        if seconds is not None and not (self._turns or self._background):
            await self._clock.sleep(seconds)
            return
        self._changed.clear()
        timer = asyncio.get_running_loop().call_later(seconds or 3600, self._changed.set)
        await self._changed.wait()
        timer.cancel()

    def _start(self, work: Work, among: set[asyncio.Task[object]]) -> None:
        task = asyncio.create_task(work)
        among.add(task)
        task.add_done_callback(self._ended)

    def _ended(self, task: asyncio.Task[object]) -> None:
        self._turns.discard(task)
        self._background.discard(task)
        if not task.cancelled():
            self._failure = task.exception() or self._failure
        self._changed.set()
