"""Chooses m and the noise for the mechanisms that add noise to a rounded count."""

import math

from fedab_common import limits
from fedab_common.encoding import layout
from fedab_common.plan import Channel
from fedab_common.privacy import gaussian, shifts, tight
from fedab_common.privacy.accounting import certificate
from fedab_common.privacy.mechanisms import Additive
from fedab_common.privacy.search import MARGIN, boundary
from fedab_common.privacy.validation import MAX_NOISE
from fedab_common.spec import Spec

_MIN_LEVELS = 2**12  # additive noise: rounding adds about 1/m to the noise
_DEVICE_VARIANCE = 2.0**10  # additive noise: fine enough that whole coins waste nothing


def _shares(spec: Spec) -> list[float]:
    return (shifts.free_shares if spec.privacy.accountant == "tight" else shifts.split_shares)(spec)


def levels(spec: Spec, honest: int) -> int:
    """The m for additive noise."""
    privacy, shares = spec.privacy, _shares(spec)
    ideal = gaussian.largest_shift(privacy.epsilon, privacy.noise_delta)
    # Summed noise of this variance departs from a Gaussian by far less than ε (Lemma 6).
    reach = tight.surprise(privacy.noise_delta, len(shares)) + privacy.epsilon
    smooth = 2**8 * len(shares) * reach**2 / privacy.epsilon
    fine = ideal * math.sqrt(max(shares) * max(honest * _DEVICE_VARIANCE, smooth))
    affordable = ideal * math.sqrt(min(shares) * honest * MAX_NOISE / 64)
    return math.ceil(min(max(fine, _MIN_LEVELS), affordable, limits.MAX_TRIALS))


def choose(
    spec: Spec, randomiser: Additive, m: int, order: float, honest: int, limit: float
) -> tuple[Channel, ...] | None:
    privacy, names, shares = spec.privacy, layout(spec), _shares(spec)
    ideal = gaussian.largest_shift(privacy.epsilon, privacy.noise_delta)

    def channels(mu: float) -> tuple[Channel, ...]:
        variances = ((m / mu) ** 2 / (share * honest) for share in shares)
        return tuple(
            Channel(metric, term, m, 0.5, randomiser.parameter(variance))
            for (metric, term), variance in zip(names, variances, strict=True)
        )

    def fits(mu: float) -> bool:
        holds = certificate(spec, channels(mu), privacy.accountant, order, honest)
        return holds(privacy.epsilon * MARGIN)

    most_noise = m / math.sqrt(min(shares) * honest * limit / 8)
    if most_noise >= 2 * ideal or not fits(most_noise):
        return None
    return channels(boundary(fits, most_noise, 2 * ideal, 1e-7) * MARGIN)
