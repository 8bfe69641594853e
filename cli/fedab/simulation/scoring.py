"""Intervals and verdicts against the truth, batch by batch, and the records that they end as."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import astuple, dataclass
from operator import add
from typing import Any

import numpy as np

from fedab.simulation.baselines import SampleQuantiles
from fedab.simulation.records import (
    Baselines,
    Performance,
    SimulatedEffect,
    SimulatedGuardrail,
    SimulatedLift,
    SimulatedSegment,
    SimulatedSegmentTest,
    SimulatedVerdict,
)
from fedab.simulation.sate import Counterfactuals
from fedab.simulation.trial import Trial, cells
from fedab_common.encoding import Block, Histogram
from fedab_common.encoding.block import Floats
from fedab_common.errors import InvalidInput
from fedab_common.result import Finding
from fedab_common.spec import Segment
from fedab_server.statistics import Arms, Interval, Judgement, attrition_differs, segments_differ


@dataclass(frozen=True)
class Scores:
    """Counts of repeats, and sums over them, so that batches add up."""

    repeats: int = 0
    given: int = 0  # an interval at some look
    missed: int = 0  # at some look
    stopped: int = 0  # some look left out 0
    known: int = 0  # an interval at the last look, as for all below
    clear: int = 0  # it left out 0
    width: float = 0.0
    estimate: float = 0.0

    def __add__(self, other: "Scores") -> "Scores":
        return Scores(*map(add, astuple(self), astuple(other)))

    @property
    def performance(self) -> Performance:
        """The shares and means that these counts come to."""
        return Performance(
            coverage=1 - self.missed / self.given if self.given else None,
            mean_width=self.width / self.known if self.known else None,
            mean_estimate=self.estimate / self.known if self.known else None,
            power=self.clear / self.repeats,
            power_any_look=self.stopped / self.repeats,
            withheld=1 - self.known / self.repeats,
        )


def score(interval: Interval, truth: Floats | float, slack: float = 0.0) -> Scores:
    """Counts how intervals did against the truth. Rows are looks.

    `slack` forgives rounding, which is the only error of a constant outcome.
    """
    estimate, lower, upper, known = map(np.atleast_2d, np.broadcast_arrays(*interval))
    missed = known & ~((lower - slack <= truth) & (truth <= upper + slack))
    clear = known & ((lower > slack) | (upper < -slack))
    last = known[-1]
    return Scores(
        repeats=len(last),
        given=int(known.any(axis=0).sum()),
        missed=int(missed.any(axis=0).sum()),
        stopped=int(clear.any(axis=0).sum()),
        known=int(last.sum()),
        clear=int(clear[-1].sum()),
        width=float((upper[-1, last] - lower[-1, last]).sum()),
        estimate=float(estimate[-1, last].sum()),
    )


class OfMetric:
    """The scores of one arm against the control on one metric, among all devices."""

    def __init__(self, trial: Trial, block: Block, arm: int) -> None:
        self._trial, self._block, self._arm = trial, block, arm
        self._levels, self._key = (
            trial.levels(block, 0, arm, trial.by_size(arm)),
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
        self,
        seen: Mapping[str, Arms],
        judgement: Judgement,
        own: Counterfactuals | None,
        rng: np.random.Generator,
    ) -> None:
        """Scores a batch of repeats, as each method has `seen` them. `own` is given for SATE."""
        block, name, levels = self._block, self._key[1], {}
        compared = {method: arms.compared[self._key] for method, arms in seen.items()}
        if self._plain:
            compared["non_private"] = self._plain.compare(seen["non_private"], rng)
        slack = 1e-13 * max(map(abs, block.metric.bounds))
        for method, found in compared.items():
            # Each method weights the waves by its own noise, and so has its own truth.
            weights = seen[method].weights(name)[:, 0]
            levels[method] = self._trial.levels(block, 0, self._arm, weights)
            self._levels = levels[method] if method == "fedab" else self._levels
            if own and own.cover(block):
                levels[method] = [own.level(block, side, weights) for side in (0, self._arm)]
            control, treated = levels[method]
            self._tallies[method] += score(found.effect(), treated - control, slack)
        ours, (control, treated) = compared["fedab"], levels["fedab"]
        self._tallies["lift"] += score(ours.lift(), lift(control, treated))
        self._events["warned"] += int(ours.approximate[-1].sum())
        if block.metric.has_guardrail:
            for state in (Finding.HELD, Finding.BROKEN):
                flags = judgement.findings[self._key[1]].has(block.metric.name, state)
                self._events[state] += int(flags.any(axis=0).sum())

    def record(self) -> SimulatedEffect:
        """The figures over all batches."""
        metric, (base, level) = self._block.metric, (x[-1] for x in self._levels)
        shares = {event: n / self._tallies["fedab"].repeats for event, n in self._events.items()}
        scores = {method: tally.performance for method, tally in self._tallies.items()}
        relative, warned = dict(scores.pop("lift")), shares.pop("warned")
        guardrail = None
        if metric.has_guardrail:
            guardrail = SimulatedGuardrail(
                tolerated=abs(metric.guardrail_effect(base[0])),
                relative=metric.relative_guardrail,
                **shares,
            )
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
            guardrail=guardrail,
        )


class OfSegments:
    """The scores of one arm against the control, within each value of one segmentation."""

    def __init__(self, trial: Trial, block: Block, segment: Segment, arm: int) -> None:
        self._trial, self._block, self._segment, self._arm = trial, block, segment, arm
        self._truths: list[Floats] = []
        self._tallies = [Scores() for _ in cells(block)]
        self._rejections = 0
        self._names: dict[str, Any] = {"segment": segment.name, "metric": block.metric.name}
        self._names["arm"] = trial.spec.arms[arm]

    def add(self, seen: Arms) -> None:
        """Scores a batch of repeats."""
        spec, block = self._trial.spec, self._block
        compared = seen.compare_cells(block, spec.arms[self._arm])
        weights = seen.weights(spec.arms[self._arm])
        levels = (self._trial.levels(block, cell, self._arm, weights) for cell in cells(block))
        self._truths = [treated - control for control, treated in levels]
        for cell, effect in enumerate(compared.effect().split(len(self._truths))):
            self._tallies[cell] += score(effect, self._truths[cell])
        rejects = segments_differ(compared) <= 1 - spec.analysis.confidence
        self._rejections += int(rejects.any(axis=0).sum())

    def records(self) -> Iterator[SimulatedSegment]:
        """Each value's figures over all batches."""
        for label, truths, tally in zip(
            self._segment.labels, self._truths, self._tallies, strict=True
        ):
            truth = None if math.isnan(truths[-1, 0]) else truths[-1, 0]
            yield SimulatedSegment(
                **dict(tally.performance), **self._names, value=label, truth=truth
            )

    def test(self) -> SimulatedSegmentTest:
        """How often the effects were found to differ between the values."""
        return SimulatedSegmentTest(
            **self._names, power=self._rejections / self._tallies[0].repeats
        )


