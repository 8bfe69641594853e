"""A result's numbers as text, the same in the terminal and in the report."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from fedab.views.terminal import number
from fedab_common.result import Effect, Lift, Result
from fedab_common.spec import Alternative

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
    """One metric's effects, and the number of decimals that their precision deserves."""

    name: str
    effects: tuple[Effect, ...]
    decimals: int | None  # None where fixed decimals would run too long
    side: Alternative

    def plain(self, x: float) -> str:
        return number(x, 6) if self.decimals is None else f"{x:,.{self.decimals}f}"

    def signed(self, x: float) -> str:
        return f"{'+' if x > 0 else ''}{self.plain(x + 0.0)}"

    def interval(self, effect: Effect) -> Ends:
        return _ends(self.signed(effect.lower), self.signed(effect.upper), self.side)

    def lift_interval(self, effect: Effect, relative: Lift) -> Ends:
        side = self.side
        if effect.control_mean < 0 and side != "two-sided":
            side = "less" if side == "greater" else "greater"
        return _ends(lift(relative.lower), lift(relative.upper), side)


def _ends(lower: str, upper: str, side: Alternative) -> Ends:
    return Ends(None if side == "less" else lower, None if side == "greater" else upper)


def by_metric(result: Result) -> list[Figures]:
    groups: dict[str, list[Effect]] = {}
    for effect in result.effects:
        groups.setdefault(effect.metric, []).append(effect)
    side = result.analysis.alternative
    return [Figures(name, tuple(group), _decimals(group), side) for name, group in groups.items()]


def _decimals(effects: list[Effect]) -> int | None:
    error = min(math.hypot(e.sampling_error, e.privacy_error) for e in effects)
    largest = max(abs(x) for e in effects for x in (e.control_mean, e.arm_mean, e.lower, e.upper))
    if error < 1e-8 or largest >= 1e13:
        return None
    return max(0, 2 - math.floor(math.log10(2 * error)))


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


def privacy_share(effect: Effect) -> float:
    """The part of the estimate's variance that is privacy noise."""
    total = math.hypot(effect.sampling_error, effect.privacy_error)
    return (effect.privacy_error / total) ** 2 if total else 0.0


def share(fraction: float) -> str:
    """Whole percent, without passing off a few as none or most as all."""
    if 0 < fraction < 0.01:
        return "<1%"
    return ">99%" if 0.99 < fraction < 1 else f"{fraction:.0%}"
