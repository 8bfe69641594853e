"""A cache for what follows from an experiment's spec, which is bounded by memory and not by count.

Calls visit all live experiments in turn, so a cache with room for fewer never has the one that is
wanted. But the largest spec needs a thousand times the memory of the smallest.
"""

import functools
import threading
from collections.abc import Callable
from typing import TypeVar, TypeVarTuple

MOST_BYTES = 64 << 20  # in each cache

Arguments = TypeVarTuple("Arguments")
Value = TypeVar("Value")


def within_memory(
    size: Callable[..., int],
) -> Callable[[Callable[[*Arguments], Value]], Callable[[*Arguments], Value]]:
    """A decorator that caches a function's values, and drops the oldest beyond `MOST_BYTES`.

    `size` takes a value and its arguments, and estimates the bytes that they keep in memory.
    """

    def decorate(function: Callable[[*Arguments], Value]) -> Callable[[*Arguments], Value]:
        kept: dict[tuple[*Arguments], tuple[Value, int]] = {}
        total, changing = 0, threading.Lock()

        @functools.wraps(function)
        def cached(*arguments: *Arguments) -> Value:
            nonlocal total
            if found := kept.get(arguments):
                return found[0]
            value = function(*arguments)
            entry = value, size(value, *arguments)
            with changing:
                if kept.setdefault(arguments, entry) is entry:
                    total += entry[1]
                while total > MOST_BYTES and len(kept) > 1:
                    total -= kept.pop(next(iter(kept)))[1]
            return value

        return cached

    return decorate


def parsed_size(text: str) -> int:
    """Roughly the bytes that a spec's text and its parsed form take together."""
    return 2_000 + 12 * len(text)
