"""Group commit: calls that arrive together share one transaction."""

import asyncio
import time
from collections.abc import Callable, Hashable, Sequence
from typing import Generic, TypeVar

from fedab_common.errors import FedabError

Key = TypeVar("Key", bound=Hashable)
Item = TypeVar("Item")
Out = TypeVar("Out")

_LARGEST = 500
# An idle server answers at once. A busy one lets a batch gather: this long for each call that the
# last one held, up to a limit. A transaction costs far more than a call within it.
_PACE_SECONDS = 0.01
_LONGEST_PACE_SECONDS = 0.08
_AMPLE = 100  # calls, among which that cost no longer shows


class Batcher(Generic[Key, Item, Out]):
    """Hands `work` all waiting items of one key, in a thread, and each caller its own answer."""

    def __init__(self, work: Callable[[Key, list[Item]], Sequence[Out | FedabError]]) -> None:
        self._work = work
        self._waiting: dict[Key, list[tuple[Item, asyncio.Future[Out]]]] = {}
        self._draining: asyncio.Task[None] | None = None

    def submit(self, key: Key, item: Item) -> asyncio.Future[Out]:
        future: asyncio.Future[Out] = asyncio.get_running_loop().create_future()
        self._waiting.setdefault(key, []).append((item, future))
        if self._draining is None:
            self._draining = asyncio.create_task(self._drain())
        return future

    async def _drain(self) -> None:
        while self._waiting:
            started, backlog = time.monotonic(), False
            calls = sum(map(len, self._waiting.values()))
            for key in list(self._waiting):
                queue = self._waiting.pop(key)
                if len(queue) > _LARGEST:
                    self._waiting[key], backlog = queue[_LARGEST:], True
                await self._answer(key, queue[:_LARGEST])
            if not backlog:
                pace = min(_PACE_SECONDS * (calls if calls < _AMPLE else 1), _LONGEST_PACE_SECONDS)
                await asyncio.sleep(started + pace - time.monotonic())
        self._draining = None

    async def _answer(self, key: Key, batch: list[tuple[Item, asyncio.Future[Out]]]) -> None:
        answers: Sequence[Out | Exception]
        try:
            answers = await asyncio.to_thread(self._work, key, [item for item, _ in batch])
        except Exception as error:
            answers = [error] * len(batch)
        for (_, future), answer in zip(batch, answers, strict=True):
            if future.cancelled():
                continue
            if isinstance(answer, Exception):
                future.set_exception(answer)
            else:
                future.set_result(answer)
