"""A result's numbers as text, the same in every medium."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime

from fedab.views.terminal import number
from fedab.views.units import Unit
from fedab_common.result import Effect, Lift, Range, Result, WaveEffect
from fedab_common.spec import KINDS, Alternative, Kind

Truth = Mapping[tuple[str, str], float]  # (metric, arm) to the known effect


@dataclass(frozen=True, slots=True)
class Figures:
    """One metric's effects, in a unit with the decimals that their precision deserves."""

    name: str
    effects: tuple[Effect, ...]
    unit: Unit
    side: Alternative

    def interval(self, found: Effect | Range | WaveEffect) -> str:
        """An interval of this metric as text, such as "[+0.9, +2.3]"."""
        return self._ends(self.unit.signed(found.lower), self.unit.signed(found.upper))

    def lift_interval(self, relative: Lift) -> str:
        """A lift's interval as text, in percent."""
        return self._ends(lift(relative.lower), lift(relative.upper))

    def drawn(self, estimate: float, found: Effect | Range) -> tuple[float, float]:
        """The ends that a plot must hold. An open one lies at the bounds, and would squeeze the
        rest.
        """
        return (
            2 * estimate - found.upper if self.side == "less" else found.lower,
            2 * estimate - found.lower if self.side == "greater" else found.upper,
        )

    @property
    def kind(self) -> Kind:
        """The kind of metric, which says how it reads."""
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
        """The metric's bounds in words; empty where they would tell a reader nothing."""
        bounds, whose = self.effects[0].bounds, self.kind.whose_bounds
        if not (bounds and whose):
            return ""
        return f"{whose} {number(bounds.lower, 10)} to {number(bounds.upper, 10)}"

    def _ends(self, lower: str, upper: str) -> str:
        """A one-sided interval lacks the end that only the metric's bounds set."""
        open_ended = {"less": f"{upper} or less", "greater": f"{lower} or more"}
        return open_ended.get(self.side, f"[{lower}, {upper}]")


def by_metric(result: Result) -> list[Figures]:
    """A result's effects, grouped by metric in the spec's order."""
    groups: dict[str, list[Effect]] = {}
    for effect in result.effects:
        groups.setdefault(effect.metric, []).append(effect)
    side = result.analysis.alternative
    return [Figures(name, tuple(group), _unit(group), side) for name, group in groups.items()]


def unit_of(effect: Effect) -> Unit:
    """The unit of an effect's metric, with no fixed number of decimals."""
    return Unit(effect.is_rate)


def _unit(effects: list[Effect]) -> Unit:
    error = min(math.hypot(e.sampling_error, e.privacy_error) for e in effects)
    largest = max(abs(x) for e in effects for x in (e.control_mean, e.arm_mean, e.lower, e.upper))
    return unit_of(effects[0]).fitted(error, largest)


def percent(fraction: float) -> str:
    """A setting in percent, unrounded: 0.999999 is not 100%."""
    return f"{fraction * 100:.14g}%"


def lift(fraction: float, sign: str = "+") -> str:
    """A relative change in percent, with more decimals the smaller it is."""
    size = abs(fraction)
    if size >= 1e4 or 0 < size < 1e-4:
        return f"{fraction * 100:{sign}.2g}%"
    return f"{fraction:{sign},.{2 if size < 0.01 else 1 if size < 10 else 0}%}"


def p_value(p: float) -> str:
    """A p-value as text, such as "0.0312" or "<0.0001"."""
    return "<0.0001" if p < 1e-4 else f"{p:.4f}" if p < 0.1 else f"{p:.2f}"


def at_most(x: float, digits: int = 4) -> str:
    """A privacy parameter, rounded so that it is never shown smaller than it is."""
    shown = float(f"{x:.{digits}g}")
    if shown < x:
        shown += 10.0 ** (math.floor(math.log10(x)) - digits + 1)
    return number(shown)


def interval_head(result: Result) -> str:
    """The head of a column of intervals, such as "95% interval"."""
    return f"{percent(result.analysis.confidence)} interval"


def share(fraction: float) -> str:
    """Whole percent, without passing off a few as none or most as all."""
    if 0 < fraction < 0.01:
        return "<1%"
    return ">99%" if 0.99 < fraction < 1 else f"{fraction:.0%}"


def count(n: int, thing: str) -> str:
    """A number with its noun, such as "1 wave" or "1,200 devices"."""
    return f"{n:,} {thing}{'' if n == 1 else 's'}"


def duration(seconds: float) -> str:
    """A span of time in the largest unit of which it has at least two."""
    for size, name in ((86_400, "days"), (3600, "h"), (60, "min")):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {name}"
    return f"{max(seconds, 0):.0f} s"


def date(iso: str) -> str:
    """An ISO 8601 time in words and in UTC, so that a report reads the same wherever it is made."""
    moment = datetime.fromisoformat(iso)
    moment = moment.astimezone(UTC) if moment.tzinfo else moment
    return f"{moment.day} {moment:%B %Y, %H:%M} UTC"
