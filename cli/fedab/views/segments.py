"""A result's segments, grouped as they are shown: by segmentation, metric and arm."""

from dataclasses import dataclass, replace

from fedab.views import figures
from fedab.views.axis import Axis
from fedab.views.figures import Figures
from fedab_common.result import Effect, Range, Result, SegmentEffect, SegmentTest

CAUTION = (
    "Segments’ sizes are noisy, and their intervals are not adjusted for their number. "
    "Trust a difference between segments only where the test finds one."
)


@dataclass(frozen=True, slots=True)
class Row:
    value: str
    sizes: tuple[str, str]  # in the control and in the arm
    estimate: float
    interval: Range | None  # None if the segment is too small to tell
    withheld: str

    @property
    def withheld_in_short(self) -> str:
        return (
            "not comparable" if self.withheld.startswith("Not comparable") else "too small to tell"
        )


@dataclass(frozen=True, slots=True)
class Breakdown:
    """One effect, in each value of one segmentation."""

    segment: str
    metric: Figures
    overall: Effect
    rows: tuple[Row, ...]  # those too small to tell come last
    axis: Axis
    differs: bool
    test: str

    @property
    def sized(self) -> str:
        """Which devices its sizes count, for a column's head."""
        return "values in" if self.overall.with_value else "in"


def breakdowns(result: Result) -> list[Breakdown]:
    groups: dict[tuple[str, str, str], list[Row]] = {}
    for part in result.segments:
        groups.setdefault((part.segment, part.metric, part.arm), []).append(_row(part))
    tests = {(test.segment, test.metric, test.arm): test for test in result.segment_tests}
    return [
        _breakdown(result, segment, metric, effect, groups[key], tests.get(key))
        for segment in dict.fromkeys(part.segment for part in result.segments)
        for metric in figures.by_metric(result)
        for effect in metric.effects
        if (key := (segment, effect.metric, effect.arm)) in groups
    ]


def _row(part: SegmentEffect) -> Row:
    sizes = (_size(part.control_size), _size(part.arm_size))
    if part.estimate is None or part.lower is None or part.upper is None:
        return Row(part.value, sizes, 0, None, part.withheld or "")
    return Row(part.value, sizes, part.estimate, Range(lower=part.lower, upper=part.upper), "")


def _size(noisy: float) -> str:
    return f"{max(round(noisy), 0):,}"


def _breakdown(
    result: Result,
    segment: str,
    metric: Figures,
    overall: Effect,
    rows: list[Row],
    test: SegmentTest | None,
) -> Breakdown:
    spans = [metric.drawn(row.estimate, row.interval) for row in rows if row.interval]
    ends = [overall.estimate, *(end for span in spans for end in span)]
    if spans:
        error = min(high - low for low, high in spans) / 4
        metric = replace(metric, unit=metric.unit.fitted(error, max(map(abs, ends))))
    differs = test is not None and test.p_value_holm < 1 - result.analysis.confidence
    if test is None and rows[0].withheld_in_short == "not comparable":
        words = "The arms cannot be compared within these segments: see the warning."
    elif test is None:
        words = "Too few segments are large enough to test whether the effect differs."
    else:
        p = "adjusted p" if len(result.segment_tests) > 1 else "p"
        shown = figures.p_value(test.p_value_holm)
        found = "The effect differs" if differs else "No clear difference"
        words = (
            f"{found} between segments ({p} {'< ' + shown[1:] if '<' in shown else '= ' + shown})."
        )
    axis = Axis.around(ends, metric.unit.scale)
    rows.sort(key=lambda row: row.interval is None)
    return Breakdown(segment, metric, overall, tuple(rows), axis, differs, words)
