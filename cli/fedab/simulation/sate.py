"""What SATE speaks of: a metric's level, had every counted device been in one arm.

The outcomes that a device would have had in the other arms are drawn independently, but for the
part that its covariate predicts: a covariate is the same in every arm.
"""

from collections.abc import Sequence

import numpy as np

from fedab.simulation.population import Sample, Sampler
from fedab_common.encoding import Block, Mean, Pair
from fedab_common.encoding.block import Floats
from fedab_server.estimator.levels import from_unit


class Counterfactuals:
    """Both arguments go by arm, then by wave."""

    def __init__(
        self,
        samplers: Sequence[Sequence[Sampler]],
        samples: Sequence[Sequence[Sample]],
        rng: np.random.Generator,
    ) -> None:
        everyone = np.sum([[sample.n for sample in arm] for arm in samples], axis=0)
        so_far = everyone.cumsum()[:, None, None]
        seen = [_running_sums(arm) for arm in samples]
        self._actual = np.sum(seen, axis=0) / so_far
        self._means = []
        for draws, own, sums in zip(samplers, samples, seen, strict=True):
            unseen = [
                draw(int(n) - sample.n, len(sample.mean), rng)
                for draw, sample, n in zip(draws, own, everyone, strict=True)
            ]
            self._means.append((sums + _running_sums(unseen)) / so_far)

    @staticmethod
    def cover(block: Block) -> bool:
        """The other blocks' intervals are the PATE's for either estimand."""
        return isinstance(block, Mean | Pair)

    def level(self, block: Block, arm: int) -> Floats:
        """One row a look, one column a repeat."""
        metric, at = (
            block.metric,
            dict(zip(block.terms, range(block.start, block.place.stop), strict=True)),
        )
        means = self._means[arm]
        u = means[..., at["x"]]
        if metric.covariate:
            x, y, yy, xy = (means[-1, :, at[term]].mean() for term in ("x", "y", "yy", "xy"))
            slope = (xy - x * y) / max((yy + 1) / 2 - y**2, 1e-12)
            u = u + slope * (self._actual[..., at["y"]] - means[..., at["y"]])
        level = from_unit(u, metric.bounds)
        if not metric.denominator:
            return level
        below = from_unit(means[..., at["y"]], metric.denominator.bounds)
        return level / np.where(below > 0, below, np.nan)


def _running_sums(samples: Sequence[Sample]) -> Floats:
    return np.cumsum([sample.n * sample.mean for sample in samples], axis=0)
