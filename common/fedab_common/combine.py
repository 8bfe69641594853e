"""How one person's several values of a column become the one that a variable takes."""

import sys
from dataclasses import dataclass

from fedab_common.spec import Combine


@dataclass(frozen=True, slots=True, repr=False)
class Running:
    """What must be kept of a column's values so far, to combine them with later ones."""

    value: float  # for "mean", their sum
    count: int = 1


def add(how: Combine, so_far: Running | None, value: float) -> Running:
    """Combines one more value, which is not missing, with those so far. It is not clipped."""
    return join(how, so_far, Running(1.0 if how == "count" else _finite(value)))


def join(how: Combine, so_far: Running | None, later: Running) -> Running:
    """Combines the values so far with later ones, which have been combined among themselves."""
    if so_far is None or how == "last":
        return later
    if how == "first":
        return so_far
    if how == "max":
        return Running(max(so_far.value, later.value))
    if how == "min":
        return Running(min(so_far.value, later.value))
    count = so_far.count + later.count if how == "mean" else 1
    return Running(_finite(so_far.value + later.value), count)


def result(running: Running) -> float:
    """Returns the combined value. For "mean", this divides the sum by the count."""
    return running.value / running.count


def _finite(value: float) -> float:
    # An infinity is clipped like any other value, but JSON cannot hold it, and ∞ − ∞ is NaN.
    return min(max(value, -sys.float_info.max), sys.float_info.max)
