"""Precision and power, from running the estimator on the sums that one expects."""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from fedab.planning.assumptions import Column, Outcome
from fedab_common.encoding import terms, to_unit
from fedab_common.plan import Noise, Term
from fedab_common.privacy import mechanism
from fedab_common.spec import Spec
from fedab_server.estimator.comparison import Comparison
from fedab_server.estimator.estimate import compare
from fedab_server.estimator.levels import half_range
from fedab_server.estimator.moments import Moments

_NORMAL = NormalDist()


@dataclass(frozen=True)
class Arm:
    """An arm of `reporters`, whose sums carry the noise that `noisy` reporters would add.

    The noise in a sum hardly depends on the arm's size, so a search over sizes can move
    `reporters` without calibrating at every step.
    """

    reporters: int
    noise: Noise | None = None
    noisy: int = 0


@dataclass(frozen=True)
class Forecast:
    """One comparison, before any data."""

    spec: Spec
    outcome: Outcome
    control: Arm
    treated: Arm
    everyone: int  # the reporters of all arms

    def comparison(self, effect: float = 0.0) -> Comparison:
        control = self._moments(self.outcome, self.control)
        treated = self._moments(self.outcome.moved(effect), self.treated)
        return compare(self.outcome.metric, control, treated, self.spec.analysis, self.everyone)

    def margin(self) -> float | None:
        below, above, _ = self._at(0.0)
        closed = [margin for margin in (below, above) if math.isfinite(margin)]
        return sum(closed) / len(closed) if closed else None

    def power(self, effect: float) -> float:
        """The chance that the interval leaves out zero."""
        below, above, error = self._at(effect)
        error = max(error, 1e-300)
        return _NORMAL.cdf((effect - below) / error) + _NORMAL.cdf((-effect - above) / error)

    def detectable(self, power: float) -> float | None:
        """The least gain found with this power; the least loss if the test looks for a loss."""
        sign = -1 if self.spec.analysis.alternative == "less" else 1
        # Not from 0, which is a false solution for a binary outcome that starts at a bound.
        effect = sign * 1e-9 * half_range(self.outcome.metric.bounds) / self.outcome.per
        for _ in range(50):
            below, above, error = self._at(effect)
            previous = effect
            effect = sign * ((below if sign > 0 else above) + _NORMAL.inv_cdf(power) * error)
            if not self.outcome.allows(effect):
                return None
            if math.isclose(effect, previous, rel_tol=1e-5):
                break
        return effect

    def _at(self, effect: float) -> tuple[float, float, float]:
        """Both margins, infinite at an open end, and the standard error."""
        comparison = self.comparison(effect)
        if not comparison.effect().known[0]:
            return math.inf, math.inf, 1.0
        below, above = (float(margin[0]) for margin in comparison.margins(comparison.risk))
        variance = comparison.sampling_variance[0] + comparison.privacy_variance[0]
        alternative = self.spec.analysis.alternative
        return (
            math.inf if alternative == "less" else below,
            math.inf if alternative == "greater" else above,
            math.sqrt(variance),
        )

    def _moments(self, outcome: Outcome, arm: Arm) -> Moments:
        coder, n, shrink = mechanism(self.spec), arm.reporters, arm.noisy / arm.reporters
        planned = arm.noise.channels if arm.noise else ()
        channels = {c.term: c for c in planned if c.metric == outcome.metric.name}
        noise = dict.fromkeys(terms(outcome.metric), 0.0)
        noise |= {t: coder.variance(c, arm.noisy) * shrink**2 for t, c in channels.items()}

        def tail(term: Term, probability: float) -> float:
            return coder.tail(channels[term], arm.noisy, probability) * shrink if channels else 0.0

        # The channel means from which the estimator recovers exactly the assumed moments.
        bessel = (n - 1) / n
        u, su = _unit(outcome.columns[0])
        mean: dict[Term, float] = {"x": u, "xx": 2 * (bessel * su**2 + u**2 - noise["x"]) - 1}
        if len(outcome.columns) > 1:
            v, sv = _unit(outcome.columns[1])
            mean["y"], mean["yy"] = v, 2 * (bessel * sv**2 + v**2 - noise["y"]) - 1
            mean["xy"] = bessel * outcome.correlation * su * sv + u * v
        return Moments(n, {term: np.array([x]) for term, x in mean.items()}, noise, tail)


def _unit(column: Column) -> tuple[float, float]:
    return to_unit(column.mean, column.bounds), column.sd / half_range(column.bounds)
