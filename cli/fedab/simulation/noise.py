"""The sums that a wave would release, drawn whole, with seeded noise.

A device cannot be given a seed: its samplers are in `fedab_common.privacy` and share no code
with these.
"""

import math

import numpy as np
from numpy.typing import NDArray

from fedab.simulation.population import Sample
from fedab_common.encoding.block import Floats
from fedab_common.plan import Channel, Noise
from fedab_common.privacy import Laplace, Mechanism, mechanism
from fedab_common.spec import Spec

Counts = NDArray[np.int64]

# Above this many trials NumPy's samplers lose accuracy, and the normal law is within 1e-5.
_HUGE = 1e11


def sums(spec: Spec, noise: Noise, sample: Sample, rng: np.random.Generator) -> Counts:
    """Each channel's sum in Z_M: one row a repeat, one column a channel."""
    coder, columns = mechanism(spec), []
    for channel, mean, square in zip(noise.channels, sample.mean.T, sample.square.T, strict=True):
        if coder.name == "pbm":
            total = _pbm(channel, sample.n, mean, square, rng)
        else:
            total = _rounded(channel, sample.n, mean, square, rng)
        total += _noise(coder, channel, sample.n, np.zeros_like(mean), rng)
        columns.append(total)
    return np.column_stack(columns) & np.int64(noise.modulus - 1)


def _pbm(
    channel: Channel, n: int, mean: Floats, square: Floats, rng: np.random.Generator
) -> Counts:
    """Two binomials with exactly the mean and variance of the devices' nm trials."""
    trials = n * channel.m
    high, low = trials // 2, trials - trials // 2
    centre = 0.5 + channel.theta * mean
    spread = channel.theta * np.sqrt(np.maximum(square - mean**2, 0))
    tilt = np.sqrt(low / high)
    return _binomial(high, centre + spread * tilt, rng) + _binomial(
        low, centre - spread / tilt, rng
    )


def _rounded(
    channel: Channel, n: int, mean: Floats, square: Floats, rng: np.random.Generator
) -> Counts:
    """The devices' rounded counts. The rounding is normal, with the most variance it can have."""
    rounding = n * np.clip(channel.m**2 * (1 - square), 0, 1) / 4
    return _normal(n * channel.m * (1 + mean) / 2, rounding, rng)


def _noise(
    coder: Mechanism, channel: Channel, n: int, zero: Floats, rng: np.random.Generator
) -> Counts:
    """All that devices or servers add to a sum of counts, for as many repeats as `zero` has."""
    if isinstance(coder, Laplace):
        law = zero + coder.shape(channel, n), -math.expm1(-1 / coder.scale(channel))
        return rng.negative_binomial(*law) - rng.negative_binomial(*law)
    if servers := coder.server_variance(channel):
        return _normal(zero, servers, rng)
    name, parameter = coder.name, n * coder.device_noise(channel)
    if not parameter:
        return zero.astype(np.int64)
    if name == "binomial" and parameter < _HUGE:
        return _binomial(int(parameter), zero + 0.5, rng) - int(parameter) // 2
    if name == "skellam" and parameter < _HUGE:
        return rng.poisson(zero + parameter / 2) - rng.poisson(zero + parameter / 2)
    return _normal(zero, zero + parameter / (4 if name == "binomial" else 1), rng)


def _binomial(trials: int, p: Floats, rng: np.random.Generator) -> Counts:
    p = np.clip(p, 0, 1)
    if trials < _HUGE:
        return rng.binomial(trials, p)
    return _normal(trials * p, trials * p * (1 - p), rng)


def _normal(mean: Floats, variance: Floats | float, rng: np.random.Generator) -> Counts:
    return np.rint(rng.normal(mean, np.sqrt(variance))).astype(np.int64)
