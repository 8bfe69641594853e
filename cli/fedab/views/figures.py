"""A result's numbers as text, the same in the terminal and in the report."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import NamedTuple

from fedab.views.terminal import number
from fedab.views.units import Unit
from fedab_common.result import Effect, Lift, Range, Result, WaveEffect
from fedab_common.spec import KINDS, Alternative, Kind

Truth = Mapping[tuple[str, str], float]  # (metric, arm) to the known effect


class Ends(NamedTuple):
    """An interval as text. A one-sided one lacks the end that only the metric's bounds set."""

    lower: str | None
    upper: str | None

    def __str__(self) -> str:
        if self.lower and self.upper:
            return f"[{self.lower}, {self.upper}]"
        return f"{self.lower} or more" if self.lower else f"{self.upper} or less"


@dataclass(frozen=True, slots=True)
class Figures:
    """One metric's effects, in a unit with the decimals that their precision deserves."""

    name: str
    effects: tuple[Effect, ...]
    unit: Unit
    side: Alternative

    def interval(self, found: Effect | Range | WaveEffect) -> Ends:
        return self._ends(self.unit.signed(found.lower), self.unit.signed(found.upper))

    def lift_interval(self, relative: Lift) -> Ends:
        return self._ends(lift(relative.lower), lift(relative.upper))

    def drawn(self, estimate: float, found: Effect | Range) -> tuple[float, float]:
        """What a plot must hold. An open end lies at the bounds, and would squeeze the rest."""
        return (
            2 * estimate - found.upper if self.side == "less" else found.lower,
            2 * estimate - found.lower if self.side == "greater" else found.upper,
        )

    @property
    def kind(self) -> Kind:
        return KINDS[self.effects[0].kind]

    @property
    def statistic(self) -> str:
        """What is compared, such as "rate" or "95th percentile"."""
        first = self.effects[0]
        return self.kind.statistic(self.unit.rate, first.quantile or first.above)

    @property
    def column(self) -> str:
        """The statistic in one word."""
        return self.kind.word(self.unit.rate)

    @property
    def bounds(self) -> str:
        """Empty where the result does not give them."""
        bounds, whose = self.effects[0].bounds, self.kind.whose_bounds
        if not (bounds and whose):
            return ""
        return f"{whose} {number(bounds.lower, 10)} to {number(bounds.upper, 10)}"

    def _ends(self, lower: str, upper: str) -> Ends:
        return Ends(
            None if self.side == "less" else lower, None if self.side == "greater" else upper
        )


def by_metric(result: Result) -> list[Figures]:
    groups: dict[str, list[Effect]] = {}
    for effect in result.effects:
        groups.setdefault(effect.metric, []).append(effect)
    side = result.analysis.alternative
    return [Figures(name, tuple(group), _unit(group), side) for name, group in groups.items()]


def unit_of(effect: Effect) -> Unit:
    return Unit(effect.is_rate)


def _unit(effects: list[Effect]) -> Unit:
    error = min(math.hypot(e.sampling_error, e.privacy_error) for e in effects)
    largest = max(abs(x) for e in effects for x in (e.control_mean, e.arm_mean, e.lower, e.upper))
    return unit_of(effects[0]).fitted(error, largest)


def percent(fraction: float) -> str:
    """A setting, unrounded: 0.999999 is not 100%."""
    return f"{fraction * 100:.14g}%"


def lift(fraction: float, sign: str = "+") -> str:
    size = abs(fraction)
    if size >= 1e4 or 0 < size < 1e-4:
        return f"{fraction * 100:{sign}.2g}%"
    return f"{fraction:{sign},.{2 if size < 0.01 else 1 if size < 10 else 0}%}"


def p_value(p: float) -> str:
    return "<0.0001" if p < 1e-4 else f"{p:.4f}" if p < 0.1 else f"{p:.2f}"


def at_most(x: float, digits: int = 4) -> str:
    """A privacy parameter, rounded so that it is never shown smaller than it is."""
    shown = float(f"{x:.{digits}g}")
    if shown < x:
        shown += 10.0 ** (math.floor(math.log10(x)) - digits + 1)
    return number(shown)


def privacy_share(effect: Effect) -> float | None:
    """The part of the estimate's variance that is privacy noise. None if that hides the rest."""
    if effect.sampling_hidden or (effect.privacy_error and not effect.sampling_error):
        return None
    total = math.hypot(effect.sampling_error, effect.privacy_error)
    return (effect.privacy_error / total) ** 2 if total else 0.0


def share(fraction: float) -> str:
    """Whole percent, without passing off a few as none or most as all."""
    if 0 < fraction < 0.01:
        return "<1%"
    return ">99%" if 0.99 < fraction < 1 else f"{fraction:.0%}"


def count(n: int, thing: str) -> str:
    return f"{n:,} {thing}{'' if n == 1 else 's'}"


def duration(seconds: float) -> str:
    for size, name in ((86_400, "days"), (3600, "h"), (60, "min")):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {name}"
    return f"{max(seconds, 0):.0f} s"


def date(iso: str) -> str:
    """In UTC, so that a report reads the same wherever it was made."""
    moment = datetime.fromisoformat(iso)
    moment = moment.astimezone(UTC) if moment.tzinfo else moment
    return f"{moment.day} {moment:%B %Y, %H:%M} UTC"