class OfVerdicts:
    """Each treatment arm's verdict once the last wave is in."""

    def __init__(self) -> None:
        self._shipped: Counter[str] = Counter()
        self._harmful: Counter[str] = Counter()

    def add(self, judgement: Judgement, due: Sequence[Floats]) -> None:
        """Counts the verdicts in a batch of repeats."""
        arms = judgement.arms
        for arm, found in judgement.findings.items():
            trusted = np.ones(1, np.bool_)
            if arms.analysis.missing_at_random or not arms.spec.mode.among_peers:
                counted = [np.sum(arms.waves[name].n) for name in (arms.control, arm)]
                total = [due[side].sum(axis=0) for side in (0, arms.spec.arms.index(arm))]
                trusted = ~attrition_differs(counted, total, len(due[0]))
            self._shipped[arm] += int((found.shipped[-1] & trusted).sum())
            self._harmful[arm] += int((found.harmful[-1] & trusted).sum())

    def records(self, repeats: int) -> Iterator[SimulatedVerdict]:
        """Each arm's share of each verdict."""
        for arm, shipped in self._shipped.items():
            yield SimulatedVerdict(
                arm=arm, ship=shipped / repeats, do_not_ship=self._harmful[arm] / repeats
            )


def lift(control: Floats, treated: Floats) -> Floats:
    """The difference as a fraction of the control's level; NaN where that is 0."""
    relative: Floats = (treated - control) / np.where(control == 0, np.nan, np.abs(control))
    return relative
