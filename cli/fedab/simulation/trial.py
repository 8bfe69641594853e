"""One experiment, repeated: its waves' samples, what is seen at each look, and the truth."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from fedab.planning.schedule import PlannedWave, noise_for
from fedab.simulation import noise
from fedab.simulation.population import Population, Sample, TruePeople
from fedab_common.encoding import Block, Cells, blocks, layout
from fedab_common.encoding.block import Floats
from fedab_common.spec import Spec
from fedab_server.statistics import Arms, Channels, decode, stack

Samples = Sequence[Sequence[Sample]]  # by arm, then by wave
Sums = Sequence[Sequence[noise.Counts]]  # likewise

_MOST_INTERVALS = 200_000  # looks × repeats in one batch
_MOST_SUMS = 4_000_000  # that, times arms × channels


class Trial:
    """One experiment's waves and population, from which repeats are drawn."""

    def __init__(self, spec: Spec, population: Population, waves: Sequence[PlannedWave]) -> None:
        self.spec, self.waves, self._population = spec, waves, population
        self.samplers = [population.samplers(arm, waves) for arm in range(len(spec.arms))]
        self._cached_levels = cache(self._levels)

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
        """The noisy sums that these samples would release. `spec` has the trial's channels."""
        return [
            [
                noise.sums(spec, noise_for(spec, wave.roster[arm]), sample, rng)
                for wave, sample in zip(self.waves, own, strict=True)
            ]
            for arm, own in enumerate(samples)
        ]

    def due(self, repeats: int, rng: np.random.Generator) -> list[Floats]:
        """Each arm's devices that first had their chance in each wave, by wave and repeat.

        The number counted is fixed, so it is the number lost on the way to it that is drawn.
        """
        found = []
        for arm in range(len(self.spec.arms)):
            counted, due = np.array([(w.counted[arm], w.due[arm]) for w in self.waves]).T[..., None]
            due = due / self._population.with_outcome(arm)
            if np.any(due > counted):
                kept = counted / np.maximum(due, counted)
                lost = rng.negative_binomial(counted, kept, (len(counted), repeats))
                due = np.minimum(due, counted) + lost
            found.append(due)
        return found

    def decoded(self, spec: Spec, released: Sums, due: Sequence[Floats] | None = None) -> Arms:
        """What fedab's estimator makes of a release."""
        waves = [
            [
                decode(spec, noise_for(spec, wave.roster[arm]), wave.counted[arm], sums)
                for wave, sums in zip(self.waves, own, strict=True)
            ]
            for arm, own in enumerate(released)
        ]
        return replace(self._arms(spec, waves), due=due if spec.mode.among_peers else None)

    def baseline(self, method: Callable[[Sample], Channels], samples: Samples) -> Arms:
        """What another method makes of the same samples."""
        return self._arms(self.spec, [list(map(method, own)) for own in samples])

    def people(
        self, block: Block, cell: int, arm: int, weights: Floats
    ) -> list[Iterable[TruePeople]]:
        """The people whom the control and this arm stand for at each look, with these weights."""
        return [self._population.so_far(block, cell, x, self.waves, weights) for x in (0, arm)]

    def by_size(self, arm: int) -> Floats:
        """The waves' weights without noise, where this arm is compared with the control."""
        control, treated = np.array([(w.counted[0], w.counted[arm]) for w in self.waves]).T
        weights: Floats = control * treated / (control + treated)
        return weights

    def levels(self, block: Block, cell: int, arm: int, weights: Floats) -> list[Floats]:
        """The control's and this arm's true levels, one row a look; NaN where there is none."""
        return self._cached_levels(block, cell, arm, tuple(np.ravel(weights)))

    def _levels(self, block: Block, cell: int, arm: int, weights: Sequence[float]) -> list[Floats]:
        metric = block.metric
        return [
            np.array([[metric.kind.level(metric, people)] for people in side])
            for side in self.people(block, cell, arm, np.array(weights))
        ]

    def _arms(self, spec: Spec, waves: Sequence[Sequence[Channels]]) -> Arms:
        final = bool(spec.looks) and self.waves[-1].parts.stop == len(spec.looks)
        return Arms(spec, spec.analysis, [stack(own) for own in waves], final)


def questions(spec: Spec) -> Iterator[tuple[Block, int]]:
    """Every block and treatment arm, in the order of a result."""
    return ((block, arm) for block in blocks(spec) for arm in range(1, len(spec.arms)))


def cells(block: Block) -> range:
    """The places of a block's cells; one for a block that has none."""
    return range(block.cells if isinstance(block, Cells) else 1)
