"""Devices drawn from named distributions: one by one, or by kind where there are many."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from fedab.planning.reported_values import WeightedPeople, reported
from fedab.planning.schedule import PlannedWave
from fedab.simulation.kinds import Kinds
from fedab.simulation.population import AT_ONCE, Population, Sample, Sampler, TruePeople
from fedab_common.encoding import Block, Histogram, blocks, layout
from fedab_common.encoding.block import Floats
from fedab_common.spec import Spec
from fedab_fleet.synthetic import Synthetic

_WHOLE_GAIN = 4  # drawing one kind's count costs about as much as drawing this many devices


@dataclass(frozen=True)
class Drawn(Population):
    """Synthetic devices. Segments are independent of columns, so each has the arm's level."""

    spec: Spec
    source: Synthetic
    skipped: Mapping[str, float] = field(default_factory=dict)  # each metric's share with no value

    def so_far(
        self, block: Block, cell: int, arm: int, waves: Sequence[PlannedWave], weights: Floats
    ) -> list[TruePeople]:
        """The arm's distribution, which is the same at every look."""
        if block.segment and not self.source.segments[block.segment.name][cell]:
            nobody = {variable.key: np.zeros(0) for variable in block.metric.variables}
            return [WeightedPeople(nobody, np.zeros(0))] * len(waves)
        self.source.mean(block.metric, arm)  # refuses a ratio that has no value
        return [self.source.people(arm)] * len(waves)

    def samplers(self, arm: int, waves: Sequence[PlannedWave]) -> list[Sampler]:
        """The same sampler for every wave."""
        return [partial(self.sample, arm)] * len(waves)

    def sample(self, arm: int, n: int, repeats: int, rng: np.random.Generator) -> Sample:
        """Draws n of the arm's devices for each repeat, and keeps their channels' means."""
        if n >= _WHOLE_GAIN * len(kinds := self._kinds[arm]):
            return kinds.sample(n, repeats, rng)
        totals = np.zeros((2, len(layout(self.spec)), repeats))
        rows = max(1, AT_ONCE // n)
        for first in range(0, repeats, rows):
            last = min(first + rows, repeats)
            for done in range(0, n, AT_ONCE):
                sums = self._sums(arm, (last - first, min(AT_ONCE, n - done)), rng)
                totals[:, :, first:last] += np.stack(list(sums), axis=1)
        return Sample(n, totals[0].T / n, totals[1].T / n)

    @cached_property
    def _kinds(self) -> list[Kinds]:
        return [Kinds(self.spec, self.source, self.skipped, a) for a in range(len(self.spec.arms))]

    def _sums(
        self, arm: int, shape: tuple[int, int], rng: np.random.Generator
    ) -> Iterator[Sequence[Floats]]:
        """For each channel, the sums of its values and of their squares, along each row."""
        values = self.source.draw(arm, shape, rng)
        absent = {name: rng.random(shape) < share for name, share in self.skipped.items()}
        for block in blocks(self.spec):
            columns = [reported(variable, values) for variable in block.variables]
            if block.metric.name in absent:
                columns[0] = np.where(absent[block.metric.name], np.nan, columns[0])
            if isinstance(block, Histogram):
                yield from _bucket_sums(block, columns[0])
                continue
            label = values[block.segment.name] if block.segment else columns[0]
            for channel in block.carry(columns, label):
                yield channel.sum(axis=1), np.einsum("ij,ij->i", channel, channel)


def _bucket_sums(block: Histogram, values: Floats) -> Iterator[Sequence[Floats]]:
    """What `carry` would add up to, in one pass instead of one a bucket."""
    (rows, n), places = values.shape, len(block.terms) + 1
    found = block.bucket(values) + 1 + places * np.arange(rows)[:, None]
    counts = np.bincount(found.ravel(), minlength=rows * places).reshape(rows, places)
    return ((2.0 * count - n, np.full(rows, float(n))) for count in counts.T[1:])
