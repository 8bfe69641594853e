"""Devices drawn with replacement from a file's rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from fedab.data import Rows
from fedab.planning import reported_values
from fedab.planning.reported_values import WeightedPeople
from fedab.planning.schedule import PlannedWave, Shares, Sizes
from fedab.simulation.population import AT_ONCE, Population, Sample, Sampler
from fedab_common.encoding import Block, blocks, encode_many, to_unit
from fedab_common.encoding.block import Floats
from fedab_common.release import edges_of
from fedab_common.spec import Metric, Spec

Indices = NDArray[np.intp]

_CHANCE_IMBALANCE = 3.29  # standard errors: p = 0.001
_MULTINOMIAL_GAIN = 8  # a binomial draw costs about as much as this many index draws


class Resampled(Population):
    """A file's rows as a population.

    With `parts`, the rows arrive in order, and a wave draws on its own parts, arm by arm. Without,
    their order means nothing, and every wave draws on all.
    """

    def __init__(self, spec: Spec, rows: Rows, parts: Shares | None = None) -> None:
        self._spec, self._values, self._in_order = spec, rows.values, parts is not None
        arms = range(len(spec.arms))
        self._members = [np.flatnonzero(reported_values.members(spec, rows, arm)) for arm in arms]
        ends = edges_of(parts or (), len(rows.arms))
        self._starts = [np.searchsorted(members, ends) for members in self._members]
        self.sizes = tuple(map(len, self._members))
        self._everyone = np.bincount(rows.arms, minlength=len(arms))

    def with_outcome(self, arm: int) -> float:
        """The share of the arm's rows that has every value that a device needs."""
        return float(self.sizes[arm] / self._everyone[arm])

    def arrivals(self, sizes: Sizes, parts: Shares) -> list[Sizes]:
        """How many of each arm arrive in each part: as in the file, if its order counts."""
        if not self._in_order:
            return super().arrivals(sizes, parts)
        by_arm = (
            np.diff(starts * size // starts[-1]).tolist()
            for starts, size in zip(self._starts, sizes, strict=True)
        )
        return list(zip(*by_arm, strict=True))

    def so_far(
        self, block: Block, cell: int, arm: int, waves: Sequence[PlannedWave], weights: Floats
    ) -> Iterator[WeightedPeople]:
        """The arm's rows up to each look, each weighted as its wave is."""
        groups = [self._rows(arm, wave) for wave in waves]
        rows, lengths = np.concatenate(groups), np.array([len(group) for group in groups])
        each = np.repeat(weights / lengths, lengths)
        if block.segment:
            each *= self._values[block.segment.name][rows] == cell
        values = {v.key: self._values[v.key][rows] for v in block.metric.variables}
        for end in np.cumsum(lengths):
            yield WeightedPeople({key: x[:end] for key, x in values.items()}, each[:end])

    def samplers(self, arm: int, waves: Sequence[PlannedWave]) -> list[Sampler]:
        """For each wave, a sampler that draws its rows with replacement."""
        cuped = [b for b in blocks(self._spec) if b.metric.covariate and not b.segment]
        shifts = [self._evening(block.metric, waves)[:, arm] for block in cuped]
        return [
            replace(
                _Pool.of(
                    self._spec, {k: v[self._rows(arm, wave)] for k, v in self._values.items()}
                ),
                shifts=[(b.start, s[number]) for b, s in zip(cuped, shifts, strict=True)],
            ).sample
            for number, wave in enumerate(waves)
        ]

    def imbalanced(self) -> Iterator[str]:
        """The metrics whose covariate differs between the arms by more than chance explains."""
        for metric in self._spec.metrics:
            if metric.covariate:
                arms = [
                    reported_values.reported(metric.covariate, self._values)[m]
                    for m in self._members
                ]
                pooled = np.concatenate(arms)
                errors = pooled.std() * np.sqrt(1 / np.array(self.sizes) - 1 / len(pooled))
                gaps = np.abs([arm.mean() - pooled.mean() for arm in arms])
                if (gaps > _CHANCE_IMBALANCE * errors + 1e-12 * abs(pooled.mean())).any():
                    yield metric.name

    def _rows(self, arm: int, wave: PlannedWave) -> Indices:
        members, starts = self._members[arm], self._starts[arm]
        return (
            members[starts[wave.parts.start] : starts[wave.parts.stop]]
            if self._in_order
            else members
        )

    def _evening(self, metric: Metric, waves: Sequence[PlannedWave]) -> Floats:
        """For each wave and arm, the shift that gives the covariate one mean in all of its arms.

        CUPED rests on that equality, which random assignment gives to populations. A file's arms
        miss it by chance, and resampling would turn their miss into a bias of every repeat.
        """
        covariate, arms = metric.variables[1], range(len(self.sizes))
        v = to_unit(reported_values.reported(covariate, self._values), covariate.bounds)
        means = np.array([[v[self._rows(arm, wave)].mean() for arm in arms] for wave in waves])
        counted = np.array([wave.counted for wave in waves])
        shifts: Floats = np.average(means, axis=1, weights=counted)[:, None] - means
        return shifts


@dataclass(frozen=True)
class _Pool:
    """Rows, as the few kinds that encode alike. Most of a kind's channels are −1."""

    counts: Indices  # of each kind's rows
    features: sparse.csr_array  # a column a kind: each channel's 1 + u, then each one's 1 − u²
    shifts: Sequence[tuple[int, float]] = ()  # a CUPED block's start, and its covariate's shift

    @classmethod
    def of(cls, spec: Spec, values: dict[str, Floats]) -> "_Pool":
        mixer = np.random.default_rng(0)
        fingerprint = sum(mixer.random() * (1 + u) for u in encode_many(spec, values))
        _, first, counts = np.unique(fingerprint, return_index=True, return_counts=True)
        kinds = {key: column[first] for key, column in values.items()}
        raised = sparse.vstack([sparse.csr_array([1 + u]) for u in encode_many(spec, kinds)])
        return cls(counts, sparse.vstack([raised, 2 * raised - raised * raised], format="csr"))

    def sample(self, n: int, repeats: int, rng: np.random.Generator) -> Sample:
        kinds = len(self.counts)
        rows, means = max(1, AT_ONCE // kinds), []
        for first in range(0, repeats, rows):
            size = min(rows, repeats - first)
            if n >= _MULTINOMIAL_GAIN * kinds:
                drawn = rng.multinomial(n, self.counts / self.counts.sum(), size).T
            else:
                drawn = self._one_by_one(n, size, rng)
            means.append(self.features @ drawn / n)
        raised, lacking = np.hsplit(np.hstack(means).T, 2)
        mean = raised - 1
        for start, shift in self.shifts:
            x, _, y, yy, xy = mean[:, start : start + 5].T
            xy += shift * x
            yy += 4 * shift * y + 2 * shift**2
            y += shift
        return Sample(n, mean, 1 - lacking)

    def _one_by_one(self, n: int, repeats: int, rng: np.random.Generator) -> Indices:
        kinds = len(self.counts)
        owners = np.repeat(np.arange(kinds), self.counts)
        picks = owners[rng.integers(len(owners), size=(repeats, n))] * repeats
        places = picks + np.arange(repeats)[:, None]
        return np.bincount(places.ravel(), minlength=kinds * repeats).reshape(kinds, repeats)
