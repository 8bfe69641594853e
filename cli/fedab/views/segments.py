"""The section on a result's segments: a card for each segmentation, metric and arm."""

from collections.abc import Sequence
from dataclasses import replace

from fedab.views import figures
from fedab.views.figures import Figures
from fedab.views.plots import Axis, Plot
from fedab.views.sections import Line, Row, Section, Sentence, Table
from fedab_common.result import Effect, Range, Result, SegmentEffect

_PICTURES = "No server learnt which segment a device is in. A dashed line is the overall effect."
_CAUTION = (
    "Segments’ sizes are noisy, and their intervals are not adjusted for their number. "
    "Trust a difference between segments only where the test finds one."
)


def section(result: Result) -> Section:
    """Each effect within each segment, and whether it differs between them."""
    groups: dict[tuple[str, str, str], list[SegmentEffect]] = {}
    for part in result.segments:
        groups.setdefault((part.segment, part.metric, part.arm), []).append(part)
    cards = (
        _card(result, metric, effect, groups[key])
        for segment in dict.fromkeys(part.segment for part in result.segments)
        for metric in figures.by_metric(result)
        for effect in metric.effects
        if (key := (segment, effect.metric, effect.arm)) in groups
    )
    lines = Line(_PICTURES, "help"), Line(_CAUTION, "note")
    return Section("By segment", *lines, *cards, anchor="segments")


def _card(
    result: Result, metric: Figures, overall: Effect, parts: Sequence[SegmentEffect]
) -> Section:
    known = {
        part: (part.estimate, Range(lower=part.lower, upper=part.upper))
        for part in parts
        if not (part.estimate is None or part.lower is None or part.upper is None)
    }
    spans = [metric.drawn(*found) for found in known.values()]
    ends = [overall.estimate, *(end for span in spans for end in span)]
    if spans:
        error = min(high - low for low, high in spans) / 4
        metric = replace(metric, unit=metric.unit.fitted(error, max(map(abs, ends))))
    axis, line, rows = Axis.around(ends, metric.unit.scale), ("overall", overall.estimate), []
    for part in sorted(parts, key=lambda part: part not in known):
        cells = [part.value, *(f"{max(round(n), 0):,}" for n in (part.control_size, part.arm_size))]
        if part in known:
            estimate, span = known[part]
            plot = Plot(axis, metric.side, estimate, span.lower, span.upper, line)
            rows.append(
                Row([*cells, metric.unit.change(estimate), metric.interval(span)], "", plot)
            )
        else:
            rows.append(
                Row([*cells, "", "too small to tell" if part.comparable else "not comparable"])
            )
    sizes = (f"{'values in' if overall.with_value else 'in'} {side}" for side in ("control", "arm"))
    table = Table(["segment", *sizes, "effect", figures.interval_head(result)], *rows)
    heading = Sentence("{} by {}: {}", (metric.name, parts[0].segment, overall.arm))
    return Section(heading, table, _test(result, parts[0]))


def _test(result: Result, part: SegmentEffect) -> str:
    tests = {(test.segment, test.metric, test.arm): test for test in result.segment_tests}
    if not part.comparable:
        return "The arms cannot be compared within these segments: see the warning."
    if not (test := tests.get((part.segment, part.metric, part.arm))):
        return "Too few segments are large enough to test whether the effect differs."
    differs = test.p_value_holm < 1 - result.analysis.confidence
    shown = figures.p_value(test.p_value_holm)
    p = "adjusted p" if len(tests) > 1 else "p"
    p += f" < {shown[1:]}" if "<" in shown else f" = {shown}"
    return f"{'The effect differs' if differs else 'No clear difference'} between segments ({p})."
