"""The picture of a quantile metric's two distributions.

Buckets widen in jumps, which would show as peaks that the data lack. So their shares are dealt
into fewer bars that widen smoothly: linear near zero, and logarithmic along a tail.
"""

import math
from collections.abc import Sequence

import numpy as np

from fedab.views import axis
from fedab.views.sentence import Sentence
from fedab.views.terminal import number
from fedab_common.result import Distribution

_INNER = 32  # bars; each bound has one more
_LINEAR = 10  # the scale is about linear over this many of the narrowest buckets


class HistogramPlot:
    def __init__(self, shares: Distribution) -> None:
        self._edges = shares.edges[1:-1]
        self._low, self._high = shares.edges[0], shares.edges[-1]
        self._origin = min(max(0.0, self._low), self._high)
        self._knee = _LINEAR * float(np.diff(self._edges).min())
        self._start, self._end = self._squeezed(self._low), self._squeezed(self._high)
        self.control, self.arm = self._bars(shares.control), self._bars(shares.arm)

    def outline(self, bars: Sequence[float]) -> str:
        """An SVG path in a box that is 100 high, and one unit wide for each bar."""
        top = max(*self.control, *self.arm, 1e-9)
        return f"M0 100{''.join(f'V{100 - 100 * bar / top:.1f}h1' for bar in bars)}V100"

    def at(self, x: float) -> str:
        """In percent of the width. A value at a bound stands in the middle of that bound's bar."""
        if self._low < x < self._high:
            place = 1 + _INNER * (self._squeezed(x) - self._start) / (self._end - self._start)
        else:
            place = 0.5 if x <= self._low else _INNER + 1.5
        return f"{place / (_INNER + 2):.2%}"

    def ticks(self) -> list[tuple[str, str]]:
        """The bounds, and round values about evenly between them."""
        inner = (self._origin + float(f"{x - self._origin:.1g}") for x in self._cuts(4)[1:-1])
        values = (*inner, self._low, self._high)
        places = {axis.label(x, ""): self.at(x) for x in values}
        return [(place, text) for text, place in places.items()]

    def _squeezed(self, x: float) -> float:
        return math.asinh((x - self._origin) / self._knee)

    def _cuts(self, parts: int) -> list[float]:
        evenly = np.linspace(self._start, self._end, parts + 1)
        return [self._origin + self._knee * math.sinh(t) for t in evenly]

    def _bars(self, shares: Sequence[float]) -> list[float]:
        """Noise can make a share negative, which is drawn as none."""
        below = np.interp(self._cuts(_INNER), self._edges, np.cumsum(shares[:-1]))
        return [max(float(share), 0) for share in (shares[0], *np.diff(below), shares[-1])]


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
