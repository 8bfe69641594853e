"""Precision and power, from running the estimator on the sums that one expects."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from statistics import NormalDist

import numpy as np

from fedab.planning.design import Totals
from fedab.planning.outcome import POINTS, ExpectedOutcome
from fedab.planning.plain_quantiles import PlainQuantiles, plain_level
from fedab_common.encoding import Block, Histogram, blocks
from fedab_common.encoding.block import Floats
from fedab_common.spec import Segment, Spec
from fedab_server.statistics import Channels, Comparison, Level, Setting, compare

_NORMAL = NormalDist()
_DRAWS = 1_000


@dataclass(frozen=True)
class Forecast:
    """One comparison, before any data."""

    block: Block
    outcome: ExpectedOutcome
    totals: Totals
    arm: int
    share: float = 1.0  # of the devices, if the block is a segmentation's
    falling: bool = False  # a fall is sought, though the test is two-sided

    def comparison(self, effect: float = 0.0) -> Comparison:
        """The comparison that the expected sums would give, with this true effect."""
        pair = self._channels(self.outcome, 0), self._channels(self.outcome.moved(effect), self.arm)
        return self.compare(*pair, Setting(self.totals.analysis, sum(self.totals.counted)), effect)

    def compare(
        self, control: Channels, treated: Channels, setting: Setting, effect: float
    ) -> Comparison:
        """Compares two arms, given the channels of this forecast's block alone."""
        return compare(replace(self.block, start=0), (control, treated, setting))

    def margin(self) -> float | None:
        """The interval's expected half-width; None if there would be no interval."""
        closed = [margin for margin in self._at(0.0)[:2] if math.isfinite(margin)]
        return sum(closed) / len(closed) if closed else None

    def power(self, effect: float) -> float:
        """The chance that the interval leaves out zero."""
        below, above, error = self._at(effect)
        return _NORMAL.cdf((effect - below) / error) + _NORMAL.cdf((-effect - above) / error)

    def holding(self) -> float:
        """The chance that the guardrail is shown to hold, if the true effect is 0."""
        comparison = self.comparison()
        if not comparison.known[0]:
            return 0.0
        return _NORMAL.cdf(self._clearance(comparison)[0] / _error(comparison.deciding[0]))

    def detectable(self, power: float) -> float | None:
        """The least rise found with this power; the least fall if that is what is sought."""
        # Not from 0, which is a false solution for a binary outcome that starts at a bound.
        sign, effect = self._sign, self._sign * 1e-9 * self._range
        for _ in range(50):
            below, above, error = self._at(effect)
            previous = effect
            effect = sign * ((below if sign > 0 else above) + _NORMAL.inv_cdf(power) * error)
            if not self.outcome.allows(effect):
                return None
            if math.isclose(effect, previous, rel_tol=1e-5):
                break
        return effect

    @property
    def _sign(self) -> int:
        return -1 if self.totals.analysis.alternative == "less" or self.falling else 1

    @property
    def _range(self) -> float:
        low, high = self.outcome.metric.bounds
        return (high - low) / self.outcome.per

    def _at(self, effect: float) -> tuple[float, float, float]:
        """Both margins, infinite at an open end, and the standard error."""
        comparison = self.comparison(effect)
        if comparison.known.mean() < 0.5:
            return math.inf, math.inf, 1.0
        below, above = (float(margin.mean()) for margin in comparison.margins(comparison.risk))
        alternative = self.totals.analysis.alternative
        return (
            math.inf if alternative == "less" else below,
            math.inf if alternative == "greater" else above,
            _error(comparison),
        )

    def _clearance(self, comparison: Comparison) -> Floats:
        """From the interval's worse end to the harm that is tolerated."""
        deciding, limit = comparison.deciding
        (below, above), gap = deciding.margins(deciding.risk), deciding.difference - limit
        return gap - below if self.outcome.metric.goal == "higher" else -gap - above

    def _channels(self, outcome: ExpectedOutcome, arm: int) -> Channels:
        means = outcome.channel_means(self.block, self.share)
        return self.totals.channels(self.block, arm, means[None])


class QuantileForecast(Forecast):
    """A quantile's interval moves by whole buckets, so it is averaged over seeded histograms."""

    def power(self, effect: float) -> float:
        """The share of seeded histograms whose interval leaves out zero."""
        _, lower, upper, known = self.comparison(effect).effect()
        return float((known & ((lower > 0) | (upper < 0))).mean())

    def holding(self) -> float:
        """The share of seeded histograms that show the guardrail to hold, with no true effect."""
        comparison = self.comparison()
        return float((comparison.known & (self._clearance(comparison) > 0)).mean())

    def detectable(self, power: float) -> float | None:
        """The least shift that is found with this power, by bisection."""
        found = self.outcome.metric.bounds[self._sign > 0] - self.outcome.level
        if self.power(found) < power:
            return None
        missed = found * 1e-6
        for _ in range(10):
            middle = self._sign * math.sqrt(found * missed)
            missed, found = (missed, middle) if self.power(middle) >= power else (middle, found)
        return found

    def _channels(self, outcome: ExpectedOutcome, arm: int) -> Channels:
        expected = super()._channels(outcome, arm)
        shares = np.maximum(expected.mean + 1, 0) / 2
        sampling, noise = _normals(len(self.block.terms))[min(arm, 1)]
        # A multinomial in the normal limit. With skipped values, their own bucket is left out.
        errors = sampling * np.sqrt(shares / expected.n)
        errors -= shares * errors.sum(axis=1, keepdims=True)
        return replace(expected, mean=expected.mean + 2 * errors + noise * np.sqrt(expected.noise))


class PlainQuantileForecast(Forecast):
    """A quantile in a plain test, which has neither buckets nor noise."""

    def compare(
        self, control: Channels, treated: Channels, setting: Setting, effect: float
    ) -> Comparison:
        """Compares the two arms' sample quantiles. Of the channels it uses only their sizes."""
        metric, q = self.outcome.metric, self.outcome.metric.quantile
        assert q

        def level(arm: Channels, points: Floats | None) -> Level:
            assert points is not None
            n = np.atleast_1d(arm.n) * (1 - self.outcome.skipped)
            return plain_level(lambda x: np.interp(x, POINTS, points), q, n, 0, min(q, 1 - q) / 5)

        moved = level(treated, self.outcome.moved(effect).points)
        return PlainQuantiles(metric, level(control, self.outcome.points), moved, setting)


def forecast(
    spec: Spec,
    outcome: ExpectedOutcome,
    totals: Totals,
    arm: int,
    segment: Segment | None = None,
    share: float = 1.0,
) -> Forecast:
    """One metric's forecast for a treatment arm; with `segment`, for a `share` of the devices."""
    block = next(b for b in blocks(spec) if (b.metric, b.segment) == (outcome.metric, segment))
    of_quantile = QuantileForecast if totals.noisy else PlainQuantileForecast
    kind = of_quantile if isinstance(block, Histogram) else Forecast
    return kind(block, outcome, totals, arm, share)


def errors(comparison: Comparison) -> tuple[float, float]:
    """The standard errors from sampling and from privacy noise."""
    sampling, privacy = comparison.sampling_variance, comparison.privacy_variance
    return math.sqrt(sampling.mean()), math.sqrt(privacy.mean())


def _error(comparison: Comparison) -> float:
    return max(math.hypot(*errors(comparison)), 1e-300)


@lru_cache(maxsize=4)
def _normals(buckets: int) -> Floats:
    """By arm, then sampling and noise. Every size gets the same, so that a search is smooth."""
    return np.random.default_rng(0).standard_normal((2, 2, _DRAWS, buckets))
