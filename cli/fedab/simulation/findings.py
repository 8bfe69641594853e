"""The tallies of each metric and segmentation, batch by batch, and the records they end as."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from fedab.simulation.baselines import SampleQuantiles
from fedab.simulation.records import (
    Baselines,
    SimulatedEffect,
    SimulatedGuardrail,
    SimulatedLift,
    SimulatedSegment,
    SimulatedSegmentTest,
    SimulatedVerdict,
)
from fedab.simulation.sate import Counterfactuals
from fedab.simulation.scoring import Scores, score
from fedab.simulation.trial import Trial, cells
from fedab_common.encoding import Block, Histogram
from fedab_common.encoding.block import Floats
from fedab_common.errors import InvalidInput
from fedab_common.spec import Segment
from fedab_server.statistics import decisions, membership, segments
from fedab_server.statistics.arms import Arms
from fedab_server.statistics.comparison import Comparison


class OfMetric:
    """One arm against the control, among all devices."""

    def __init__(self, trial: Trial, block: Block, arm: int) -> None:
        self._trial, self._block, self._arm = trial, block, arm
        self._levels, self.key = (
            trial.levels(block, 0, arm),
            (block.metric.name, trial.spec.arms[arm]),
        )
        self._tallies: defaultdict[str, Scores] = defaultdict(Scores)
        self._events: Counter[str] = Counter()
        for side, level in zip((0, arm), self._levels, strict=True):
            if np.isnan(level[-1, 0]):
                what = "denominator is 0" if block.metric.denominator else "value is missing"
                raise InvalidInput(
                    f"The metric {block.metric.name!r} has no value in arm "
                    f"{trial.spec.arms[side]!r}: its {what} in every row. Check its column."
                )
        self._plain = SampleQuantiles(trial, block, arm) if isinstance(block, Histogram) else None

    def add(
        self, seen: Mapping[str, Arms], own: Counterfactuals | None, rng: np.random.Generator
    ) -> Comparison:
        """`seen` goes by method, and fedab's comparison is returned. `own` is given for SATE."""
        block, (control, treated) = self._block, self._levels
        if own and own.cover(block):
            control, treated = (
                own.level(block, side, self._trial.weights(self._arm)) for side in (0, self._arm)
            )
        compared = {method: arms.compare(block, self.key[1]) for method, arms in seen.items()}
        if self._plain:
            compared["non_private"] = self._plain.compare(seen["non_private"], rng)
        slack = 1e-13 * max(map(abs, block.metric.bounds))
        for method, found in compared.items():
            self._tallies[method] += score(found.effect(), treated - control, slack)
        ours = compared["fedab"]
        self._tallies["lift"] += score(ours.lift(), lift(control, treated))
        self._events["warned"] += int(ours.approximate[-1].sum())
        if block.metric.guardrail:
            for state, flags in zip(("held", "broken"), decisions.guardrail(ours), strict=True):
                self._events[state] += int(flags.any(axis=0).sum())
        return ours

    def record(self) -> SimulatedEffect:
        metric, (base, level) = self._block.metric, (x[-1] for x in self._levels)
        shares = {event: n / self._tallies["fedab"].repeats for event, n in self._events.items()}
        scores = {method: tally.performance for method, tally in self._tallies.items()}
        relative, warned = dict(scores.pop("lift")), shares.pop("warned")
        tolerated = metric.guardrail
        return SimulatedEffect(
            **dict(scores.pop("fedab")),
            metric=metric.name,
            arm=self._trial.spec.arms[self._arm],
            kind=metric.kind.name,
            bounds=metric.bounds,
            truth=(level - base)[0],
            warned=warned,
            lift=SimulatedLift(truth=lift(base, level)[0], **relative) if base[0] else None,
            baselines=Baselines(**scores),
            guardrail=SimulatedGuardrail(tolerated=tolerated, **shares) if tolerated else None,
        )


class OfSegments:
    """One arm against the control, within each value of one segmentation."""

    def __init__(self, trial: Trial, block: Block, segment: Segment, arm: int) -> None:
        self._trial, self._block, self._segment, self._arm = trial, block, segment, arm
        self._truths = [np.diff(trial.levels(block, cell, arm), axis=0)[0] for cell in cells(block)]
        self._tallies = [Scores() for _ in self._truths]
        self._rejections = 0
        self._names: dict[str, Any] = {"segment": segment.name, "metric": block.metric.name}
        self._names["arm"] = trial.spec.arms[arm]

    def add(self, seen: Arms) -> None:
        spec, block = self._trial.spec, self._block
        compared = [seen.compare(block, spec.arms[self._arm], cell) for cell in cells(block)]
        for cell, found in enumerate(compared):
            self._tallies[cell] += score(found.effect(), self._truths[cell])
        rejects = segments.differs(compared) <= 1 - spec.analysis.confidence
        self._rejections += int(rejects.any(axis=0).sum())

    def records(self) -> Iterator[SimulatedSegment]:
        for label, truths, tally in zip(
            self._segment.labels, self._truths, self._tallies, strict=True
        ):
            truth = None if math.isnan(truths[-1, 0]) else truths[-1, 0]
            yield SimulatedSegment(
                **dict(tally.performance), **self._names, value=label, truth=truth
            )

    def test(self) -> SimulatedSegmentTest:
        return SimulatedSegmentTest(
            **self._names, power=self._rejections / self._tallies[0].repeats
        )


class OfVerdicts:
    """Each treatment arm's verdict once the last wave is in."""

    def __init__(self) -> None:
        self._shipped: Counter[str] = Counter()
        self._harmful: Counter[str] = Counter()

    def add(self, seen: Arms, compared: decisions.Compared) -> None:
        unlike = {key: shares.differ[-1] for key, shares in membership.with_value(seen).items()}
        for arm, found in decisions.judge(seen.spec, compared, unlike).items():
            self._shipped[arm] += int(found.shipped[-1].sum())
            self._harmful[arm] += int(found.harmful[-1].sum())

    def records(self, repeats: int) -> Iterator[SimulatedVerdict]:
        for arm, shipped in self._shipped.items():
            yield SimulatedVerdict(
                arm=arm, ship=shipped / repeats, do_not_ship=self._harmful[arm] / repeats
            )


def lift(control: Floats, treated: Floats) -> Floats:
    relative: Floats = (treated - control) / np.where(control == 0, np.nan, np.abs(control))
    return relative
