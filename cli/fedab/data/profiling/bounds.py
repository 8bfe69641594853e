"""Bounds that suit a column's values. Privacy noise grows with their width."""

import math

import numpy as np

from fedab.data.cells.numbers import Floats

PERCENTILE = 98  # of the values on one side of 0
_LONG_TAIL = 2  # the largest value over that percentile


def propose_bounds(values: Floats) -> tuple[tuple[float, float], float]:
    """Round bounds that cut off a long tail, and the share of the total that they clip."""
    finite = values[np.isfinite(values)]
    low, high = 0.0 - _reach(-finite[finite < 0]), _reach(finite[finite > 0])
    if not (low or high):
        return (0, 1), 0.0
    clipped = np.abs(finite - np.clip(finite, low, high)).sum() / np.abs(finite).sum()
    return (low, high), float(clipped)


def round_up(x: float) -> float:
    """To 1, 2 or 5 times a power of ten, so that a bound does not repeat one person's value."""
    power = math.floor(math.log10(x))
    return next(bound for k in (1, 2, 5, 10) if (bound := float(f"{k}e{power}")) >= x)


def _reach(sizes: Floats) -> float:
    if not len(sizes):
        return 0.0
    usual = np.percentile(sizes, PERCENTILE, method="higher")
    return round_up(usual if sizes.max() > _LONG_TAIL * usual else sizes.max())
