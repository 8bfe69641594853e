"""Caches that are bounded by memory, and not by count.

Calls visit all live experiments in turn, so a cache with room for fewer never has the one that is
wanted. But the largest spec needs a thousand times the memory of the smallest.
"""

import functools
import threading
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar, TypeVarTuple

MOST_BYTES = 64 << 20  # in each cache, unless it says otherwise

Arguments = TypeVarTuple("Arguments")
Value = TypeVar("Value")


class Cache(Generic[Value]):
    """Values by key, of which the oldest are dropped beyond so many bytes. Threads may share it."""

    def __init__(self, most_bytes: int = MOST_BYTES) -> None:
        self._kept: dict[Hashable, tuple[Value, int]] = {}
        self._room, self._changing = most_bytes, threading.Lock()

    def get(self, key: Hashable) -> Value | None:
        """The value under this key; None if there is none."""
        found = self._kept.get(key)
        return found[0] if found else None

    def pop(self, key: Hashable) -> Value | None:
        """As `get`, but the value is removed."""
        with self._changing:
            value, size = self._kept.pop(key, (None, 0))
            self._room += size
        return value

    def put(self, key: Hashable, value: Value, size: int) -> None:
        """Keeps a value that takes about `size` bytes with its key, unless that key has one."""
        with self._changing:
            if key not in self._kept:
                self._kept[key] = value, size
                self._room -= size
            while self._room < 0 and len(self._kept) > 1:
                self._room += self._kept.pop(next(iter(self._kept)))[1]


def within_memory(
    size: Callable[..., int], most_bytes: int = MOST_BYTES
) -> Callable[[Callable[[*Arguments], Value]], Callable[[*Arguments], Value]]:
    """A decorator that keeps a function's values in a `Cache`.

    `size` takes a value and its arguments, and estimates the bytes that they keep in memory.
    """

    def decorate(function: Callable[[*Arguments], Value]) -> Callable[[*Arguments], Value]:
        kept: Cache[Value] = Cache(most_bytes)

        @functools.wraps(function)
        def cached(*arguments: *Arguments) -> Value:
            if (value := kept.get(arguments)) is None:
                value = function(*arguments)
                kept.put(arguments, value, size(value, *arguments))
            return value

        return cached

    return decorate


def parsed_size(text: str) -> int:
    """Roughly the bytes that a spec's text and its parsed form take together."""
    return 2_000 + 12 * len(text)
