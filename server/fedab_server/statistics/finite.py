"""Intervals that hold at every size: Bernstein's inequality plus the tails of the noise.

The derivation is under "Finite-sample intervals" in docs/protocol/statistics.md.
"""

import numpy as np

from fedab_common.encoding import from_unit
from fedab_common.plan import Term
from fedab_common.spec import Metric
from fedab_server.statistics import levels
from fedab_server.statistics.channels import Flags, Floats, Weight
from fedab_server.statistics.comparison import Comparison, Setting
from fedab_server.statistics.moments import Moments

# How one end's risk is spent. The shares add to 1, and must not depend on the data.
_SAMPLING, _NOISE, _SPREAD = 0.6, 0.2, 0.2


class FiniteSample(Comparison):
    """A comparison whose interval holds at every size.

    A covariate is left unused: a coefficient fitted to the same data would void the bound.
    """

    def __init__(
        self,
        metric: Metric,
        control: Moments,
        treated: Moments,
        setting: Setting,
        factor: float = 1.0,
    ) -> None:
        self.metric, self.setting, self._factor = metric.without_covariate(), setting, factor
        self.arms, self.enough = (control, treated), control.enough & treated.enough
        self.control, self.treated, _ = levels.of_arms(self.metric, control, treated, factor)

    def scaled(self, factor: float) -> "FiniteSample":
        return FiniteSample(self.metric, *self.arms, self.setting, factor)

    def margins(self, risk: Weight) -> tuple[Floats, Floats]:
        if self.analysis.estimand == "pate" and not self.metric.denominator:
            margin = levels.half_range(self.metric.bounds) * _joint_margin(*self.arms, risk)
            margin = margin * self.arms[0].stretch * max(self._factor, 1)
            return margin, margin
        (c_low, c_high), (t_low, t_high) = (self._limits(arm, risk / 2) for arm in self.arms)
        c_low, c_high = c_low * self._factor, c_high * self._factor
        return self.difference - (t_low - c_high), t_high - c_low - self.difference

    def _least_denominator(self) -> Floats:
        lows = [self._mean_limits(arm, "y", self.risk / 6)[0] for arm in self.arms]
        least: Floats = np.maximum(np.minimum(*lows), 0)
        return least

    def _quotient(self) -> tuple[Floats, Floats, Flags]:
        # Which of the control's limits matters depends on signs, so each end pays for both.
        (c_low, c_high), treated = (self._limits(arm, self.risk / 4) for arm in self.arms)
        corners = [top / bottom for top in treated for bottom in (c_low, c_high)]
        return np.min(corners, axis=0), np.max(corners, axis=0), (c_low > 0) | (c_high < 0)

    def _limits(self, arm: Moments, risk: Weight) -> tuple[Floats, Floats]:
        """For the metric's level in one arm; each limit is wrong with at most this risk."""
        if not self.metric.denominator:
            return self._mean_limits(arm, "x", risk)
        low, high = self._mean_limits(arm, "x", risk / 3)
        least, most = self._mean_limits(arm, "y", risk / 3)
        known = least > 0
        least, most = np.where(known, least, 1), np.where(known, most, 1)
        return (
            np.where(known, np.minimum(low / least, low / most), -np.inf),
            np.where(known, np.maximum(high / least, high / most), np.inf),
        )

    def _mean_limits(self, arm: Moments, term: Term, risk: Weight) -> tuple[Floats, Floats]:
        bounds = self.metric.variables[term == "y"].bounds
        arm, risk = arm.certain(risk)
        variance = _spread_bound(arm, term, _SPREAD * risk) ** 2 / arm.n
        margin = _bernstein(variance, arm.n, _SAMPLING * risk) + arm.tail(term, _NOISE * risk)
        mean, margin = arm.centre(term), margin * arm.stretch
        return from_unit(mean - margin, bounds), from_unit(mean + margin, bounds)


def _joint_margin(control: Moments, treated: Moments, risk: Weight) -> Floats:
    """For independent arms, whose sampling errors share one inequality."""
    (control, left), (treated, _) = control.certain(risk / 2), treated.certain(risk / 2)
    risk = 2 * left
    c, t = (_spread_bound(arm, "x", _SPREAD * risk / 2) ** 2 / arm.n for arm in (control, treated))
    noise = control.tail("x", _NOISE * risk / 2) + treated.tail("x", _NOISE * risk / 2)
    return _bernstein(c + t, np.minimum(control.n, treated.n), _SAMPLING * risk) + noise


def _bernstein(variance: Floats, n: Weight, risk: Weight) -> Floats:
    """The one-sided margin of a sum with this variance, whose terms stray by at most 2/n."""
    log = -np.log(risk)
    linear = 2 * log / (3 * n)
    margin: Floats = linear + np.sqrt(linear**2 + 2 * variance * log)
    return margin


def _spread_bound(arm: Moments, term: Term, risk: Weight) -> Floats:
    """An upper limit for the population's standard deviation, with or without replacement."""
    each = risk / 6
    square = term * 2
    second = np.minimum((arm.mean[square] + arm.tail(square, each) + 1) / 2, 1)
    first = np.maximum(np.abs(arm.mean[term]) - arm.tail(term, each), 0)
    slack = np.sqrt(-2 * np.log(each) / arm.n)
    bound: Floats = slack + np.sqrt(2 * slack**2 + np.maximum(second - first**2, 0))
    return np.minimum(bound, 1)
