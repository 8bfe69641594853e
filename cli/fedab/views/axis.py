"""The horizontal scale of an interval plot."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

from fedab.views.terminal import number


@dataclass(frozen=True, slots=True)
class Axis:
    low: float
    high: float

    @classmethod
    def around(cls, values: Iterable[float]) -> Self:
        """Holds the values and zero, with a margin."""
        points = [0.0, *values]
        margin = (max(points) - min(points)) * 0.1 or 1.0
        return cls(min(points) - margin, max(points) + margin)

    def at(self, x: float) -> str:
        """A position in percent of the width, so that the plot stretches and its text does not."""
        return f"{min(max((x - self.low) / (self.high - self.low), 0), 1):.2%}"

    def ticks(self) -> list[tuple[float, str]]:
        """At most five round values, zero among them: more would collide on a phone."""
        span = self.high - self.low
        unit = 10.0 ** math.floor(math.log10(span / 5.5))
        step = next(unit * k for k in (1, 2, 2.5, 5, 10) if unit * k >= span / 5.5)
        first = math.ceil((self.low + span * 0.06) / step)
        last = math.floor((self.high - span * 0.06) / step)
        return [(k * step, _label(k * step)) for k in range(first, last + 1)]


def _label(x: float) -> str:
    for size, suffix in ((1e9, "bn"), (1e6, "m"), (1e3, "k")):
        if size <= abs(x) < size * 1000:
            return f"{x / size:+g}{suffix}"
    return f"{x:+.3g}" if abs(x) >= 1e12 else f"{'+' if x > 0 else ''}{number(x)}"
