"""The scale of an interval plot."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

from fedab.views.terminal import number


@dataclass(frozen=True, slots=True)
class Axis:
    low: float
    high: float
    scale: int = 1  # what the labels are multiplied by

    @classmethod
    def around(cls, values: Iterable[float], scale: int = 1) -> Self:
        """Holds the values and zero, with a margin."""
        points = [0.0, *values]
        margin = (max(points) - min(points)) * 0.1 or 1.0
        return cls(min(points) - margin, max(points) + margin, scale)

    def fraction(self, x: float) -> float:
        return min(max((x - self.low) / (self.high - self.low), 0), 1)

    def at(self, x: float) -> str:
        """A position in percent of the width, so that the plot stretches and its text does not."""
        return f"{self.fraction(x):.2%}"

    def up(self, y: float) -> str:
        """The same for a vertical axis."""
        return f"{1 - self.fraction(y):.2%}"

    def ticks(self) -> list[tuple[float, str]]:
        """At most five round values, zero among them: more would collide on a phone."""
        span = self.high - self.low
        unit = 10.0 ** math.floor(math.log10(span / 5.5))
        step = next(unit * k for k in (1, 2, 2.5, 5, 10) if unit * k >= span / 5.5)
        first = math.ceil((self.low + span * 0.06) / step)
        last = math.floor((self.high - span * 0.06) / step)
        return [(k * step, label(k * step * self.scale)) for k in range(first, last + 1)]


def label(x: float, sign: str = "+") -> str:
    for size, suffix in ((1e9, "bn"), (1e6, "m"), (1e3, "k")):
        if size <= abs(x) < size * 1000:
            return f"{x / size:{sign}.3g}{suffix}"
    return f"{x:{sign}.3g}" if abs(x) >= 1e12 else f"{sign if x > 0 else ''}{number(x, 3)}"
