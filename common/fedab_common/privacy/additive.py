"""Summed additive noise, held point by point between two multiples of a Gaussian (Lemma 6)."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from fedab_common.plan import Channel
from fedab_common.privacy import shifts, tight
from fedab_common.privacy.mechanisms import mechanism
from fedab_common.spec import MechanismName, Spec

SMOOTHING = 2.0  # the variance spent on rounding a Gaussian to the integers
LATTICE = 2.0**-50  # covers |log Σ φ(z − y)| over the integers z, twice, at that variance or more


class Sandwich(NamedTuple):
    """Bounds on a noise's mass function f, by the N(0, variance) density g at the integers.

    f ≤ e^above·g everywhere, and g ≤ e^below·f outside a set of negligible g-mass.
    """

    variance: float
    above: float
    below: float


def binomial(half: int, surprise: float) -> Sandwich | None:
    """Bounds Binomial(2·half, ½) − half by a Gaussian; None if there are too few coins.

    The set left out has mass at most e^−surprise.
    """
    scale = half + 0.5
    window = math.ceil(math.sqrt(scale * surprise))
    if window >= half:
        return None
    return Sandwich(scale / 2, 1 / (4 * half), window**4 / (6 * scale * (scale**2 - window**2)))


def skellam_steps(variance: float, surprise: float) -> int:
    """A floor on Poisson(2·variance), which fails with probability at most e^−surprise."""
    mean = 2 * variance
    return max(0, math.floor(mean * (1 - 2.0**-40) - math.sqrt(2 * mean * surprise)))


def discrete_gaussian(parameter: float, honest: int) -> Sandwich | None:
    """Bounds the sum of `honest` discrete Gaussians by a Gaussian; None if they are narrow.

    No set is left out.
    """
    if parameter < 0.25:
        return None
    ripple = 2 / math.expm1(min(math.pi**2 * parameter, 700))
    drift = (honest - 1) * 2 * math.atanh(ripple)
    return Sandwich(honest * parameter, drift, drift)


def _sandwich(
    name: MechanismName, parameter: float, honest: int, epsilon: float, surprise: float
) -> Sandwich | None:
    if name == "discrete-gaussian":
        return discrete_gaussian(parameter, honest)
    if name == "skellam":
        return binomial(skellam_steps(honest * parameter, surprise + 1), surprise + epsilon + 2)
    return binomial(honest * int(parameter) // 2, surprise + epsilon + 2)


def reduce(
    spec: Spec, channels: Sequence[Channel], honest: int, epsilon: float
) -> tuple[float, float, float] | None:
    """Reduces the privacy of additive noise to that of a Gaussian shift.

    It returns (μ, ε₀, δ₀): the release is (ε, δ)-private if a shift of μ is (ε₀, δ₀)-private.

    None if the noise is too coarse to be compared with a Gaussian.
    """
    delta = spec.privacy.noise_delta
    surprise = tight.surprise(delta, len(channels))
    # One window serves every ε within the budget, so a larger ε is never harder to certify.
    widest = max(epsilon, spec.privacy.epsilon)
    above = below = unit = full = 0.0
    name, weights = mechanism(spec).name, []
    for channel in channels:
        bound = _sandwich(name, channel.noise, honest, widest, surprise)
        if bound is None or bound.variance < SMOOTHING + 1:
            return None
        above += bound.above + LATTICE
        below += bound.below + LATTICE
        precision = 1 / (bound.variance - SMOOTHING)
        weights.append(precision * channel.m**2 / 4)
        unit += precision
        full += precision * channel.m**2
    # Rounding to the integers can lengthen each move by 1, but never beyond m.
    mu = min(shifts.joint(spec, weights) + math.sqrt(unit), math.sqrt(full)) * (1 + 2.0**-30)
    left = epsilon - (above + below) * (1 + 2.0**-30)
    if left < 0 or above > 100:
        return None
    return mu, left, delta * (1 - tight.TAIL_SHARE) * math.exp(-above)
