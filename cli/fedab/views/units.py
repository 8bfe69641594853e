"""How a metric's values read: a rate as a percentage, and a change in it as points."""

import math
from dataclasses import dataclass
from typing import Self

from fedab.views.terminal import number
from fedab_common.spec import KINDS, MetricKind


@dataclass(frozen=True, slots=True)
class Unit:
    """How one metric's numbers are written."""

    rate: bool = False
    decimals: int | None = None  # None for `digits` significant digits
    digits: int = 4

    @classmethod
    def of(cls, bounds: tuple[float, float] | None, kind: MetricKind = "mean") -> Self:
        """The unit of a metric with these bounds, of this kind."""
        return cls(rate=KINDS[kind].is_rate(bounds))

    @property
    def scale(self) -> int:
        """What a value is multiplied by before it is written."""
        return 100 if self.rate else 1

    @property
    def suffix(self) -> str:
        """The word that follows a difference."""
        return " points" if self.rate else ""

    def fitted(self, error: float, largest: float) -> "Unit":
        """A unit with the decimals that a standard error deserves, unless they are too many."""
        if error < 1e-8 or largest >= 1e13:
            return Unit(self.rate, digits=6)
        place = math.floor(math.log10(2 * error * self.scale))  # of the margin's first digit
        return Unit(self.rate, max(1, 1 - place) if self.rate else max(0, 2 - place))

    def level(self, x: float) -> str:
        """A mean or a quantile: 6.5%, or 1,140."""
        return self._figure(x) + ("%" if self.rate else "")

    def amount(self, x: float, digits: int | None = None) -> str:
        """A margin, a width or a standard deviation: 0.8 points, or 31.5."""
        figure = (Unit(self.rate, digits=digits) if digits else self)._figure(x)
        return figure + (self.suffix.removesuffix("s") if figure == "1" else self.suffix)

    def tolerance(self, harm: float, relative: float | None) -> str:
        """A guardrail: 0.8 points, or 2% of the control's level."""
        return f"{100 * relative:.10g}% of the control’s level" if relative else self.amount(harm)

    def signed(self, x: float) -> str:
        """A difference without its suffix, for an interval's first end or a table's cell."""
        return ("+" if x > 0 else "") + self._figure(x)

    def change(self, x: float) -> str:
        """A difference: +0.8 points, or +31.5."""
        return self.signed(x) + self.suffix

    def _figure(self, x: float) -> str:
        x = x * self.scale + 0.0
        return number(x, self.digits) if self.decimals is None else f"{x:,.{self.decimals}f}"
