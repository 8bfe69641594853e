"""The sections on a result's effects: each metric's figures, and where their errors come from."""

import math
from collections.abc import Iterator

from fedab.views import figures, findings
from fedab.views.figures import Figures, Truth
from fedab.views.plots import Axis, HistogramPlot, Meter, Plot
from fedab.views.sections import Line, Part, Row, Section, Sentence, Table
from fedab.views.terminal import number
from fedab_common.result import Effect, Result


def section(result: Result, truth: Truth) -> Section:
    """A card for each metric, with each arm's effect and all that qualifies it."""
    metrics, side = figures.by_metric(result), result.analysis.alternative
    pictures = (
        "The dot is the best estimate of the difference from the control, and the bar is its "
        "interval. A dashed line is a guardrail. Finding no clear change does not prove that there "
        "is none: any difference in the interval fits the data."
    )
    if truth:
        pictures += " The diamond is the true effect, which is known as the data are synthetic."
    if any(metric.unit.rate for metric in metrics):
        pictures += " From 10% to 12% is a difference of +2 points, and a lift of +20%."
    way = "an increase" if side == "greater" else "a decrease"
    method = (
        f"{figures.percent(result.analysis.confidence)} {result.analysis.interval} intervals for "
        f"the {result.analysis.estimand.upper()}, privacy noise included; "
        + ("two-sided tests." if side == "two-sided" else f"one-sided tests for {way} alone.")
    )
    if result.effects[1:]:
        method += " Findings allow for the number of comparisons (Holm); intervals do not."
    cards = (Section(Sentence("{}", (m.name,)), *_metric(result, m, truth)) for m in metrics)
    closing = Line(f"{method} {result.scope}", "note")
    return Section("What changed", Line(pictures, "help"), *cards, closing, anchor="effects")


def uncertainty(result: Result) -> Section:
    """Each effect's standard errors from sampling and from privacy noise."""
    rows = []
    for metric in figures.by_metric(result):
        for effect in metric.effects:
            sampling, privacy = effect.sampling_error, effect.privacy_error
            cells = [metric.unit.amount(sampling, 3), metric.unit.amount(privacy, 3)]
            share = (privacy / math.hypot(sampling, privacy)) ** 2 if privacy else 0.0
            if effect.sampling_hidden or (privacy and not sampling):
                cells, share = ["hidden by the noise", cells[1]], 1.0
            else:
                cells.append(figures.share(share))
            name = Sentence("{}, {}", (effect.metric, effect.arm))
            rows.append(Row([name, *cells], picture=Meter(share, 1, "privacy")))
    about = (
        "Sampling noise is in every A/B test: people differ, and chance picks their arm. Privacy "
        "noise is added on purpose, to hide each person. The intervals include both. More devices "
        "shrink both, and privacy noise faster."
    )
    table = Table(["standard error", "sampling", "privacy", "privacy’s share of variance"], *rows)
    heading = "Where the uncertainty comes from"
    return Section(heading, Line(about, "help"), Section("", table), anchor="noise")


def _metric(result: Result, metric: Figures, truth: Truth) -> Iterator[Part]:
    first, unit, several = metric.effects[0], metric.unit, bool(result.effects[1:])
    about = [metric.statistic, first.goal and f"{first.goal} is better", metric.bounds]
    yield Line("; ".join(filter(None, about)), "note")
    knowns = [truth.get((effect.metric, effect.arm)) for effect in metric.effects]
    limits = [_limit(effect) for effect in metric.effects]
    ends = [end for effect in metric.effects for end in metric.drawn(effect.estimate, effect)]
    axis, rows = Axis.around([*limits, *ends, *filter(None, knowns)], unit.scale), []
    for effect, known, limit in zip(metric.effects, knowns, limits, strict=True):
        # Each comparison weights the waves its own way, so each has its own control level.
        cells = [effect.arm, unit.level(effect.control_mean), unit.level(effect.arm_mean)]
        cells += [unit.change(effect.estimate), metric.interval(effect)]
        line = ("limit", limit) if limit else None
        plot = Plot(axis, metric.side, effect.estimate, effect.lower, effect.upper, line, known)
        rows.append(Row([*cells, *_p_values(result, effect)[: 1 + several]], effect.finding, plot))
        if lift := effect.lift:
            cells = ["  lift", "", "", figures.lift(lift.estimate), metric.lift_interval(lift)]
            rows.append(Row(cells, "minor"))
        if known is not None:
            side = "inside" if effect.lower <= known <= effect.upper else "outside"
            cells = ["  true effect", "", "", unit.change(known), f"{side} the interval"]
            rows.append(Row(cells, "minor"))
    heads = ["arm", "control", metric.column, "effect", figures.interval_head(result), "p"]
    yield Table([*heads, "Holm p"] if several else heads, *rows)
    for effect in metric.effects:
        yield from _notes(result, metric, effect)
    if metric.kind.explanation:
        yield Line(metric.kind.explanation, "help")


def _limit(effect: Effect) -> float:
    """Where the guardrail is drawn; 0 if there is none."""
    harm = effect.guardrail or (effect.relative_guardrail or 0.0) * max(effect.control_mean, 0)
    return -harm if effect.goal == "higher" else harm


def _p_values(result: Result, effect: Effect) -> tuple[str, str]:
    """The p-value alone, and adjusted for the other comparisons.

    One that allows for looks, buckets or other comparisons soon reaches 1, also beside an interval
    that nearly leaves out 0. Above the level it says only that the level is not met.
    """
    level = 1 - result.analysis.confidence
    watched = result.planned and result.analysis.interval == "sequential"

    def shown(p: float, exact: bool) -> str:
        return figures.p_value(p) if exact or p <= level else f">{level:.10g}"

    return shown(effect.p_value, not (effect.quantile or watched)), shown(
        effect.p_value_holm, False
    )


def _notes(result: Result, metric: Figures, effect: Effect) -> Iterator[Part]:
    names, unit = (result.arms[0].name, effect.arm), metric.unit
    if meaning := findings.meaning(effect):
        opening = Sentence(f"{{}}: {findings.label(result, effect)}.", names[1:])
        yield Line(meaning, f"note {effect.finding}", opening)
    if shares := effect.with_value:
        words = f"About {shares.control:.1%} of {{}} and {shares.arm:.1%} of {{}} have a value"
        end = ", which is no chance: the effect compares different people." * shares.differ or "."
        yield Line(Sentence(words + end, names), "note")
    if effect.lift is None and effect.lift_withheld:
        yield Line(effect.lift_withheld, "note", Sentence("{}: lift withheld.", names[1:]))
    if worst := effect.missing_bounds or effect.attrition_bounds:
        words = (
            "With the missing devices at their worst and best, the effect of {} "
            f"could lie anywhere from {unit.signed(worst.lower)} to {unit.change(worst.upper)}."
        )
        yield Line(Sentence(words, names[1:]), "note")
    if spread := effect.distribution:
        yield HistogramPlot(spread, names, (effect.control_mean, effect.arm_mean))
        scale = "Noisy shares of devices, on a scale that compresses the tail, with a dashed line"
        yield Line(f"{scale} at each arm’s {metric.statistic}.", "help")
        # From how much the bounds clip, the next experiment's can be chosen in private.
        clipped = (
            f"At or {side} {number(spread.edges[end], 10)}: about "
            + " and ".join(
                f"{min(max(x[end], 0), 1):.1%} in {{}}" for x in (spread.control, spread.arm)
            )
            for side, end in (("below", 0), ("above", -1))
        )
        yield Line(Sentence(f"{'. '.join(clipped)}.", names * 2), "note")
