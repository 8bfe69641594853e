"""One arm against the control on one metric: what all kinds of interval have in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fedab_common.spec import Analysis, Metric
from fedab_server.statistics.channels import Channels, Flags, Floats, Weight
from fedab_server.statistics.levels import Level
from fedab_server.statistics.sequential import LEAST_RISK, Boundary


class Interval(NamedTuple):
    """An estimate and its interval. Where `known` is false, the numbers mean nothing."""

    estimate: Floats
    lower: Floats
    upper: Floats
    known: Flags

    def split(self, cells: int) -> list["Interval"]:
        """The interval of each of so many cells that lie side by side."""
        parts = (np.split(values, cells, axis=1) for values in self)
        return [Interval(*own) for own in zip(*parts, strict=True)]


@dataclass(frozen=True)
class Setting:
    """What a comparison knows beyond its two arms."""

    analysis: Analysis
    everyone: Weight  # the devices counted in all arms: the sample that SATE speaks of
    planned: int = 0  # the devices over which the looks spend their risk; 0 for a single look
    final: bool = False  # the last look is the end that was planned
    # The waves' weights so far; and those for each device of the control and of the treated arm.
    weight: Weight = 1.0
    weights_each: tuple[Weight, Weight] = (1.0, 1.0)
    cells: int = 1  # side by side on the axis of repeats: all repeats of one, then the next's

    @property
    def risk(self) -> float:
        """The chance of error, over all looks, allowed to each closed end of an interval."""
        sides = 2 if self.analysis.alternative == "two-sided" else 1
        return (1 - self.analysis.confidence) / sides

    @property
    def sequential(self) -> bool:
        return self.analysis.interval == "sequential" and self.planned > 0

    def boundary(self, correlations: Floats) -> Boundary:
        return Boundary(np.ravel(self.everyone) / self.planned, correlations, self.final)

    def standing(self, shown: Flags) -> Flags:
        """What has been shown by each look. Only a sequential interval's earlier looks count."""
        return np.logical_or.accumulate(shown, axis=0) if self.sequential else shown


Key = tuple[str, str]  # a metric and a treatment arm
Pair = tuple[Channels, Channels, Setting]  # the control's channels, and a treatment arm's


