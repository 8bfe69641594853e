"""One arm's noisy channel means: a wave's, or a weighted average of all waves so far.

Arrays here, and in the modules built on this one, have one entry for each repeat of a simulation;
a real experiment is the case of one repeat. Once waves are stacked, a first axis counts the looks.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fedab_common.encoding import Block, Cells, blocks
from fedab_common.plan import Noise
from fedab_common.privacy import mechanism
from fedab_common.spec import Spec

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Weight = Floats | float

# Weights must not follow the data, so they take every outcome to vary about as a rate of 10% does.
_USUAL_VARIANCE = 0.35  # on the scale of [−1, 1]


@dataclass(frozen=True)
class Channels:
    """One arm's noisy means. The last axis of `mean`, `noise` and `scale` counts the channels."""

    n: Weight  # the devices counted; where they weigh unalike, as many equal ones as they are worth
    mean: Floats  # unbiased, on the scale of [−1, 1]
    noise: Floats  # a bound on the variance of the noise in `mean`
    scale: Weight = 0.0  # how much heavier than a normal's the noise's tails are: see `tail`
    kurtosis: Weight = 0.0  # the noise's excess kurtosis, which all channels share; shaped as `n`
    clear: "Channels | None" = None  # the same without noise, if a baseline is told the variances

    def backwards(self) -> "Channels":
        """Stacked waves in reverse order."""
        n, scale, kurtosis = (np.asarray(x)[::-1] for x in (self.n, self.scale, self.kurtosis))
        return Channels(n, self.mean[::-1], self.noise[::-1], scale, kurtosis)

    def side_by_side(self, block: Block) -> "Channels":
        """A block's cells as further repeats of one cell, so that all are compared at once."""
        assert isinstance(block, Cells)

        def laid_out(values: Weight) -> Floats:
            own = np.broadcast_to(values, self.mean.shape)[..., block.place]
            by_cell = own.reshape(*own.shape[:2], block.cells, -1).swapaxes(1, 2)
            return by_cell.reshape(len(own), -1, by_cell.shape[-1])

        mean, noise, scale = map(laid_out, (self.mean, self.noise, self.scale))
        return Channels(self.n, mean, noise, scale, self.kurtosis)

    def tallies(self, place: slice | Sequence[int]) -> tuple[Floats, Floats, Floats]:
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


def noise_of(spec: Spec, noise: Noise, reporters: int) -> tuple[Floats, Floats, float]:
    """The `noise`, `scale` and `kurtosis` of `Channels`. Tail bounds have the form of `tail`."""
    coder = mechanism(spec)
    variances = np.array([coder.variance(channel, reporters) for channel in noise.channels])
    tails = np.array([coder.tail(channel, reporters, 1 / math.e) for channel in noise.channels])
    kurtosis = coder.fourth_cumulant(noise.channels[0], reporters) / (variances[0] ** 2 or 1)
    return variances, np.maximum(tails - np.sqrt(2 * variances), 0), float(kurtosis)


def decode(spec: Spec, noise: Noise, reporters: int, sums: NDArray[np.int64]) -> Channels:
    """An arm's channels from one wave's sums, which have a row a repeat and a column a channel."""
    coder = mechanism(spec)
    means = [
        coder.decode(channel, totals, reporters, noise.modulus)
        for channel, totals in zip(noise.channels, sums.T, strict=True)
    ]
    return Channels(reporters, np.column_stack(means), *noise_of(spec, noise, reporters))


def stack(waves: Sequence[Channels | None]) -> Channels:
    """An arm's waves along a first axis. None is a wave without this arm; some must have it."""
    some = next(wave for wave in waves if wave)
    absent = Channels(0, np.zeros_like(some.mean), np.zeros_like(some.noise), 0 * some.scale)
    parts = [wave or absent for wave in waves]
    noise = np.array([part.noise for part in parts])
    scale = np.array([part.scale for part in parts]).reshape(len(parts), -1)
    return Channels(
        np.array([part.n for part in parts], np.float64)[:, None],
        np.array([part.mean for part in parts]),
        noise[:, None],
        np.broadcast_to(scale, noise.shape)[:, None],
        np.array([part.kurtosis for part in parts], np.float64)[:, None],
        some.clear and stack([wave and wave.clear for wave in waves]),
    )


def pool(waves: Channels, weights: Weight, *, by_heaviest: bool = False) -> Channels:
    """The weighted average of stacked waves, as of each.

    Its `n` is Kish's effective size, which gives the variance. A bound that must hold at every size
    needs the smaller one that counts all devices in units of the heaviest.
    """
    total, each = np.cumsum(weights, axis=0), weights / np.maximum(waves.n, 1)
    if by_heaviest:
        n = total / (np.maximum.accumulate(each, axis=0) + 1e-300)
    else:
        n = total**2 / (np.cumsum(weights * each, axis=0) + 1e-300)
    own, divisor = np.asarray(weights)[..., None], total[..., None] + 1e-100
    each_noise = (own**2 * waves.noise)[..., 0]
    parts = each_noise / (each_noise.max() + 1e-300)
    return Channels(
        np.round(n, 6),
        np.cumsum(own * waves.mean, axis=0) / divisor,
        np.cumsum(own**2 * waves.noise, axis=0) / divisor**2,
        np.maximum.accumulate(own * waves.scale, axis=0) / divisor,
        np.cumsum(parts**2 * waves.kurtosis, axis=0) / (np.cumsum(parts, axis=0) ** 2 + 1e-300),
        waves.clear and pool(waves.clear, weights, by_heaviest=by_heaviest),
    )


def wave_weights(spec: Spec, control: Channels, treated: Channels) -> Floats:
    """What each stacked wave's difference counts for: the inverse of its expected variance."""
    by_size: Floats = control.n * treated.n / np.maximum(control.n + treated.n, 1)
    return by_size * noise_discounts(spec, control, treated)


def noise_discounts(spec: Spec, control: Channels, treated: Channels) -> Floats:
    """The share of each wave's expected variance that is not noise, in the first goal metric.

    Every wave has the full noise, so a small one tells less for each of its devices.
    """
    lead = next((block.start for block in blocks(spec) if block.metric.goal), 0)
    by_size = control.n * treated.n / np.maximum(control.n + treated.n, 1)
    return 1 / (1 + by_size * (control.noise + treated.noise)[..., lead] / _USUAL_VARIANCE)
