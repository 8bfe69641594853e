"""The pictures in a result: intervals on a shared axis, histograms and meters."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from fedab.views.terminal import number
from fedab_common.result import Distribution

_INNER = 32  # bars of a histogram; each bound has one more
_LINEAR = 10  # its scale is about linear over this many of the narrowest buckets


@dataclass(frozen=True, slots=True)
class Axis:
    """The scale that the plots of one table share."""

    low: float
    high: float
    scale: int = 1  # what the labels are multiplied by

    @classmethod
    def around(cls, values: Iterable[float], scale: int = 1) -> Self:
        """An axis that holds the values and zero, with a margin."""
        points = [0.0, *values]
        margin = (max(points) - min(points)) * 0.1 or 1.0
        return cls(min(points) - margin, max(points) + margin, scale)

    def fraction(self, x: float) -> float:
        """How far along the axis a value lies, from 0 to 1."""
        return min(max((x - self.low) / (self.high - self.low), 0), 1)

    def at(self, x: float) -> str:
        """A position in percent of the width, so that the plot stretches and its text does not."""
        return f"{self.fraction(x):.2%}"

    def ticks(self) -> list[tuple[float, str]]:
        """At most five round values, zero among them: more would collide on a phone."""
        span = self.high - self.low
        unit = 10.0 ** math.floor(math.log10(span / 5.5))
        step = next(unit * k for k in (1, 2, 2.5, 5, 10) if unit * k >= span / 5.5)
        first = math.ceil((self.low + span * 0.06) / step)
        last = math.floor((self.high - span * 0.06) / step)
        return [(k * step, _label(k * step * self.scale)) for k in range(first, last + 1)]


class Plot(NamedTuple):
    """An estimate and its interval, which is open at one end unless `side` is "two-sided"."""

    axis: Axis
    side: str
    estimate: float
    lower: float
    upper: float
    line: tuple[str, float] | None = None  # a dashed line's class and place
    diamond: float | None = None

    def text(self, width: int) -> str:
        """The plot in characters, such as `..|..===o===..`, where the stroke is zero."""
        lower, upper, zero, estimate = (
            round(self.axis.fraction(x) * (width - 1))
            for x in (self.lower, self.upper, 0, self.estimate)
        )
        cells = ["=" if lower <= place <= upper else "." for place in range(width)]
        cells[zero], cells[estimate] = "|", "o"
        return "".join(cells)


class Meter(NamedTuple):
    """A bar that is filled in part. `tone` is the class that colours it."""

    done: float
    total: float
    tone: str


class HistogramPlot:
    """A quantile metric's two distributions, with the arms' names and quantiles.

    Buckets widen in jumps, which would show as peaks that the data lack. So their shares are dealt
    into fewer bars that widen smoothly: linear near zero, and logarithmic along a tail.
    """

    def __init__(
        self, shares: Distribution, names: Sequence[str] = (), quantiles: Sequence[float] = ()
    ) -> None:
        self.names, self.quantiles = names, quantiles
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
        """A value's place in percent of the width. A bound is in the middle of its own bar."""
        if self._low < x < self._high:
            place = 1 + _INNER * (self._squeezed(x) - self._start) / (self._end - self._start)
        else:
            place = 0.5 if x <= self._low else _INNER + 1.5
        return f"{place / (_INNER + 2):.2%}"

    def ticks(self) -> list[tuple[str, str]]:
        """The bounds, and round values about evenly between them."""
        inner = (self._origin + float(f"{x - self._origin:.1g}") for x in self._cuts(4)[1:-1])
        values = (*inner, self._low, self._high)
        places = {_label(x, ""): self.at(x) for x in values}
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


Picture = Plot | Meter | HistogramPlot


def _label(x: float, sign: str = "+") -> str:
    for size, suffix in ((1e9, "bn"), (1e6, "m"), (1e3, "k")):
        if size <= abs(x) < size * 1000:
            return f"{x / size:{sign}.3g}{suffix}"
    return f"{x:{sign}.3g}" if abs(x) >= 1e12 else f"{sign if x > 0 else ''}{number(x, 3)}"
