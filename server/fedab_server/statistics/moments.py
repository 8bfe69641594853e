"""A metric's noisy moments on the scale of [−1, 1]: in one arm, or among some of its devices."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fedab_common.encoding import Block, Cells
from fedab_common.plan import Term
from fedab_server.statistics.channels import Channels, Flags, Floats, Weight, tail
from fedab_server.statistics.tails import heavier

CLEAR_DENOMINATOR = 4.0  # standard errors by which a noisy size or denominator must clear zero
FEWEST_IN_A_CELL = 10
_PLAUSIBLE = 3.0  # noise standard deviations by which a mean may be off when it caps a variance


@dataclass(frozen=True)
class Moments:
    """The moments of the outcome u and, for a ratio or CUPED metric, of the second variable v."""

    n: Weight
    mean: Mapping[Term, Floats]
    noise: Mapping[Term, Weight]  # a bound on the variance of the noise in `mean`
    scale: Mapping[Term, Weight]
    enough: Flags  # where this is false there are too few devices, and the rest means nothing
    clear: "Moments | None" = None
    kurtosis: Weight = 0.0  # of the noise in one channel, and so at least that in any mix of them

    @property
    def stretch(self) -> Weight:
        """By how much an error in `mean` is magnified in `centre`."""
        return 1.0

    def centre(self, term: Term) -> Floats:
        """The mean of "x" or "y" from which a metric's level is taken."""
        return self.mean[term]

    def admissible(self, coefficient: Floats) -> Floats:
        """The CUPED coefficient nearest to this one for which these moments serve."""
        return coefficient

    def tail(self, term: Term, risk: Weight) -> Floats:
        """The noise in a mean exceeds this with at most that risk."""
        return tail(self.noise[term], self.scale[term], risk)

    def certain(self, risk: Weight) -> tuple["Moments", Weight]:
        """The same with `n` and `noise` that are bounds, and what that leaves of the risk."""
        return self, risk

    def covariance(self, term: Term) -> Floats:
        """The sample (co)variance "xx", "yy" or "xy". Noise can make a variance negative."""
        if self.clear:
            return self.clear.covariance(term)
        correction = self.n / (self.n - 1)
        if term == "xy":
            return correction * (self.mean["xy"] - self.mean["x"] * self.mean["y"])
        mean, noise = self.mean[term[0]], self.noise[term[0]]
        # A noisy mean's square is too large by the noise's variance.
        variance = (self.mean[term] + 1) / 2 - (mean**2 - noise)
        nearest_centre = np.clip(np.abs(mean) - _PLAUSIBLE * np.sqrt(noise), 0, 1)
        # A binary outcome's variance is the most that the bounds allow, so a cap right there
        # could only err low. One standard deviation of the noise above it nearly evens that out.
        most = 1 - nearest_centre**2 + np.sqrt(self.noise[term]) / 2
        capped: Floats = np.minimum(variance, most)
        return correction * capped

    def covariance_noise(self, xx: Weight = 0.0, xy: Weight = 0.0, yy: Weight = 0.0) -> Floats:
        """The variance that noise gives this weighted sum of covariances, to first order."""
        u, noise = np.clip(self.mean["x"], -1, 1), self.noise
        if self.clear:
            return np.zeros_like(u)
        if "y" not in self.mean:
            return xx**2 * (noise["xx"] / 4 + 4 * u**2 * noise["x"])
        v = np.clip(self.mean["y"], -1, 1)
        direct = (xx**2 * noise["xx"] + yy**2 * noise["yy"]) / 4 + xy**2 * noise["xy"]
        through_u, through_v = 2 * xx * u + xy * v, 2 * yy * v + xy * u
        return direct + through_u**2 * noise["x"] + through_v**2 * noise["y"]


