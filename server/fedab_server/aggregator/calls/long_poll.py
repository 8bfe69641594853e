"""Calls that wait at this replica until their experiment has something new for them."""

import asyncio
from collections import Counter, defaultdict

_MOST = 25_000  # half of the calls that may be in flight, so that answers always get in


class LongPolls:
    def __init__(self) -> None:
        self._changes: Counter[str] = Counter()
        self._held: dict[str, set[asyncio.Future[bool]]] = defaultdict(set)
        self._room = _MOST

    def mark(self, name: str) -> int:
        """Counts an experiment's changes. Take it before reading the store, to miss none."""
        return self._changes[name]

    async def wait(self, name: str, mark: int, until: float) -> bool:
        """Whether a change came before the loop's clock reached `until`."""
        if self._changes[name] != mark:
            return True
        loop = asyncio.get_running_loop()
        if self._room <= 0 or until <= loop.time():
            return False
        future: asyncio.Future[bool] = loop.create_future()
        timer = loop.call_at(until, _settle, future, False)
        self._held[name].add(future)
        self._room -= 1
        try:
            return await future
        finally:
            self._room += 1
            self._held[name].discard(future)
            timer.cancel()

    def release(self, name: str) -> None:
        self._changes[name] += 1
        for future in self._held[name]:
            _settle(future, True)

    def close(self) -> None:
        self._room -= _MOST
        for held in self._held.values():
            for future in held:
                _settle(future, False)


def _settle(future: asyncio.Future[bool], changed: bool) -> None:
    if not future.done():
        future.set_result(changed)
