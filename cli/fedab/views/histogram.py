"""The picture of a quantile metric's two distributions.

Buckets widen along a long tail, and are all drawn equally wide, so that a height is a share.
"""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass

from fedab.views import axis
from fedab.views.sentence import Sentence
from fedab.views.terminal import number
from fedab_common.result import Distribution

_TICKS = 5


@dataclass(frozen=True, slots=True)
class Histogram:
    shares: Distribution

    def outline(self, shares: Sequence[float]) -> str:
        """An SVG path in a box one unit a bucket wide and 100 high. Noise below 0 is not drawn."""
        top = max(*self.shares.control, *self.shares.arm, 1e-9)
        steps = (f"V{100 - 100 * max(share, 0) / top:.1f}h1" for share in shares)
        return f"M0 100{''.join(steps)}V100"

    def at(self, x: float) -> str:
        """In percent of the width. A value at a bound stands in the middle of that bucket."""
        edges = self.shares.edges
        buckets = len(edges) - 1
        if x <= edges[0] or x >= edges[-1]:
            return f"{(0.5 if x <= edges[0] else buckets - 0.5) / buckets:.2%}"
        right = bisect_left(edges, x)
        within = (x - edges[right - 1]) / (edges[right] - edges[right - 1])
        return f"{(right - 1 + within) / buckets:.2%}"

    def ticks(self) -> list[tuple[str, str]]:
        """The bounds, and round values about evenly between them."""
        edges = self.shares.edges
        inner = (edges[round(k * (len(edges) - 1) / (_TICKS - 1))] for k in range(1, _TICKS - 1))
        rounded = (x if abs(x) > 10 * (edges[-1] - edges[0]) else float(f"{x:.2g}") for x in inner)
        values = {axis.label(x, ""): x for x in (*rounded, edges[0], edges[-1])}
        return [(self.at(x), text) for text, x in values.items() if edges[0] <= x <= edges[-1]]


def at_bounds(shares: Distribution, control: str, arm: str) -> Sentence:
    """How much the bounds clip, from which the next experiment's can be chosen in private."""

    def both(end: int) -> str:
        first, second = (min(max(side[end], 0), 1) for side in (shares.control, shares.arm))
        return f"{first:.1%} in {{}} and {second:.1%} in {{}}"

    return Sentence(
        f"At or below {number(shares.edges[0], 10)}: about {both(0)}. "
        f"At or above {number(shares.edges[-1], 10)}: about {both(-1)}.",
        (control, arm) * 2,
    )
