"""One experiment, repeated: its waves' samples, what is seen at each look, and the truth."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache

import numpy as np

from fedab.planning.schedule import PlannedWave, noise_for
from fedab.simulation import noise
from fedab.simulation.population import Population, Sample
from fedab_common.encoding import Block, Cells, blocks, layout
from fedab_common.encoding.block import Floats
from fedab_common.spec import Spec
from fedab_server.estimator.channels import Channels, decode, pool
from fedab_server.estimator.comparison import Comparison
from fedab_server.estimator.estimate import compare

Samples = Sequence[Sequence[Sample]]  # by arm, then by wave
Sums = Sequence[Sequence[noise.Counts]]  # likewise
Seen = Sequence[Channels]  # by arm: running totals, one row a look

_MOST_INTERVALS = 200_000  # looks × repeats in one batch
_MOST_SUMS = 4_000_000  # that, times arms × channels


class Trial:
    def __init__(self, spec: Spec, population: Population, waves: Sequence[PlannedWave]) -> None:
        self.spec, self.waves, self._population = spec, waves, population
        self.samplers = [population.samplers(arm, waves) for arm in range(len(spec.arms))]
        self.level = cache(self._level)

    def batches(self, repeats: int, rng: np.random.Generator) -> Iterator[Samples]:
        """The repeats, so many at a time that memory does not grow with them."""
        sums = len(self.spec.arms) * len(layout(self.spec))
        size = max(1, min(_MOST_INTERVALS, _MOST_SUMS // sums) // len(self.waves))
        for first in range(0, repeats, size):
            yield [
                [
                    draw(wave.counted[arm], min(size, repeats - first), rng)
                    for draw, wave in zip(draws, self.waves, strict=True)
                ]
                for arm, draws in enumerate(self.samplers)
            ]

    def release(self, spec: Spec, samples: Samples, rng: np.random.Generator) -> Sums:
        """`spec` may differ from the trial's in all but its channels."""
        return [
            [
                noise.sums(spec, noise_for(spec, wave.roster[arm]), sample, rng)
                for wave, sample in zip(self.waves, own, strict=True)
            ]
            for arm, own in enumerate(samples)
        ]

    def decoded(self, spec: Spec, released: Sums) -> Seen:
        """What fedab's estimator makes of a release."""
        return [
            pool(
                [
                    decode(spec, noise_for(spec, wave.roster[arm]), wave.counted[arm], sums)
                    for wave, sums in zip(self.waves, own, strict=True)
                ]
            )
            for arm, own in enumerate(released)
        ]

    def _level(self, block: Block, cell: int, arm: int) -> Floats:
        return self._population.levels(block, cell, arm, self.waves)[:, None]


def baseline(method: Callable[[Sample], Channels], samples: Samples) -> Seen:
    return [pool(list(map(method, own))) for own in samples]


def comparison(spec: Spec, seen: Seen, block: Block, arm: int, cell: int = 0) -> Comparison:
    everyone, planned = sum(own.n for own in seen), spec.waves.devices if spec.waves else 0
    return compare(block, seen[0], seen[arm], spec.analysis, everyone, planned, cell)


def questions(spec: Spec) -> Iterator[tuple[Block, int]]:
    """Every block and treatment arm, in the order of a result."""
    return ((block, arm) for block in blocks(spec) for arm in range(1, len(spec.arms)))


def cells(block: Block) -> range:
    return range(block.cells if isinstance(block, Cells) else 1)
