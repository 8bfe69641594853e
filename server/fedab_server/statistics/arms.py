"""All arms' waves, and the comparison of each treatment arm with the control within them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fedab_common.encoding import Block, Histogram, blocks
from fedab_common.spec import Analysis, Spec
from fedab_server.statistics.asymptotic import Asymptotic
from fedab_server.statistics.channels import (
    Channels,
    Floats,
    Weight,
    noise_discounts,
    pool,
    wave_weights,
)
from fedab_server.statistics.comparison import Comparison, Key, Pair, Setting
from fedab_server.statistics.finite import FiniteSample
from fedab_server.statistics.missing import Bounded, bounded
from fedab_server.statistics.moments import moments_of
from fedab_server.statistics.quantiles import Buckets, Quantiles

_RAMP = 4.0  # standard errors by which a wave's split differs from that before, if it has changed


def compare(block: Block, pair: Pair, cell: int = 0) -> Comparison:
    """The comparison that the analysis asks for; in a segment's block, for one of its values."""
    control, treated, setting = pair
    finite = setting.analysis.interval == "finite-sample"
    if isinstance(block, Histogram):
        buckets = Buckets(block, control, finite), Buckets(block, treated, finite)
        return Quantiles(block.metric, *buckets, setting)
    metric = block.metric.without_covariate() if block.segment else block.metric
    kind = FiniteSample if finite else Asymptotic
    return kind(metric, moments_of(block, control, cell), moments_of(block, treated, cell), setting)


