"""The moments of a mean, and of a ratio or CUPED metric's two variables."""

import math
from collections.abc import Iterable, Sequence

from fedab_common.encoding.block import Block, Span, Value, expand, to_unit


class Mean(Block):
    """The two channels of one variable: u and 2u² − 1, with u the outcome in [−1, 1]."""

    terms = ("x", "xx")
    free_weights = (1.0, 0.69)
    l1_weights = (1.0, 1 / 4)

    def carry(self, values: Sequence[Value], label: Value) -> Iterable[Value]:
        """Returns u and 2u² − 1 for the clipped outcome."""
        return expand(to_unit(values[0], self.metric.bounds))

    def squared_shift(self, weights: Sequence[float]) -> float:
        """The largest Σ wΔ² between any two outcomes (Lemma 5)."""
        return single(*weights)

    def l1_shift(self, weights: Sequence[float]) -> float:
        """The largest Σ w|Δ| between any two outcomes (Lemma 13)."""
        return l1_of_variable(*weights)

    def split_weights(self, mean_share: float) -> Sequence[float]:
        """Gives `mean_share` of the budget to u, and the rest to its square."""
        return mean_share, 1 - mean_share

    def contradiction(self, spans: Sequence[Span]) -> str | None:
        """Says so if the two moments give a negative variance."""
        return "they give a variance below 0" if _most_variance(*spans) < 0 else None


class Pair(Block):
    """The five channels of two variables: u, 2u² − 1, v, 2v² − 1 and uv."""

    terms = ("x", "xx", "y", "yy", "xy")
    free_weights = (0.5, 7 / 32, 0.5, 7 / 32, 0.5)
    l1_weights = (1 / 2, 1 / 16, 1 / 2, 1 / 16, 1 / 4)

    def carry(self, values: Sequence[Value], label: Value) -> Iterable[Value]:
        """Returns the five moments of the clipped outcome and the second variable."""
        outcome, second = self.variables
        return expand(to_unit(values[0], outcome.bounds), to_unit(values[1], second.bounds))

    def squared_shift(self, weights: Sequence[float]) -> float:
        """Bounds Σ wΔ² between any two pairs of values (Lemma 5)."""
        return paired(*weights)

    def l1_shift(self, weights: Sequence[float]) -> float:
        """Bounds Σ w|Δ| between any two pairs of values (Lemma 13)."""
        x, xx, y, yy, xy = weights
        return l1_of_variable(x, xx, xy) + l1_of_variable(y, yy, xy)

    def split_weights(self, mean_share: float) -> Sequence[float]:
        """Splits `mean_share` evenly over u and v, and the rest over the second moments."""
        first, second = mean_share / 2, (1 - mean_share) / 3
        return first, second, first, second, second

    def contradiction(self, spans: Sequence[Span]) -> str | None:
        """Names a variance, correlation or covariance that no bounded values can have."""
        x, xx, y, yy, xy = spans
        variances = _most_variance(x, xx), _most_variance(y, yy)
        if min(variances) < 0:
            return "they give a variance below 0"
        products = [u * v for u in x for v in y]
        least_covariance = max(xy.low - max(products), min(products) - xy.high)
        if least_covariance > math.sqrt(math.prod(variances)):
            return "they give a correlation beyond ±1"
        for a, b in ((1, 1), (1, -1), (-1, 1), (-1, -1)):
            # (1 + au)(1 + bv) is never negative.
            if 1 + _most(a, x) + _most(b, y) + _most(a * b, xy) < 0:
                return "they give a covariance that the bounds rule out"
        return None


def single(x: float, xx: float) -> float:
    """The largest squared shift of (u, 2u² − 1) under these weights (Lemma 5)."""
    if 2 * xx <= x:
        return 4 * x
    move = (3 - math.sqrt(1 - x / (2 * xx))) / 2
    return max(4 * x, move**2 * (x + 4 * xx * (2 - move) ** 2))


def paired(x: float, xx: float, y: float, yy: float, xy: float) -> float:
    """A bound on the squared shift of (u, 2u² − 1, v, 2v² − 1, uv) (Lemma 5)."""

    def half(first: float, second: float) -> float:
        ends = max(first, xy)
        return 4 * max(ends, ends / 2 + second + xy / 16)

    return half(x, xx) + half(y, yy)


def l1_of_variable(first: float, square: float, product: float = 0.0) -> float:
    """One variable's part of an L1 shift, from the weights of u, 2u² − 1 and uv (Lemma 13)."""
    excess = max(4 * square + product - first, 0.0)
    return 2 * first + excess**2 / (8 * square)


def _most_variance(first: Span, second: Span) -> float:
    return second.fraction.high - first.least_square


def _most(sign: int, span: Span) -> float:
    return span.high if sign > 0 else -span.low
