"""A quantile metric's histogram, over buckets that follow from the spec alone."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import count

import numpy as np
from numpy.typing import NDArray

from fedab_common.encoding.block import Block, Span, Value, miscount
from fedab_common.plan import Term

# Round numbers, each at most a tenth above the last: ties at round values fall on edges.
_DECADE = (*range(10, 20), *range(20, 50, 2), *range(50, 100, 5))
_STEPS = (*range(10), *(step * scale for scale in (1, 10, 100) for step in _DECADE))


def edges(bounds: tuple[float, float], own: Iterable[float] | None = None) -> tuple[float, ...]:
    """Returns the edges of a quantile metric's buckets.

    Bucket i is (edges[i], edges[i + 1]], except that each bound has a bucket to itself.

    Without a metric's `own` edges, buckets are narrowest at zero, or at the bound nearest to it.
    Only decimal parsing, addition and comparison are used, so every platform finds the same.
    """
    low, high = bounds
    power = next(power for power in count(-54) if float(f"1e{power + 4}") >= high - low)
    origin = min(max(0.0, low), high)
    points = {origin + sign * float(f"{step}e{power}") for step in _STEPS for sign in (1, -1)}
    return (low, low, *sorted(point for point in own or points if low < point < high), high, high)


class Histogram(Block):
    """One channel for each bucket: 1 in the device's own, if it has a value, and otherwise −1."""

    @cached_property
    def edges(self) -> tuple[float, ...]:
        """The edges of this metric's buckets, from its lower bound to its upper."""
        return edges(self.metric.bounds, self.metric.buckets)

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        """The names of the buckets' channels: b0, b1 and so on."""
        return tuple(f"b{index}" for index in range(len(self.edges) - 1))

    @property
    def free_weights(self) -> Sequence[float]:
        """The weights that calibration aims at: ½ for every bucket."""
        return (0.5,) * len(self.terms)

    @property
    def l1_weights(self) -> Sequence[float]:
        """The weights that Laplace noise aims at: ½ for every bucket."""
        return (0.5,) * len(self.terms)

    def bucket(self, value: Value) -> NDArray[np.intp]:
        """The bucket of each value, clipped or not; −1 for NaN."""
        inner = np.searchsorted(self.edges[1:-2], value) + (value >= self.edges[-1])
        return np.where(np.isnan(value), -1, inner)

    def carry(self, values: Sequence[Value], label: Value) -> Iterable[Value]:
        """Yields 1 for the value's bucket, and −1 for every other."""
        value, indices = values[0], range(len(self.terms))
        if isinstance(value, np.ndarray):
            each = self.bucket(value)
            return (np.where(each == index, 1.0, -1.0) for index in indices)
        own = int(self.bucket(value))
        return (1.0 if index == own else -1.0 for index in indices)

    def squared_shift(self, weights: Sequence[float]) -> float:
        """Bounds Σ wΔ²: a device leaves at most one bucket, and enters one (Lemma 11)."""
        return 8 * max(weights)

    def l1_shift(self, weights: Sequence[float]) -> float:
        """Bounds Σ w|Δ|: a device leaves at most one bucket, and enters one (Lemma 13)."""
        return 4 * max(weights)

    def contradiction(self, spans: Sequence[Span]) -> str | None:
        """Says so if the buckets count too many devices, or too few."""
        return miscount([span.fraction for span in spans], everyone=not self.metric.skips)
