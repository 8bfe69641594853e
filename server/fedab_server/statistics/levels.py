"""A metric's level in one arm, in its own unit: a mean, a ratio of means or a CUPED mean.

Each is linear, or linearised, in the means of u and v, so one set of variances serves all three.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fedab_common.encoding import from_unit
from fedab_common.spec import Metric
from fedab_server.statistics.channels import Floats, Weight
from fedab_server.statistics.moments import Moments


@dataclass(frozen=True)
class Level:
    """A metric's value in one arm, and the variances of its error."""

    n: Weight
    size: Floats  # what the sums are divided by: n, or a denominator's total
    value: Floats
    sampling: Floats  # the variance from sampling; noise can make it negative
    privacy: Floats  # the variance from privacy noise
    wobble: Floats  # the standard deviation that privacy noise gives `sampling`
    slope: Weight  # how fast `sampling` grows with the true value
    bend: Weight = 0.0  # half the rate at which `slope` falls as the true value grows
    steepest: Weight = 0.0  # the `slope` if all of the tail lay at the further bound

    @cached_property
    def variance(self) -> Floats:
        return np.maximum(self.sampling, 0) + self.privacy

    def times(self, factor: float) -> "Level":
        """The level of the same outcome multiplied by this factor."""
        linear = {name: getattr(self, name) * factor for name in ("value", "slope", "steepest")}
        square = {x: getattr(self, x) * factor**2 for x in ("sampling", "privacy", "wobble")}
        return replace(self, **linear, **square)


def half_range(bounds: tuple[float, float]) -> float:
    return (bounds[1] - bounds[0]) / 2


def of_arms(
    metric: Metric, control: Moments, treated: Moments, factor: float
) -> tuple[Level, Level, Weight]:
    """Both arms' levels, the control's times `factor`; and the variance of any shared error."""
    if metric.covariate:
        return _cuped(metric, control, treated, factor)
    level = _ratio if metric.denominator else _mean
    return level(metric, control).times(factor), level(metric, treated), 0.0


def _mean(metric: Metric, arm: Moments) -> Level:
    return _linear(arm, from_unit(arm.centre("x"), metric.bounds), half_range(metric.bounds))


def denominator(metric: Metric, arm: Moments) -> tuple[Floats, Floats]:
    """The mean of a ratio's denominator, and its standard error."""
    bounds = metric.variables[1].bounds
    variance = np.maximum(arm.covariance("yy"), 0) / arm.n + arm.noise["y"]
    return from_unit(arm.centre("y"), bounds), half_range(bounds) * arm.stretch * np.sqrt(variance)


def _ratio(metric: Metric, arm: Moments) -> Level:
    """The delta method. Meaningful only where the denominator is well above 0."""
    scale = half_range(metric.variables[1].bounds)
    below = np.maximum(denominator(metric, arm)[0], scale * 1e-15)
    value = from_unit(arm.centre("x"), metric.bounds) / below
    level = _linear(arm, value, half_range(metric.bounds) / below, -value * scale / below)
    return replace(level, size=level.size * below)


def _cuped(
    metric: Metric, control: Moments, treated: Moments, factor: float
) -> tuple[Level, Level, Floats]:
    """Both arms' adjusted means, and the variance of the error that they share."""
    arms = (control, treated)
    total = control.n + treated.n
    centre = (control.n * control.centre("y") + treated.n * treated.centre("y")) / total
    coefficient, optimism = _coefficient(control, treated)
    # Both levels then take the same part of the centre's error, which cancels in their difference.
    coefficient = coefficient * (control.n + factor * treated.n) / total
    scale = half_range(metric.bounds)

    def adjusted(arm: Moments, coefficient: Floats) -> Level:
        u = arm.centre("x") - coefficient * (arm.centre("y") - centre)
        level = _linear(arm, from_unit(u, metric.bounds), scale, -coefficient * scale)
        return replace(
            level, sampling=level.sampling + (scale * arm.stretch) ** 2 * optimism / arm.n
        )

    centre_variance = sum(
        (arm.n / total) ** 2 * (np.maximum(arm.covariance("yy"), 0) / arm.n + arm.noise["y"])
        for arm in arms
    )
    base = adjusted(control, coefficient / factor).times(factor)
    return base, adjusted(treated, coefficient), (coefficient * scale) ** 2 * centre_variance


def _coefficient(control: Moments, treated: Moments) -> tuple[Floats, Floats]:
    """The regression of u on v over both arms, and by how much fitting it to noise flatters it.

    The noise on the covariate's mean enters the divisor, as it enters the variance that the
    coefficient minimises: where the covariate would add more than it removes, it is hardly used.
    """
    arms = (control, treated)
    total = control.n + treated.n
    du, dv = (treated.mean[term] - control.mean[term] for term in ("x", "y"))
    between = control.n * treated.n / total
    zero = np.zeros_like(du)
    xy = sum(((arm.n - 1) * arm.covariance("xy") for arm in arms), between * du * dv) / (total - 1)
    yy = sum(((arm.n - 1) * arm.covariance("yy") for arm in arms), between * dv**2) / (total - 1)
    yy_noise = sum((arm.covariance_noise(yy=arm.n / total) for arm in arms), zero)
    mean_noise = between * (control.noise["y"] + treated.noise["y"])
    divisor = np.maximum(np.maximum(yy, 0) + mean_noise + np.sqrt(yy_noise), 1e-30)
    coefficient = control.admissible(xy / divisor)
    fit_noise = sum(
        (arm.covariance_noise(xy=1.0, yy=-coefficient) * (arm.n / total) ** 2 for arm in arms), zero
    )
    return coefficient, 2 * fit_noise / divisor


def _linear(arm: Moments, value: Floats, a: Weight, b: Weight | None = None) -> Level:
    """A level whose error is a·(the error of u's mean) + b·(that of v's)."""
    a, b = a * arm.stretch, None if b is None else b * arm.stretch
    variance, variance_error = arm.covariance("xx"), np.sqrt(arm.covariance_noise(xx=1.0))
    spread, privacy = a**2 * variance, a**2 * arm.noise["x"] + np.zeros_like(value)
    if b is None:
        wobble = a**2 * variance_error
    else:
        spread = spread + 2 * a * b * arm.covariance("xy") + b**2 * arm.covariance("yy")
        privacy = privacy + b**2 * arm.noise["y"]
        # Normalised, because the weights' fourth powers can overflow.
        size = a**2 + b**2
        wobble = size * np.sqrt(arm.covariance_noise(a**2 / size, 2 * a * b / size, b**2 / size))
    n = arm.n + np.zeros_like(value)
    u = np.clip(arm.mean["x"], -1, 1)
    bend = _bend(u, np.maximum(variance, 0) + variance_error) / n
    # No distribution with this mean and variance is more skewed than one with two values.
    far = 1 + np.abs(u)
    steepest = -np.sign(u) * a * (far - np.clip(variance, 0, 1 - u**2) / far) / n
    size, slope = n / arm.stretch, -2 * a * u * bend
    return Level(arm.n, size, value, spread / n, privacy, wobble / n, slope, bend, steepest)


def _bend(u: Floats, variance: Floats) -> Floats:
    """u's third central moment over its variance and −2·mean, were u a beta variable.

    No third moment is collected. This stand-in is exact for a binary outcome, a gamma's for one
    that hugs a bound, and 0 at the centre. An outcome at a bound is taken to be a rare binary one.
    """
    fullness = np.minimum((variance + 1e-30) / (1 - u**2 + 1e-30), 1)
    bend: Floats = 2 * fullness / (1 + fullness)
    return bend
