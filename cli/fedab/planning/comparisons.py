"""What to expect of each comparison: beside no privacy, fewer waves or fewer segments."""

from collections.abc import Iterator, Mapping
from functools import cache

from fedab.planning import search
from fedab.planning.assumptions import Assumptions
from fedab.planning.design import Design
from fedab.planning.forecast import Forecast, errors, forecast
from fedab.planning.question import Question
from fedab.planning.records import (
    Assumed,
    Outlook,
    PlannedGuardrail,
    Precision,
    SegmentOutlook,
    WaveCost,
)
from fedab.planning.schedule import Sizes
from fedab_common import limits
from fedab_common.encoding import blocks
from fedab_common.errors import InvalidInput

_BUCKETS = (
    " A quantile is known only to its bucket, by default up to a tenth of its value. Give it "
    "narrower `buckets`, or measure the share `above` a threshold in its place."
)


class Comparisons:
    """Forecasts every comparison of one design, for given effects and a wanted power."""

    def __init__(
        self, design: Design, assumed: Assumptions, effects: Mapping[str, float], power: float
    ) -> None:
        self._design, self._assumed, self._effects, self._power = design, assumed, effects, power
        self._spec, self._treated = design.spec, range(1, len(design.spec.arms))
        self._totals = cache(Design.totals)
        self._for_effect, self._for_guardrail = cache(self._detecting), cache(self._holding)

    def enough(self, for_verdict: Sizes | None) -> Sizes | None:
        """The arm sizes that are enough for every effect and guardrail; None if there is none.

        `for_verdict` stands in for the needs of the metrics on which the verdict rests.
        """
        alone = [m for m in self._spec.metrics if not (for_verdict and m.goal)]
        needs = [
            (f"detects that effect on {name!r}", self._for_effect(self._design, name, arm))
            for name in (m.name for m in alone if m.name in self._effects)
            for arm in self._treated
        ] + [
            (f"shows that the guardrail of {m.name!r} holds", self._for_guardrail(m.name, arm))
            for m in alone
            for arm in self._treated
            if m.has_guardrail
        ]
        for aim, need in needs:
            if need is None:
                raise InvalidInput(
                    f"No experiment of up to {limits.MAX_DEVICES:,} devices {aim}. "
                    "Ask for a larger effect or guardrail or less power, or narrow the bounds."
                    + (_BUCKETS if any(m.quantile for m in self._spec.metrics) else "")
                )
        return max(filter(None, (for_verdict, *(need for _, need in needs))), default=None)

    def of_metrics(self, sizes: Sizes) -> Iterator[Outlook]:
        """What to expect of each metric and treatment arm at these sizes."""
        for name in self._assumed.outcomes:
            yield from (self._outlook(sizes, name, arm) for arm in self._treated)

    def of_segments(self, sizes: Sizes) -> Iterator[SegmentOutlook]:
        """What to expect within each segment at these sizes."""
        spec, totals = self._spec, self._totals(self._design, sizes)
        for block, arm in ((block, arm) for block in blocks(spec) for arm in self._treated):
            if not (segment := block.segment):
                continue
            outcome = self._assumed.outcomes[block.metric.name]
            shares = self._assumed.shares[segment.name, block.metric.name]
            for value, share in zip(segment.labels, shares, strict=True):
                expected = forecast(spec, outcome, totals, arm, segment, share)
                yield SegmentOutlook(
                    segment=segment.name,
                    value=value,
                    metric=block.metric.name,
                    arm=spec.arms[arm],
                    share=share,
                    margin=expected.margin(),
                    detectable=expected.detectable(self._power),
                )

    def assumptions(self) -> Iterator[Assumed]:
        """The control's outcome on each metric, as the forecasts take it to be."""
        for name, outcome in self._assumed.outcomes.items():
            column, points = outcome.columns[0], outcome.points
            adjusts = outcome.metric.covariate and self._spec.analysis.interval != "finite-sample"
            yield Assumed(
                metric=name,
                mean=column.mean,
                sd=column.sd if points is None else points.std(),
                quantile=None if points is None else outcome.level,
                skipped=outcome.skipped,
                correlation=outcome.correlation if len(outcome.columns) > 1 else None,
                cuped_pays_from=search.for_cuped(self._design, outcome) if adjusts else None,
            )

    def _outlook(self, sizes: Sizes, name: str, arm: int) -> Outlook:
        design, metric = self._design, self._assumed.outcomes[name].metric
        effect = self._effects.get(name)

        def under(design: Design) -> Forecast:
            totals = self._totals(design, sizes)
            return forecast(design.spec, self._assumed.outcomes[name], totals, arm)

        def precision(design: Design) -> Precision:
            expected = under(design)
            return Precision(
                margin=expected.margin(),
                detectable=expected.detectable(self._power),
                power=None if effect is None else expected.power(effect),
                devices_needed=None if effect is None else self._for_effect(design, name, arm),
            )

        waves = guardrail = None
        if design.spec.waves:
            one_wave, one_look = map(precision, (design.with_one_wave(), design.with_one_look()))
            waves = WaveCost(one_wave=one_wave, one_look=one_look)
        if metric.has_guardrail:
            alone = self._guardrail_alone(name)
            guardrail = PlannedGuardrail(
                tolerated=abs(metric.guardrail_effect(self._assumed.outcomes[name].level)),
                relative=metric.relative_guardrail,
                power=alone.chance(sizes) if alone else under(design).holding(),
                devices_needed=self._for_guardrail(name, arm),
            )
        sampling, privacy = errors(under(design).comparison())
        return Outlook(
            metric=name,
            arm=self._spec.arms[arm],
            kind=metric.kind.name,
            bounds=metric.bounds,
            effect=effect,
            sampling_error=sampling,
            privacy_error=privacy,
            private=precision(design),
            non_private=precision(design.without_privacy()),
            waves=waves,
            guardrail=guardrail,
            margin_without={
                segment.name: under(design.without_segment(segment)).margin()
                for segment in self._spec.segments
            },
        )

    def _detecting(self, design: Design, name: str, arm: int) -> Sizes | None:
        outcome, effect = self._assumed.outcomes[name], self._effects[name]
        return search.for_chance(design, outcome, arm, lambda f: f.power(effect), self._power)

    def _holding(self, name: str, arm: int) -> Sizes | None:
        if alone := self._guardrail_alone(name):
            return alone.needs()
        outcome = self._assumed.outcomes[name]
        return search.for_chance(self._design, outcome, arm, lambda f: f.holding(), self._power)

    def _guardrail_alone(self, name: str) -> Question | None:
        """Whether it holds, where that takes more than one interval: the bounds, or many arms."""
        design, metric = self._design, self._assumed.outcomes[name].metric
        if design.bounds_missing(metric) or len(self._treated) > 1:
            return Question(design.deciding_on(metric), self._assumed, {}, self._power)
        return None
