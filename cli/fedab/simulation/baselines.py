"""What the three methods that fedab is set beside would see of the same devices."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from fedab.planning.design import rounding
from fedab.planning.plain_quantiles import PlainQuantiles, plain_level
from fedab.simulation.population import Sample
from fedab.simulation.trial import Trial
from fedab_common.encoding import Block, blocks
from fedab_common.encoding.block import Floats
from fedab_common.privacy.gaussian import largest_shift
from fedab_common.spec import Spec
from fedab_server.statistics import Arms, Channels, Comparison, cell_sizes


def non_private(spec: Spec, sample: Sample) -> Channels:
    """The sample's exact channel means, as a plain test sees them."""
    trace = np.concatenate([rounding(block) for block in blocks(spec)])
    return Channels(sample.n, sample.mean, trace / sample.n)


class SampleQuantiles:
    """A quantile without privacy needs no buckets, so it is drawn from the people themselves."""

    def __init__(self, trial: Trial, block: Block, arm: int) -> None:
        self._block, self._name, q = block, trial.spec.arms[arm], block.metric.quantile
        assert q
        # Ranks lie closest together at the quantile, where large samples look.
        steps = np.sinh(np.linspace(-9, 9, 601)) / np.sinh(9)
        self._q, self._ranks = q, q + 0.999 * steps * np.where(steps < 0, q, 1 - q)
        self._values = [
            [people.quantiles(block.metric.variables[0], self._ranks) for people in side]
            for side in trial.people(block, 0, arm, trial.by_size(arm))
        ]
        self._weights = trial.by_size(arm)[:, None]

    def compare(self, arms: Arms, rng: np.random.Generator) -> Comparison:
        """Draws both arms' sample quantiles at each look, and compares them."""
        *sides, setting = arms.pair(self._name, arms.analysis)
        levels = []
        for side, values in zip(sides, self._values, strict=True):
            n = np.maximum(cell_sizes([self._block], side)[0], 1)
            fresh = np.sqrt(self._weights) * rng.standard_normal(n.shape)
            errors = fresh.cumsum(axis=0) / np.sqrt(self._weights.cumsum(axis=0))
            levels.append(plain_level(partial(self._inverse, values), self._q, n, errors))
        return PlainQuantiles(self._block.metric, levels[0], levels[1], setting)

    def _inverse(self, values: Sequence[Floats], ranks: Floats) -> Floats:
        places = np.minimum(np.searchsorted(self._ranks, ranks), len(self._ranks) - 1)
        return np.take_along_axis(np.array(values), places, axis=1)


def central(spec: Spec, sample: Sample, rng: np.random.Generator) -> Channels:
    """The means with a trusted server's Gaussian noise, which spends the whole budget on them."""
    return gaussian(spec, sample, rng, largest_shift(spec.privacy.epsilon, spec.privacy.delta))


def gaussian(spec: Spec, sample: Sample, rng: np.random.Generator, shift: float) -> Channels:
    """The means with noise in which one device moves them by at most `shift` deviations."""
    return _with_noise(sample, (2 / shift / sample.n) ** 2 / _shares(spec), rng)


def local(spec: Spec, sample: Sample, rng: np.random.Generator) -> Channels:
    """The means if each device sends one randomised bit for each value, in the normal limit."""
    square = np.tanh(_shares(spec) * spec.privacy.epsilon / 2) ** -2
    return _with_noise(sample, np.maximum(square - sample.square.mean(axis=0), 0) / sample.n, rng)


def _shares(spec: Spec) -> Floats:
    return np.array([b.share * weight for b in blocks(spec) for weight in b.free_weights])


def _with_noise(sample: Sample, variance: Floats, rng: np.random.Generator) -> Channels:
    """Beside the sample's exact variances, which no private method really has."""
    mean = rng.normal(sample.mean, np.sqrt(variance))
    return Channels(sample.n, mean, variance, clear=Channels(sample.n, sample.mean, 0 * variance))
