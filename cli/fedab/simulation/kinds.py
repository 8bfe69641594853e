"""Synthetic devices as a few kinds, so that a large arm's sums are drawn whole.

A column is cut at every bound, threshold and bucket edge, and at many quantiles between. Each piece
stands at its own mean. So every mean, share and histogram is exact, as is all of a discrete law,
and a continuous law loses only the spread inside its pieces.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np

from fedab.planning.reported_values import reported
from fedab.simulation.population import Sample
from fedab_common.encoding import Block, Histogram, blocks, layout
from fedab_common.encoding.block import Floats
from fedab_common.spec import Indicator, Spec
from fedab_fleet.distributions import Distribution
from fedab_fleet.synthetic import Synthetic

_TAIL = 2.0 ** -np.arange(7, 24, 0.5)
_RANKS = (*_TAIL, *(np.arange(1, 64) / 64), *(1 - _TAIL))
_NEGLIGIBLE = 1e-11  # a share of the devices

Law = tuple[Floats, Floats]  # values, and their chances


class Kinds:
    """One arm's kinds of device. Within a segment, blocks with no common column are independent."""

    def __init__(
        self, spec: Spec, source: Synthetic, skipped: Mapping[str, float], arm: int
    ) -> None:
        self._spec, self._keys = spec, source.keys
        self._laws = {c: _pieces(laws[arm], _cuts(spec, c)) for c, laws in source.columns.items()}
        self._labels: dict[str, Law] = {
            name: (np.arange(len(x), dtype=np.float64), np.array(x))
            for name, x in source.segments.items()
        }
        self._absences = {
            name: (np.array([0, np.nan]), np.array([1 - x, x])) for name, x in skipped.items()
        }
        self._groups: list[list[Block]] = []
        for block in blocks(spec):
            joined = [group for group in self._groups if _columns(group) & _columns([block])]
            self._groups = [group for group in self._groups if group not in joined]
            self._groups.append([block, *(other for group in joined for other in group)])

    def __len__(self) -> int:
        """How many counts a repeat takes."""
        return _size(self._labels) * sum(_size(self._laws_of(group)) for group in self._groups)

    def sample(self, n: int, repeats: int, rng: np.random.Generator) -> Sample:
        """Draws how many of n devices are of each kind, and keeps their channels' means."""
        totals = np.zeros((2, repeats, len(layout(self._spec))))
        labels, shares = _combined(self._labels)
        for place, members in enumerate(rng.multinomial(n, shares, repeats).T):
            for group in self._groups:
                drawn, chances = _combined(self._laws_of(group))
                values = {key: drawn[name] for key, name in self._keys.items() if name in drawn}
                counts = rng.multinomial(members, chances)
                for block in group:
                    columns = [reported(variable, values) for variable in block.variables]
                    columns[0] = columns[0] + drawn.get(f"\t{block.metric.name}", 0.0)
                    label = labels[block.segment.name][place] if block.segment else np.nan
                    channels = np.column_stack(
                        [*block.carry(columns, np.full_like(chances, label))]
                    )
                    totals[..., block.place] += counts @ channels, counts @ channels**2
        return Sample(n, totals[0] / n, totals[1] / n)

    def _laws_of(self, group: Sequence[Block]) -> dict[str, Law]:
        """By column; and by a tab and a metric's name, NaN where it is skipped and 0 where not."""
        skipping = sorted({block.metric.name for block in group} & self._absences.keys())
        return {column: self._laws[column] for column in sorted(_columns(group))} | {
            f"\t{name}": self._absences[name] for name in skipping
        }


def _columns(group: Sequence[Block]) -> set[str]:
    return {variable.series for block in group for variable in block.variables}


def _size(laws: Mapping[str, Law]) -> int:
    return math.prod(len(values) for values, _ in laws.values())


def _combined(laws: Mapping[str, Law]) -> tuple[dict[str, Floats], Floats]:
    """Every combination of independent laws' values, and its chance."""
    values = np.meshgrid(*(law[0] for law in laws.values()))
    chances = np.prod(np.meshgrid(*(law[1] for law in laws.values())), axis=0).ravel()
    return dict(zip(laws, map(np.ravel, values), strict=True)), chances / chances.sum()


def _cuts(spec: Spec, column: str) -> set[float]:
    """The values at which what a device reports for this column changes its form."""
    cuts: set[float] = set()
    for block in blocks(spec):
        for variable in (each for each in block.variables if each.series == column):
            cuts.update([variable.above] if isinstance(variable, Indicator) else variable.bounds)
            cuts.update(block.edges if isinstance(block, Histogram) else ())
    return cuts


def _pieces(law: Distribution, cuts: set[float]) -> Law:
    low, high = min(cuts), max(cuts)
    ends = sorted(cuts | {x for x in map(law.quantile, _RANKS) if low < x < high})
    above = np.array([law.share_above(end) for end in ends])
    values = [low]
    for (start, end), (before, after) in zip(pairwise(ends), pairwise(above), strict=True):
        total = law.clipped_mean(start, end) - start * (1 - before) - end * after
        mean = total / max(before - after, _NEGLIGIBLE)
        # A piece holds its upper end, where a discrete law's value must land exactly.
        values.append(
            end if mean > end - 1e-6 * (end - start) else max(mean, math.nextafter(start, end))
        )
    chances = -np.diff([1, *above, 0])
    kept = chances > _NEGLIGIBLE
    return np.array([*values, math.nextafter(high, math.inf)])[kept], chances[kept]
