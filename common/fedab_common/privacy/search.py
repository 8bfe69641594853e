"""Bisection that only ever returns a point at which the condition held."""

import math
from collections.abc import Callable

MARGIN = 1 - 2.0**-20  # of the budget is used, so that every platform's libm agrees


def boundary(
    holds: Callable[[float], bool], good: float, bad: float, tolerance: float = 1e-12
) -> float:
    """The point nearest `bad` found to hold, given that `good` does. Both are positive."""
    while abs(good - bad) > tolerance * good:
        middle = math.sqrt(good) * math.sqrt(bad)
        if holds(middle):
            good = middle
        else:
            bad = middle
    return good
