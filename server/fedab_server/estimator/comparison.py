"""One arm against the control on one metric: what both kinds of interval have in common."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from fedab_common.spec import Analysis, Metric
from fedab_server.estimator.levels import Level
from fedab_server.estimator.moments import Flags, Floats, Weight

_SMALLEST_P = 1e-300


class Interval(NamedTuple):
    """Where `known` is false, the numbers mean nothing."""

    estimate: Floats
    lower: Floats
    upper: Floats
    known: Flags


class Comparison(ABC):
    metric: Metric
    analysis: Analysis
    control: Level
    treated: Level

    @abstractmethod
    def margins(self, risk: float) -> tuple[Floats, Floats]:
        """How far the truth may lie below and above `difference`, each wrong with this risk."""

    @abstractmethod
    def least_denominator(self) -> Floats:
        """A lower limit for both arms' mean denominator; 0 where it cannot be told from 0."""

    @abstractmethod
    def _quotient(self) -> tuple[Floats, Floats, Flags]:
        """Limits for the treated level over the control's, and where they exist."""

    @property
    def risk(self) -> float:
        """The chance of error allowed to each closed end of an interval."""
        sides = 2 if self.analysis.alternative == "two-sided" else 1
        return (1 - self.analysis.confidence) / sides

    @property
    def difference(self) -> Floats:
        return self.treated.value - self.control.value

    @property
    def sampling_variance(self) -> Floats:
        # Clipping the sum, not each arm, halves the variance that the clipping adds.
        return np.maximum(self.control.sampling + self.treated.sampling, 0)

    @property
    def privacy_variance(self) -> Floats:
        return self.control.privacy + self.treated.privacy

    def effect(self) -> Interval:
        """The difference and its interval, within what the bounds allow."""
        low, high, known = self._reach()
        below, above = self.margins(self.risk)
        lower = low - high if self.analysis.alternative == "less" else self.difference - below
        upper = high - low if self.analysis.alternative == "greater" else self.difference + above
        estimate, lower, upper = (
            np.clip(x, low - high, high - low) for x in (self.difference, lower, upper)
        )
        return Interval(estimate, lower, upper, known)

    def lift(self) -> Interval:
        """The difference over the control's level, where that can be told from zero."""
        low, high, known = self._reach()
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            lower, upper, bounded = self._quotient()
            base = self.control.value
            estimate = self.treated.value / base
            if self.analysis.alternative != "two-sided":
                bound = high if self.analysis.alternative == "greater" else low
                extremes = [bound / (base + side * self._control_leeway()) for side in (-1, 1)]
                opens_upward = (self.analysis.alternative == "greater") == (base > 0)
                upper = np.where(opens_upward, np.max([upper, *extremes], axis=0), upper)
                lower = np.where(opens_upward, lower, np.min([lower, *extremes], axis=0))
        finite = np.isfinite(estimate) & np.isfinite(lower) & np.isfinite(upper)
        if self.metric.bounds[0] >= 0:  # nothing can then fall by more than all of it
            estimate, lower, upper = (np.maximum(x, 0) for x in (estimate, lower, upper))
        return Interval(estimate - 1, lower - 1, upper - 1, known & bounded & finite)

    def p_value(self) -> float:
        """For the first repeat: the error rate at which the interval just reaches zero."""
        difference, alternative = float(self.difference[0]), self.analysis.alternative
        risk = self._risk_to_reach(difference)
        if alternative == "two-sided":
            return min(1.0, 2 * risk)
        return risk if (alternative == "greater") == (difference > 0) else self._opposed(risk)

    def _control_leeway(self) -> Weight:
        """The error in the control's level that a one-sided lift's open end must allow for.

        0 serves if both limits of `_quotient` hold together with one end's risk.
        """
        return 0.0

    def _opposed(self, risk: float) -> float:
        """The one-sided p-value of a difference that points the other way."""
        return 1.0

    def _risk_to_reach(self, difference: float) -> float:
        side = 0 if difference > 0 else 1
        if self.margins(1.0)[side][0] >= abs(difference):
            return 1.0
        reaches, falls_short = math.log(_SMALLEST_P), 0.0
        for _ in range(32):
            middle = (reaches + falls_short) / 2
            if self.margins(math.exp(middle))[side][0] < abs(difference):
                falls_short = middle
            else:
                reaches = middle
        return math.exp(falls_short)

    def _reach(self) -> tuple[Floats, Floats, Flags]:
        """The least and greatest level that an arm can have, and where the level exists."""
        low, high = self.metric.bounds
        ones = np.ones_like(self.difference)
        if not self.metric.denominator:
            return low * ones, high * ones, ones > 0
        floor, most = self.metric.denominator.bounds
        least = self.least_denominator()
        known = least > 0
        least = np.where(known, np.clip(least, floor, most), most)
        return np.minimum(low / least, low / most), np.maximum(high / least, high / most), known
