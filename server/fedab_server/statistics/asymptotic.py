"""Welch's interval with the privacy noise added, widened where the estimate is skewed."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri, stdtr, stdtrit

from fedab_common.spec import Metric
from fedab_server.statistics import levels
from fedab_server.statistics.channels import Flags, Floats, Weight
from fedab_server.statistics.comparison import Comparison, Setting
from fedab_server.statistics.levels import Level
from fedab_server.statistics.moments import CLEAR_DENOMINATOR, Moments
from fedab_server.statistics.tails import heavier

CLEAR_CONTROL = 3.29  # standard errors by which a lift's divisor must clear zero
# Skew that would lengthen a 95% margin by less than this costs no coverage worth having, and is
# ignored, so that ordinary data get the ordinary interval. At twice this it counts in full.
_NEGLIGIBLE_SKEW = 0.05
_UNEVEN_ARMS = 4.0  # past this ratio of sizes even slight skew counts, and at twice this in full
_SHAKY_DENOMINATOR = 0.1  # relative standard error


class Asymptotic(Comparison):
    def __init__(
        self,
        metric: Metric,
        control: Moments,
        treated: Moments,
        setting: Setting,
        factor: float = 1.0,
    ) -> None:
        self.metric, self.setting = metric, setting
        self.arms, self.enough = (control, treated), control.enough & treated.enough
        self.control, self.treated, self._shared = levels.of_arms(metric, control, treated, factor)
        if metric.has_guardrail:
            self.control, self.treated = _long_tailed(self.control), _long_tailed(self.treated)

    def scaled(self, factor: float) -> "Asymptotic":
        return Asymptotic(self.metric, *self.arms, self.setting, factor)

    @property
    def sampling_variance(self) -> Floats:
        if self.analysis.estimand == "pate":
            return super().sampling_variance
        # Neyman's variance lacks S²(effect)/N, which is at least (s_t − s_c)²/N. Only the part of
        # that gap which the noise cannot explain is taken off.
        (c_low, c_high), (t_low, t_high) = _spread(self.control), _spread(self.treated)
        gap = np.maximum(np.maximum(t_low - c_high, c_low - t_high), 0)
        variance: Floats = np.maximum(super().sampling_variance - gap**2 / self.setting.everyone, 0)
        return variance

    @cached_property
    def error(self) -> Floats:
        return np.sqrt(self.sampling_variance + self.privacy_variance)

    @cached_property
    def freedom(self) -> Floats:
        """Satterthwaite's degrees of freedom, counting the noise in the variances too."""
        arms = (self.control, self.treated)
        wobble = np.hypot(self.control.wobble, self.treated.wobble)
        # The estimated variance has a floor, so it strays less than a χ² with its spread would.
        size = super().sampling_variance + self.privacy_variance + wobble + 1e-300
        doubt = sum((np.maximum(arm.sampling, 0) / size) ** 2 / (arm.n - 1) for arm in arms)
        freedom: Floats = 1 / np.clip(doubt + (wobble / size) ** 2 / 2, 1e-12, 1)
        return freedom

    @cached_property
    def skewed(self) -> Floats:
        """From 0 to 1: how much the skew matters to the interval as a whole."""
        stretch = np.maximum(*(self._stretch(1.96, side, bent=True) for side in (-1, 1)))
        weight: Floats = np.clip((stretch - 1) / _NEGLIGIBLE_SKEW - 1, 0, 1)
        return weight

    @property
    def approximate(self) -> Flags:
        doubt = self.skewed >= 1
        for arm in self.arms if self.metric.denominator else ():
            mean, error = levels.denominator(self.metric, arm)
            doubt |= error > _SHAKY_DENOMINATOR * mean
        return doubt

    @cached_property
    def _allowance(self) -> Floats:
        """How much of the widening for skew is applied.

        Slight skew takes from one end's risk what it adds to the other's. A guardrail rests on one.
        The two arms' skews nearly cancel, unless one arm is much the smaller.
        """
        if self.metric.has_guardrail:
            return np.ones_like(self.difference)
        ratio = self.control.n / self.treated.n
        uneven = np.clip(np.maximum(ratio, 1 / ratio) / _UNEVEN_ARMS - 1, 0, 1)
        allowance: Floats = np.maximum(self.skewed, uneven)
        return allowance

    def margins(self, risk: Weight) -> tuple[Floats, Floats]:
        t = self._multiplier(risk)
        return t * self.error * self._widening(t, -1), t * self.error * self._widening(t, 1)

    @cached_property
    def tails(self) -> tuple[Floats, Weight]:
        """The share of the error's variance that is noise, and that noise's excess kurtosis."""
        noise = self.privacy_variance + 1e-300
        parts = zip((self.control, self.treated), self.arms, strict=True)
        kurtosis = sum((level.privacy / noise) ** 2 * arm.kurtosis for level, arm in parts)
        return noise / (self.error**2 + 1e-300), kurtosis

    def _multiplier(self, risk: Weight) -> Floats:
        """How many standard errors the error passes with this risk."""
        return np.asarray(heavier(student(self.freedom, risk), *self.tails))

    def _least_denominator(self) -> Floats:
        least_z = heavier(CLEAR_DENOMINATOR, *self.tails)
        clear = [
            np.where(mean > least_z * error, mean - (least_z - 1) * error, 0)
            for mean, error in (levels.denominator(self.metric, arm) for arm in self.arms)
        ]
        least: Floats = np.minimum(*clear)
        return least

    def _stretch(self, t: Weight, side: int, bent: bool = False) -> Floats:
        """Newcombe's margin over Wald's, towards lower (−1) or higher (1) effects."""
        score = np.hypot(_score(self.treated, t, side, bent), _score(self.control, t, -side, bent))
        if (pooled := self._pooled_error) is not None:
            control, treated = (replace(x, slope=x.steepest) for x in (self.control, self.treated))
            most = np.hypot(_score(treated, t, side, bent), _score(control, t, -side, bent))
            score = np.maximum(score, np.minimum(pooled, most))
        stretch: Floats = score / np.sqrt(self.control.variance + self.treated.variance + 1e-300)
        return stretch

    @cached_property
    def _pooled_error(self) -> Floats | None:
        """The standard error if both arms had one spread; None where that changes nothing.

        A small arm that by chance lacks a rare, far value has too low a mean and too low a spread.
        The larger arm shows what the spread can be.
        """
        arms = self.control, self.treated
        ratio = arms[0].n / arms[1].n
        if not np.any(uneven := np.abs(np.log(ratio)) >= _NEGLIGIBLE_SKEW):
            return None
        control, treated = (np.maximum(arm.sampling, 0) for arm in arms)
        error: Floats = np.sqrt(control * ratio + treated / ratio + self.privacy_variance) * uneven
        return error

    def _widening(self, t: Floats, side: int) -> Floats:
        if not self._allowance.any():
            return np.ones_like(self.difference)
        return 1 + self._allowance * np.maximum(self._stretch(t, side) - 1, 0)

    def _risk_to_reach(self, gap: Floats) -> Floats:
        """By the secant method on logarithms: the margin is nearly a power of Student's t."""
        wanted = np.log(np.clip(np.abs(gap) / np.maximum(self.error, 1e-200), 1e-30, 1e30))
        log_t, slope, before = wanted, np.ones_like(gap), None
        for _ in range(30):
            t = np.asarray(heavier(np.exp(log_t), *self.tails))
            widening = np.where(gap > 0, self._widening(t, -1), self._widening(t, 1))
            excess = np.log(t * widening) - wanted
            if not np.any(np.abs(excess) > 1e-9):
                break
            if before:
                moved = log_t - before[0]
                slope = np.clip((excess - before[1]) / np.where(moved, moved, 1), 0.5, 8)
            before, log_t = (log_t, excess), log_t - excess / slope
        risk: Floats = stdtr(self.freedom, -np.exp(log_t))
        return risk

    def _control_leeway(self) -> Floats:
        return heavier(CLEAR_CONTROL, self.tails[0], self.arms[0].kurtosis) * np.sqrt(
            self.control.variance + self._shared
        )

    def _opposed(self, risk: Floats) -> Floats:
        return 1 - risk

    def _quotient(self) -> tuple[Floats, Floats, Flags]:
        """Fieller's interval. At a quotient of 1 its margins are those of the PATE."""
        t, base = self._multiplier(self.risk), self.control.value
        quotient, sign = self.treated.value / base, np.sign(base)
        pooled = np.sqrt(super().sampling_variance + self.privacy_variance)
        shared = (t / base) ** 2 * self._shared
        known = np.abs(base) > self._control_leeway()
        ends = []
        for side in (-1, 1):
            towards_treated = self._share(self.treated, t, side)
            towards_control = self._share(self.control, t, -side)
            margin = t * pooled * self._widening(t, side)
            scale = margin / np.hypot(towards_treated, towards_control) / base
            a, b = (scale * towards_treated) ** 2, (scale * towards_control) ** 2
            # Solves (quotient − r)² = a + b·r² + shared·(1 − r)² for r.
            square, half_linear = 1 - b - shared, quotient - shared
            root = np.sqrt(np.maximum(half_linear**2 - square * (quotient**2 - a - shared), 0))
            ends.append((half_linear + side * sign * root) / square)
            known &= square > 0
        return np.minimum(*ends), np.maximum(*ends), known

    def _share(self, level: Level, t: Floats, side: int) -> Floats:
        plain = np.sqrt(level.variance)
        share: Floats = plain + self._allowance * (_score(level, t, side) - plain) + 1e-150
        return share


