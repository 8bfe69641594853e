"""Bisection that only ever returns a point at which the condition held."""

import math
from collections.abc import Callable

MARGIN = 1 - 2.0**-20  # of the budget is used, so that every platform's libm agrees


def boundary(
    holds: Callable[[float], bool], good: float, bad: float, tolerance: float = 1e-12
) -> float:
    """Bisects from `good`, where `holds` is true, towards `bad`. Both are positive.

    It returns the point nearest to `bad` at which `holds` was found true.
    """
    while abs(good - bad) > tolerance * good:
        middle = math.sqrt(good) * math.sqrt(bad)
        if holds(middle):
            good = middle
        else:
            bad = middle
    return good
