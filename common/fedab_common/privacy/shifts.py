"""How far one device can move all the channels at once, and how the budget is shared out.

A channel's weight w says that moving its value by Δ is a Gaussian shift of √w·Δ.
"""

import math
from collections.abc import Sequence

from fedab_common.encoding import terms
from fedab_common.plan import Term
from fedab_common.spec import Spec

_DEFAULT_MEAN_SHARE = 0.99
_ROUNDING = 1 + 2.0**-30  # covers floating point in the channel values and in the weights

# The largest second-order weights that leave the worst shift where the means alone put it.
_FREE_ALONE: dict[Term, float] = {"x": 1.0, "xx": 0.69}
_FREE_PAIRED: dict[Term, float] = {"x": 0.5, "xx": 7 / 32, "y": 0.5, "yy": 7 / 32, "xy": 0.5}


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


def joint(spec: Spec, weights: Sequence[float]) -> float:
    """A bound on μ, over every pair of one device's inputs."""
    total, start = 0.0, 0
    for metric in spec.metrics:
        size = len(terms(metric))
        total += (single if size == 2 else paired)(*weights[start : start + size])
        start += size
    return math.sqrt(total) * _ROUNDING


def free_shares(spec: Spec) -> list[float]:
    """Each channel's part of the budget, when the second-order ones ride for nothing."""
    total = sum(metric.weight for metric in spec.metrics)
    return [
        metric.weight / total * (_FREE_ALONE if metric.kind == "mean" else _FREE_PAIRED)[term]
        for metric in spec.metrics
        for term in terms(metric)
    ]


def split_shares(spec: Spec) -> list[float]:
    """Each channel's part of the budget, when `mean_share` splits it between the moments."""
    total = sum(metric.weight for metric in spec.metrics)
    means = spec.privacy.mean_share or _DEFAULT_MEAN_SHARE
    shares = []
    for metric in spec.metrics:
        first, second = (
            (means, 1 - means) if metric.kind == "mean" else (means / 2, (1 - means) / 3)
        )
        shares += [
            metric.weight / total * (first if len(term) == 1 else second) for term in terms(metric)
        ]
    return shares