@dataclass(frozen=True, eq=False)
class Arms:
    """Every arm's waves, from which any comparison follows at every look.

    Both arms of a comparison give a wave the same weight. So a baseline that drifts from wave to
    wave cancels, however the split changes between them.
    """

    spec: Spec
    analysis: Analysis
    stacked: Sequence[Channels | None]  # each arm's waves; None if nobody is counted in it
    final: bool  # the last look is the end that was planned
    # Among peers, each arm's devices that first had their chance in each wave, by wave and repeat.
    due: Sequence[Floats] | None = None
    since: int = 0  # the waves before this place get no weight
    base: int = 0  # the place of the arm with which the others are compared

    @property
    def control(self) -> str:
        """The name of the arm with which the others are compared."""
        return self.spec.arms[self.base]

    @cached_property
    def waves(self) -> dict[str, Channels]:
        """The stacked waves of each arm in which somebody is counted."""
        return {name: own for name, own in zip(self.spec.arms, self.stacked, strict=True) if own}

    @cached_property
    def treated(self) -> list[str]:
        """The arms that have the devices to be compared with the control."""
        enough = [name for name, own in self.waves.items() if np.sum(own.n) > 1]
        return [name for name in enough if name != self.control] if self.control in enough else []

    @cached_property
    def metrics(self) -> dict[str, Block]:
        """Each metric's own block, by name."""
        return {block.metric.name: block for block in blocks(self.spec) if not block.segment}

    @cached_property
    def compared(self) -> dict[Key, Comparison]:
        """By metric and treatment arm, among all devices."""
        own = self.metrics.items()
        return {(name, a): self.compare(block, a) for name, block in own for a in self.treated}

    def compare(self, block: Block, arm: str, cell: int = 0) -> Comparison:
        """One arm against the control, as of each look."""
        return compare(block, self.pair(arm, self.analysis), cell)

    def compare_cells(self, block: Block, arm: str) -> Comparison:
        """One arm against the control in all of a segment's values, which lie side by side."""
        assert block.segment
        *sides, setting = self.pair(arm, self.analysis)
        control, treated = (side.side_by_side(block) for side in sides)
        setting = replace(setting, cells=len(block.segment.labels))
        return compare(replace(block, start=0), (control, treated, setting))

    def compare_each_wave(self, block: Block, arm: str) -> Comparison:
        """One arm against the control, in each wave by itself."""
        setting = Setting(self.analysis, np.maximum(self._everyone, 1))
        return compare(block, (self.waves[self.control], self.waves[arm], setting))

    def compare_latest(self, block: Block, arm: str) -> Comparison:
        """One arm against the control: in the last wave, in the last two together, and so on."""
        backwards = [own and own.backwards() for own in self.stacked]
        single = self.spec.model_copy(update={"waves": None})
        return Arms(single, self.analysis, backwards, False, base=self.base).compare(block, arm)

    def weights(self, arm: str) -> Floats:
        """What each wave counts for, where this arm is compared with the control."""
        return self._from_since(wave_weights(self.spec, self.waves[self.control], self.waves[arm]))

    def pair(self, arm: str, analysis: Analysis) -> Pair:
        """The control's and this arm's channels as of each look, with their setting."""
        if (arm, analysis) not in self._pairs:
            weights = self.weights(arm)
            self._pairs[arm, analysis] = self._pooled(arm, analysis, (weights, weights))
        return self._pairs[arm, analysis]

    def bounded(self, metric: str, arm: str) -> Bounded | None:
        """The comparison with the missing at each bound; None if nobody can be missing from it."""
        block = self.metrics[metric]
        if not (block.metric.skips or self.has_uncounted(arm)):
            return None
        # Two treatments may each lose other people, though each only loses some of the control's.
        return bounded(block, *self.among_due(arm, self.analysis), monotone=not self.base)

    def has_uncounted(self, arm: str) -> bool:
        """Whether any wave counted other devices of this arm or the control than were due."""
        return any(np.any(a != b) for a, b in zip(self._due(arm), self._sizes(arm), strict=True))

    def among_due(self, arm: str, analysis: Analysis) -> tuple[Pair, tuple[Weight, Weight]]:
        """Like `pair`, with each arm's share of the due that is counted, as of each look.

        The weights follow the split among those who were due, which the treatment cannot move.
        """
        if not self.has_uncounted(arm):
            return self.pair(arm, analysis), (1.0, 1.0)
        if (arm, analysis) not in self._pairs_among_due:
            self._pairs_among_due[arm, analysis] = self._pooled_among_due(arm, analysis)
        return self._pairs_among_due[arm, analysis]

    def _pooled_among_due(self, arm: str, analysis: Analysis) -> tuple[Pair, tuple[Weight, Weight]]:
        sizes, due = self._sizes(arm), self._due(arm)
        split = _steady_splits(*(own.mean(axis=-1) for own in due))[:, None]
        worth = noise_discounts(self.spec, self.waves[self.control], self.waves[arm])
        each = self._from_since(worth * split), self._from_since(worth * (1 - split))
        control, treated = (
            (x * n).cumsum(axis=0) / ((x * owed).cumsum(axis=0) + 1e-100) + 1e-100
            for x, n, owed in zip(each, sizes, due, strict=True)
        )
        weights = [x * n for x, n in zip(each, sizes, strict=True)]
        return self._pooled(arm, analysis, weights), (control, treated)

    def _pooled(self, arm: str, analysis: Analysis, weights: Sequence[Floats]) -> Pair:
        finite = analysis.interval == "finite-sample"
        control, treated = (
            pool(self.waves[name], own, by_heaviest=finite)
            for name, own in zip((self.control, arm), weights, strict=True)
        )
        planned = self.spec.waves.devices if self.spec.waves else 0
        so_far = [own.cumsum(axis=0) for own in weights]
        each = so_far[0] / np.maximum(control.n, 1), so_far[1] / np.maximum(treated.n, 1)
        everyone = self._everyone.cumsum(axis=0)
        # A geometric mean, whose growth from look to look is the same for any constant split.
        weight = np.sqrt(so_far[0] * so_far[1])
        return control, treated, Setting(analysis, everyone, planned, self.final, weight, each)

    def _sizes(self, arm: str) -> list[Floats]:
        return [np.asarray(self.waves[name].n) for name in (self.control, arm)]

    def _due(self, arm: str) -> list[Floats]:
        if self.due is None:
            return self._sizes(arm)
        return [self.due[self.spec.arms.index(name)] for name in (self.control, arm)]

    def _from_since(self, weights: Floats) -> Floats:
        return np.where(np.arange(len(weights))[:, None] < self.since, 0.0, weights)

    @cached_property
    def _everyone(self) -> Floats:
        everyone: Floats = np.array([own.n for own in self.waves.values()]).sum(axis=0)
        return everyone

    @cached_property
    def _pairs(self) -> dict[tuple[str, Analysis], Pair]:
        return {}

    @cached_property
    def _pairs_among_due(self) -> dict[tuple[str, Analysis], tuple[Pair, tuple[Weight, Weight]]]:
        return {}


def _steady_splits(control: Floats, treated: Floats) -> Floats:
    """For each wave, the treatment's share of the due in the run of waves that has its split.

    A device that returns within such a run then has the weight of the gap that it left.
    """
    splits: list[float] = []
    run, before, treated_before = 0, 0.0, 0.0  # the present run's waves, and their due
    for own, size in zip(treated.tolist(), (control + treated).tolist(), strict=True):
        if before and size:
            split = treated_before / max(before, 1)
            pooled = (treated_before + own) / (before + size)
            error = math.sqrt(max(pooled * (1 - pooled), 0) * (1 / before + 1 / size))
            if abs(own / size - split) > _RAMP * error:
                splits += [split] * run
                run, before, treated_before = 0, 0.0, 0.0
        run, before, treated_before = run + 1, before + size, treated_before + own
    return np.array(splits + [treated_before / max(before, 1)] * run)