def student(freedom: Floats, risk: Weight) -> Floats:
    """Student's upper quantile, at least 0. Fisher's expansion serves where it is good to 1e-8."""
    z = np.maximum(-ndtri(risk), 0)
    s, x = z * z, 1 / freedom
    terms = (
        (s + 1) / 4,
        ((5 * s + 16) * s + 3) / 96,
        (((3 * s + 19) * s + 17) * s - 15) / 384,
        ((((79 * s + 776) * s + 1482) * s - 1920) * s - 945) / 92160,
    )
    t: Floats = z * (1 + x * (terms[0] + x * (terms[1] + x * (terms[2] + x * terms[3]))))
    few = freedom < 10 * (s + 1)
    exact = -stdtrit(freedom[few], np.minimum(np.broadcast_to(risk, t.shape)[few], 0.5))
    t[few] = np.minimum(np.abs(exact), 1e30)
    return t


def _score(level: Level, t: Weight, side: int, bent: bool = False) -> Floats:
    """Wilson's margin over t: the e that solves e² = t²(variance + side·slope·e − bend·e²).

    The last term only shortens it, so it helps to judge whether skew matters, and no further.
    """
    lean, shrink = side * t * level.slope / 2, 1 + bent * t**2 * level.bend
    return (lean + np.sqrt(shrink * level.variance + lean**2)) / shrink


def _long_tailed(level: Level) -> Level:
    """With up to twice the skew, as a tail can be longer than a gamma's. A binary one cannot."""
    return replace(level, slope=level.slope * (2 - level.bend * level.n))


def _spread(level: Level) -> tuple[Floats, Floats]:
    """One device's standard deviation, less and plus the noise in it."""
    steps = (-level.wobble, level.wobble)
    low, high = (np.maximum(level.sampling + step, 0) * level.n for step in steps)
    return np.sqrt(low), np.sqrt(high)
