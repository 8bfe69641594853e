"""One arm's noisy channel means: a wave's, or the running totals of all waves.

Arrays here, and in the modules built on this one, have one entry for each repeat of a simulation;
a real experiment is the case of one repeat. Once waves are pooled, a first axis counts the looks.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fedab_common.plan import Noise
from fedab_common.privacy import mechanism
from fedab_common.spec import Spec

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Weight = Floats | float


@dataclass(frozen=True)
class Channels:
    """The last axis of `mean`, `noise` and `scale` counts the channels."""

    n: Weight  # the devices counted
    mean: Floats  # unbiased, on the scale of [−1, 1]
    noise: Floats  # a bound on the variance of the noise in `mean`
    scale: Weight = 0.0  # how much heavier than a normal's the noise's tails are: see `tail`
    clear: "Channels | None" = None  # the same without noise, if a baseline is told the variances

    def tallies(self, place: slice) -> tuple[Floats, Floats, Floats]:
        """`mean`, `noise` and `scale` of the sums, with −1 counting for 0 and 1 for 1."""
        half = np.asarray(self.n)[..., None] / 2
        scale = np.broadcast_to(self.scale, self.noise.shape)
        return (
            half * (self.mean[..., place] + 1),
            half**2 * self.noise[..., place],
            half * scale[..., place],
        )


def tail(variance: Weight, scale: Weight, risk: Weight) -> Floats:
    """What sub-gamma noise exceeds with at most this risk.

    In a sum of independent noises the variances add, and the largest scale serves.
    """
    surprise = -np.log(risk)
    bound: Floats = np.sqrt(2 * variance * surprise) + scale * surprise
    return bound


def noise_of(spec: Spec, noise: Noise, reporters: int) -> tuple[Floats, Floats]:
    """`Channels.noise` and `Channels.scale`. A mechanism's tail bound has the form of `tail`."""
    coder = mechanism(spec)
    variances = np.array([coder.variance(channel, reporters) for channel in noise.channels])
    tails = np.array([coder.tail(channel, reporters, 1 / math.e) for channel in noise.channels])
    return variances, np.maximum(tails - np.sqrt(2 * variances), 0)


def decode(spec: Spec, noise: Noise, reporters: int, sums: NDArray[np.int64]) -> Channels:
    """From one wave's sums: one row a repeat, one column a channel."""
    coder = mechanism(spec)
    means = [
        coder.decode(channel, totals, reporters, noise.modulus)
        for channel, totals in zip(noise.channels, sums.T, strict=True)
    ]
    return Channels(reporters, np.column_stack(means), *noise_of(spec, noise, reporters))


def pool(waves: Sequence[Channels | None]) -> Channels:
    """The totals as of each wave. None is a wave without this arm; one wave must have it."""
    some = next(wave for wave in waves if wave)
    absent = Channels(0, np.zeros_like(some.mean), np.zeros_like(some.noise))
    parts = [wave or absent for wave in waves]
    own = np.array([part.n for part in parts], np.float64)[:, None, None]
    n = np.cumsum(own, axis=0)
    noises = np.stack([part.noise for part in parts])[:, None]
    scales = np.stack([np.broadcast_to(part.scale, some.noise.shape) for part in parts])[:, None]
    divisor = np.maximum(n, 1)
    return Channels(
        n[..., 0],
        np.cumsum(own * np.stack([part.mean for part in parts]), axis=0) / divisor,
        np.cumsum(own**2 * noises, axis=0) / divisor**2,
        np.maximum.accumulate(own * scales, axis=0) / divisor,
        some.clear and pool([wave and wave.clear for wave in waves]),
    )
