"""What SATE speaks of: a metric's level, had every counted device been in one arm.

The outcomes that a device would have had in the other arms are drawn independently, but for the
part that its covariate predicts: a covariate is the same in every arm.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fedab.simulation.population import Sample, Sampler
from fedab_common.encoding import Block, Mean, Pair, from_unit
from fedab_common.encoding.block import Floats
from fedab_common.spec import Variable


class Counterfactuals:
    """What the counted devices would have shown in each arm. Arguments go by arm, then wave."""

    def __init__(
        self,
        samplers: Sequence[Sequence[Sampler]],
        samples: Sequence[Sequence[Sample]],
        rng: np.random.Generator,
    ) -> None:
        everyone = np.sum([[sample.n for sample in arm] for arm in samples], axis=0)
        sizes, seen = everyone[:, None, None], [_sums(arm) for arm in samples]
        self._actual = np.sum(seen, axis=0) / sizes
        self._means = []
        for draws, own, sums in zip(samplers, samples, seen, strict=True):
            unseen = [
                draw(int(n) - sample.n, len(sample.mean), rng)
                for draw, sample, n in zip(draws, own, everyone, strict=True)
            ]
            self._means.append((sums + _sums(unseen)) / sizes)

    @staticmethod
    def cover(block: Block) -> bool:
        """Whether this block has a SATE of its own. The others' intervals are the PATE's."""
        return isinstance(block, Mean | Pair)

    def level(self, block: Block, arm: int, weights: Floats) -> Floats:
        """The metric's level had all been in this arm: one row a look, one column a repeat."""
        metric, each = block.metric, weights[:, None, None]
        means, actual = (
            np.cumsum(each * waves[..., block.place], axis=0) / each.cumsum(axis=0)
            for waves in (self._means[arm], self._actual)
        )
        units = [means[..., 0], *means[..., 2:3].transpose(2, 0, 1)]
        if metric.covariate:
            x, _, y, yy, xy = means[-1].mean(axis=0)
            slope = (xy - x * y) / max((yy + 1) / 2 - y**2, 1e-12)
            units[0] = units[0] + slope * (actual[..., 2] - units[1])
        people = _Means(dict(zip(metric.variables, units, strict=True)))
        level: Floats = metric.kind.level(metric, people)
        return level


@dataclass(frozen=True)
class _Means:
    """The `People` of a metric's kind, from each variable's mean on the scale of [−1, 1]."""

    units: Mapping[Variable, Floats]

    def mean(self, variable: Variable) -> Floats:
        return from_unit(self.units[variable], variable.bounds)

    def quantile(self, variable: Variable, share: float) -> Floats:
        raise NotImplementedError("A histogram is scored against the population's effect.")


def _sums(samples: Sequence[Sample]) -> Floats:
    return np.array([sample.n * sample.mean for sample in samples])