class Comparison(ABC):
    """One arm against the control on one metric, at each look and repeat."""

    metric: Metric
    setting: Setting
    control: Level
    treated: Level
    enough: Flags  # where both arms have the devices for it

    @abstractmethod
    def margins(self, risk: Weight) -> tuple[Floats, Floats]:
        """How far the truth may lie below and above `difference`, each wrong with this risk."""

    @abstractmethod
    def _quotient(self) -> tuple[Floats, Floats, Flags]:
        """Limits for the treated level over the control's, and where they exist."""

    @abstractmethod
    def scaled(self, factor: float) -> "Comparison":
        """The treated level against this multiple of the control's. Only its margins are of use."""

    @cached_property
    def deciding(self) -> tuple["Comparison", float]:
        """The comparison on which the metric's finding rests, and the value that it must clear.

        A relative guardrail moves with the control's level, whose error it therefore takes on.
        """
        limit = self.metric.guardrail_effect(1.0)
        return (self.scaled(1 + limit), 0.0) if self.metric.relative_guardrail else (self, limit)

    @property
    def analysis(self) -> Analysis:
        return self.setting.analysis

    @cached_property
    def boundary(self) -> Boundary | None:
        return self.setting.boundary(self.correlations) if self.setting.sequential else None

    @cached_property
    def risk(self) -> Weight:
        """The chance of error allowed to each closed end, at each look taken by itself."""
        return self._nominal(self.setting.risk)

    def beyond(self, value: float, risk: float) -> tuple[Flags, Flags]:
        """Where the effect is shown to be above this value, and where below it.

        Each is wrong, at any of the looks, with this risk.
        """
        below, above = self.margins(self._nominal(risk))
        gap = self.difference - value
        return self.known & (gap > below), self.known & (-gap > above)

    def _nominal(self, risk: float) -> Weight:
        if not self.boundary:
            return risk
        nominal, cells = self.boundary.nominal(risk), self.setting.cells
        return nominal.repeat(self.difference.shape[1] // cells, axis=1) if cells > 1 else nominal

    @cached_property
    def correlations(self) -> Floats:
        """Of each look's error with the last's, by cell. A cell's repeats share their average."""
        pairs = zip(self._errors(), self.setting.weights_each, strict=True)
        arms = [(size * each + 1e-100, own) for (size, own), each in pairs]
        variance = arms[0][1] + arms[1][1] + 1e-300
        kept = sum(own[:-1] * size[:-1] / size[1:] for size, own in arms)
        measured = kept / np.sqrt(variance[:-1]) / np.sqrt(variance[1:])
        # Noise can hide a wave's variance, but a wave never counts for less than its devices.
        weight = np.reshape(self.setting.weight, (-1, 1)) + 1e-100
        correlations = np.minimum(measured, np.sqrt(weight[:-1] / weight[1:]))
        cells, looks = self.setting.cells, len(correlations)
        by_cell = correlations.reshape(looks, cells, variance.shape[1] // cells).mean(axis=-1)
        return np.concatenate([np.zeros((1, cells)), by_cell])

    @cached_property
    def difference(self) -> Floats:
        return self.treated.value - self.control.value

    @property
    def sampling_variance(self) -> Floats:
        # Clipping the sum, not each arm, halves the variance that the clipping adds.
        return np.maximum(self.control.sampling + self.treated.sampling, 0)

    @property
    def privacy_variance(self) -> Floats:
        return self.control.privacy + self.treated.privacy

    @property
    def sampling_hidden(self) -> Flags:
        """Where the sampling variance cannot be told from the noise in it."""
        wobble = np.hypot(self.control.wobble, self.treated.wobble)
        hidden: Flags = self.sampling_variance < 2 * wobble
        return hidden

    @property
    def known(self) -> Flags:
        return self._reach[2]

    @property
    def hides_harm(self) -> Flags:
        """Where clipping can hide any harm, so that no guardrail is shown to hold."""
        return np.zeros(self.difference.shape, np.bool_)

    @property
    def approximate(self) -> Flags:
        """Where an approximation that the interval rests on is in doubt."""
        return np.zeros(self.difference.shape, np.bool_)

    def effect(self) -> Interval:
        """The difference and its interval, within what the bounds allow."""
        low, high, known = self._reach
        below, above = self.margins(self.risk)
        lower = low - high if self.analysis.alternative == "less" else self.difference - below
        upper = high - low if self.analysis.alternative == "greater" else self.difference + above
        estimate, lower, upper = (
            np.clip(x, low - high, high - low) for x in (self.difference, lower, upper)
        )
        return Interval(estimate, lower, upper, known)

    def lift(self) -> Interval:
        """The difference over the size of the control's level, where that can be told from 0."""
        low, high, known = self._reach
        base = self.control.value
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            lower, upper, bounded = self._quotient()
            estimate = self.treated.value / base
            if self.analysis.alternative != "two-sided":
                bound = high if self.analysis.alternative == "greater" else low
                extremes = [bound / (base + side * self._control_leeway()) for side in (-1, 1)]
                opens_upward = (self.analysis.alternative == "greater") == (base > 0)
                upper = np.where(opens_upward, np.max([upper, *extremes], axis=0), upper)
                lower = np.where(opens_upward, lower, np.min([lower, *extremes], axis=0))
        finite = np.isfinite(estimate) & np.isfinite(lower) & np.isfinite(upper)
        if not self.metric.bounds[0] < 0 < self.metric.bounds[1]:  # both levels then have one sign
            estimate, lower, upper = (np.maximum(x, 0) for x in (estimate, lower, upper))
        estimate, *ends = (np.where(base < 0, 1 - x, x - 1) for x in (estimate, lower, upper))
        return Interval(estimate, np.minimum(*ends), np.maximum(*ends), known & bounded & finite)

    def p_value(self) -> Floats:
        """The error rate, over all looks, at which the interval just reaches zero."""
        risk = self._risk_to_reach(self.difference)
        above, below = (
            np.where(side * self.difference > 0, risk, self._opposed(risk)) for side in (1, -1)
        )
        if self.boundary:
            above, below = self.boundary.overall(above), self.boundary.overall(below)
        if self.analysis.alternative == "two-sided":
            both: Floats = np.minimum(2 * np.minimum(above, below), 1)
            return both
        return above if self.analysis.alternative == "greater" else below

    def _errors(self) -> list[tuple[Floats, Floats]]:
        """For each arm, what its sums' errors are divided by, and the variance that results."""
        return [(arm.size, arm.variance) for arm in (self.control, self.treated)]

    def _control_leeway(self) -> Weight:
        """The error in the control's level that a one-sided lift's open end must allow for.

        0 serves if both limits of `_quotient` hold together with one end's risk.
        """
        return 0.0

    def _opposed(self, risk: Floats) -> Weight:
        """The one-sided p-value of a difference that points the other way."""
        return 1.0

    def _risk_to_reach(self, gap: Floats) -> Floats:
        """The nominal risk at which the margin just spans the gap, by bisection."""
        reaches, falls_short = np.full_like(gap, np.log(LEAST_RISK)), np.zeros_like(gap)
        for _ in range(32):
            middle = (reaches + falls_short) / 2
            short = np.where(gap > 0, *self.margins(np.exp(middle))) < np.abs(gap)
            falls_short = np.where(short, middle, falls_short)
            reaches = np.where(short, reaches, middle)
        return np.exp(falls_short)

    def _least_denominator(self) -> Floats:
        """A lower limit for both arms' mean denominator; 0 where it cannot be told from 0."""
        return np.zeros_like(self.difference)

    @cached_property
    def _reach(self) -> tuple[Floats, Floats, Flags]:
        """The least and greatest level that an arm can have, and where the level exists."""
        low, high = self.metric.bounds
        ones = np.ones_like(self.difference)
        if not self.metric.denominator:
            return low * ones, high * ones, self.enough & (ones > 0)
        floor, most = self.metric.denominator.bounds
        least = self._least_denominator()
        known = self.enough & (least > 0)
        least = np.where(known, np.clip(least, floor, most), most)
        return np.minimum(low / least, low / most), np.maximum(high / least, high / most), known