@dataclass(frozen=True, kw_only=True)
class Cell(Moments):
    """The moments among devices whose number is noisy too: a segment's, or those with a value."""

    size: Floats  # unbiased, so it can be negative
    size_noise: Floats
    size_scale: Floats
    worst_noise: Mapping[Term, Weight]  # whatever the true moments are

    def certain(self, risk: Weight) -> tuple[Moments, Weight]:
        fewest = np.maximum(self.size - tail(self.size_noise, self.size_scale, risk / 10), 1)
        return Moments(fewest, self.mean, self.worst_noise, self.scale, self.enough), 0.9 * risk


@dataclass(frozen=True, kw_only=True)
class Filled(Moments):
    """The moments of all devices that were due, with every missing one set to a corner.

    Both arms are then rid of as many such devices as the emptier one lacks. That leaves the
    levels on the scale of those who are present, where a guardrail, or a ratio, has its meaning.
    """

    corner: Mapping[Term, Weight]  # −1 or 1, for "x" and any "y"
    present: Weight  # the share that is not missing, in the arm where that is less

    @property
    def stretch(self) -> Weight:
        return 1 / self.present

    def centre(self, term: Term) -> Floats:
        return self.corner[term] + (self.mean[term] - self.corner[term]) * self.stretch

    def admissible(self, coefficient: Floats) -> Floats:
        """The corner is the extreme of u − βv only for a β of one sign."""
        return np.where(coefficient * self.corner["x"] * self.corner["y"] < 0, coefficient, 0.0)


def moments_of(block: Block, arm: Channels, cell: int = 0) -> Moments:
    if isinstance(block, Cells):
        return _cell(arm, block.start + 3 * cell)
    places = {term: block.start + offset for offset, term in enumerate(block.terms)}
    mean, noise, scale = (
        {term: values[..., place] for term, place in places.items()}
        for values in (arm.mean, arm.noise, np.broadcast_to(arm.scale, arm.noise.shape))
    )
    clear = moments_of(block, arm.clear) if arm.clear else None
    return Moments(
        np.maximum(arm.n, 2.0), mean, noise, scale, np.greater(arm.n, 1), clear, arm.kurtosis
    )


def least_size(noise: Floats, kurtosis: Weight) -> Floats:
    """The smallest number of devices, added up over two channels or more, that clears its noise."""
    return np.maximum(
        heavier(CLEAR_DENOMINATOR, 1, kurtosis / 2) * np.sqrt(noise), FEWEST_IN_A_CELL
    )


def _cell(arm: Channels, start: int) -> Cell:
    """A cell's sums are those of (1 + u)/2, (1 − u)/2 and 1 − u², over its members."""
    sums, noises, scales = arm.tallies(slice(start, start + 3))
    up, down, spread = np.moveaxis(sums, -1, 0)
    up_noise, down_noise, spread_noise = np.moveaxis(noises, -1, 0)
    size, size_noise, scale = up + down, up_noise + down_noise, scales.max(axis=-1)
    least = least_size(size_noise, arm.kurtosis)
    n = np.maximum(size, least)
    mean = {"x": (up - down) / n, "xx": 1 - 2 * spread / n}

    def noise_at(u: Weight, fullness: Weight) -> dict[Term, Weight]:
        return {
            "x": 2 * np.maximum(up_noise, down_noise) * (1 + u**2) / n**2,
            "xx": 4 * (spread_noise + fullness**2 * size_noise) / n**2,
        }

    # The noise grows with the true |u|, so an estimate that errs inward must not narrow it.
    outmost = np.minimum(np.abs(mean["x"]) + _PLAUSIBLE * np.sqrt(size_noise) / n, 1)
    return Cell(
        n,
        mean,
        noise_at(outmost, np.clip(spread / n, 0, 1)),
        dict.fromkeys(mean, 2 * scale / n),
        size >= least,
        _cell(arm.clear, start) if arm.clear else None,
        arm.kurtosis,
        size=size,
        size_noise=size_noise,
        size_scale=scale,
        worst_noise=noise_at(1.0, 1.0),
    )
