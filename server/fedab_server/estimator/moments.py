"""One arm's noisy moments for one metric, on the scale of [−1, 1].

Every array here and in the modules built on it has one entry for each repeat of a simulation.
A real collection is the case of one repeat.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fedab_common.plan import Noise, Term
from fedab_common.privacy import mechanism
from fedab_common.spec import Spec

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Weight = Floats | float

_PLAUSIBLE = 3.0  # noise standard deviations by which a mean may be off when it caps a variance


@dataclass(frozen=True)
class Moments:
    """Of the outcome u and, for a ratio or CUPED metric, the second variable v."""

    n: int
    mean: Mapping[Term, Floats]  # of each channel, unbiased
    noise: Mapping[Term, float]  # a bound on the variance of the noise in `mean`
    tail: Callable[[Term, float], float]  # the noise exceeds this with at most that probability

    def covariance(self, term: Term) -> Floats:
        """The sample (co)variance "xx", "yy" or "xy". Noise can make a variance negative."""
        correction = self.n / (self.n - 1)
        if term == "xy":
            return correction * (self.mean["xy"] - self.mean["x"] * self.mean["y"])
        first: Term = "x" if term == "xx" else "y"
        mean, noise = self.mean[first], self.noise[first]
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
        if "y" not in self.mean:
            return xx**2 * (noise["xx"] / 4 + 4 * u**2 * noise["x"])
        v = np.clip(self.mean["y"], -1, 1)
        direct = (xx**2 * noise["xx"] + yy**2 * noise["yy"]) / 4 + xy**2 * noise["xy"]
        through_u, through_v = 2 * xx * u + xy * v, 2 * yy * v + xy * u
        return direct + through_u**2 * noise["x"] + through_v**2 * noise["y"]


def decode(spec: Spec, noise: Noise, reporters: int, sums: NDArray[np.int64]) -> dict[str, Moments]:
    """Each metric's moments, from an arm's sums: one row a repeat, one column a channel."""
    coder = mechanism(spec)

    def of(metric: str) -> Moments:
        places = {c.term: i for i, c in enumerate(noise.channels) if c.metric == metric}
        channels = {term: noise.channels[place] for term, place in places.items()}
        return Moments(
            n=reporters,
            mean={
                term: np.asarray(coder.decode(c, sums[:, places[term]], reporters, noise.modulus))
                for term, c in channels.items()
            },
            noise={term: coder.variance(c, reporters) for term, c in channels.items()},
            tail=lambda term, probability: coder.tail(channels[term], reporters, probability),
        )

    return {metric.name: of(metric.name) for metric in spec.metrics}
