"""A result for the terminal and for notebooks."""

import io

from rich.console import Console
from rich.text import Text

from fedab.views import (
    assumptions,
    figures,
    findings,
    histogram,
    segments,
    summary,
    terminal,
    waves,
)
from fedab.views.axis import Axis
from fedab.views.figures import Figures, Truth
from fedab.views.table import print_table
from fedab.views.terminal import safe
from fedab_common.result import Effect, Result

_LOOKS = 32  # shared among the effects; the report and the JSON have more
_PLOT = 21  # characters
_COLOURS = {
    **dict.fromkeys(("ship", "held"), "green"),
    **dict.fromkeys(("do-not-ship", "broken"), "red"),
}


def show_result(result: Result, truth: Truth | None = None) -> None:
    """Prints the result. `truth` maps (metric, arm) to the effect, where that is known."""
    _print(terminal.console(), result, truth or {})


def result_text(result: Result) -> str:
    """What `show_result` prints, at 80 columns and without colour."""
    buffer = io.StringIO()
    plain = Console(
        file=buffer,
        width=80,
        color_system=None,
        force_jupyter=False,
        legacy_windows=False,
        markup=False,
        emoji=False,
        highlight=False,
    )
    _print(plain, result, {})
    return "\n".join(line.rstrip() for line in buffer.getvalue().splitlines())


def result_html(result: Result) -> str:
    """A fragment for a notebook, which inherits the notebook's styles."""
    from fedab.views.report import render

    return render("notebook.html", result)


def _print(console: Console, result: Result, truth: Truth) -> None:
    console.print(Text(safe(result.experiment), "bold"))
    console.print(safe(" ".join((str(findings.headline(result)), *result.caveats))))
    for decision in result.decisions:
        whose = f"{decision.arm}: " if len(result.decisions) > 1 else ""
        console.print(safe(whose + decision.reason), style=_COLOURS.get(decision.verdict))
    if result.effects:
        console.print()
        _print_summary(console, result)
    for metric in figures.by_metric(result):
        console.print()
        _print_metric(console, result, metric, truth)
    _print_segments(console, result)
    for history in waves.histories(result, max(_LOOKS // (len(result.effects) + 1), 3)):
        console.print()
        _print_history(console, result, history)
    console.print()
    _print_devices(console, result)
    console.print()
    privacy = result.privacy
    console.print(
        f"Privacy: ε = {figures.at_most(privacy.epsilon)}, δ = {figures.at_most(privacy.delta)} "
        f"for the whole release ({safe(privacy.mechanism)}, {safe(privacy.accountant)} accountant)."
    )
    if privacy.epsilon > assumptions.MEANINGFUL_EPSILON:
        console.print("An ε this large gives one person no meaningful protection.", style="bold")
    console.print(safe(f"Assumed: {' '.join(map(str, assumptions.assumed(result)))}"), style="dim")
    console.print(f"{findings.method(result)}. {safe(result.scope)}", style="dim")
    if result.warnings:
        console.print()
    for warning in result.warnings:
        console.print(Text.assemble(("Warning: ", "bold yellow"), safe(warning)))


def _print_summary(console: Console, result: Result) -> None:
    rows = [
        [
            row.metric.name + (f", {row.effect.arm}" if len(result.arms) > 2 else ""),
            row.metric.unit.change(row.effect.estimate),
            str(row.metric.interval(row.effect)),
            row.finding.lower(),
        ]
        for row in summary.rows(result)
    ]
    print_table(console, ["metric", "effect", _interval(result), "finding"], rows)


def _print_metric(console: Console, result: Result, metric: Figures, truth: Truth) -> None:
    first, unit, several = metric.effects[0], metric.unit, len(result.effects) > 1
    about = [
        f"{metric.statistic}, {unit.level(first.control_mean)} in {safe(result.arms[0].name)}",
        first.goal and f"{first.goal} is better",
        metric.bounds,
    ]
    console.print(Text.assemble((safe(metric.name), "bold"), f": {'; '.join(filter(None, about))}"))
    heads = ["arm", metric.column, "effect", _interval(result), "p"]
    rows = []
    for effect in metric.effects:
        row = [effect.arm, unit.level(effect.arm_mean), unit.change(effect.estimate)]
        row += [str(metric.interval(effect)), *findings.p_values(result, effect)]
        rows.append(row if several else row[:-1])
        if lift := effect.lift:
            rows.append(
                ["  lift", "", figures.lift(lift.estimate), str(metric.lift_interval(lift))]
            )
        if (known := truth.get((effect.metric, effect.arm))) is not None:
            side = "inside" if effect.lower <= known <= effect.upper else "outside"
            rows.append(["  true effect", "", unit.change(known), f"{side} the interval"])
    print_table(console, [*heads, "Holm p"] if several else heads, rows)
    for effect in metric.effects:
        _print_notes(console, result, effect)


def _print_notes(console: Console, result: Result, effect: Effect) -> None:
    arm, verdict = effect.arm, findings.verdict(result, effect)
    if shares := findings.with_value(result, effect):
        console.print(safe(shares), style="bold" if verdict == "unlike" else "dim")
    if guardrail := findings.guardrail(effect):
        _print_note(console, arm, guardrail[0].lower(), guardrail[1], effect.guardrail_state)
    if verdict == "unconfirmed":
        _print_note(console, arm, "not confirmed", findings.UNCONFIRMED)
    if effect.lift is None and effect.lift_withheld:
        _print_note(console, arm, "lift withheld", effect.lift_withheld)
    if effect.distribution:
        clipped = histogram.at_bounds(effect.distribution, result.arms[0].name, arm)
        console.print(safe(clipped), style="dim")


def _print_note(console: Console, arm: str, label: str, why: str, tone: str | None = None) -> None:
    colour = _COLOURS.get(tone or "", "")
    console.print(Text.assemble(f"{safe(arm)}: ", (f"{label}.", colour), f" {safe(why)}".rstrip()))


def _print_segments(console: Console, result: Result) -> None:
    for part in (parts := segments.breakdowns(result)):
        metric = part.metric
        console.print()
        console.print(Text(safe(f"{metric.name} by {part.segment}: {part.overall.arm}"), "bold"))
        rows = [
            [row.value, *row.sizes, metric.unit.change(row.estimate), str(metric.interval(found))]
            if (found := row.interval)
            else [row.value, *row.sizes, "", row.withheld_in_short]
            for row in part.rows
        ]
        sizes = (f"{part.sized} {side}" for side in ("control", "arm"))
        print_table(console, ["segment", *sizes, "effect", _interval(result)], rows)
        console.print(part.test)
    if parts:
        console.print(segments.CAUTION, style="dim")


def _print_history(console: Console, result: Result, history: waves.EffectHistory) -> None:
    metric = history.metric
    console.print(Text(safe(f"{metric.name}, wave by wave: {history.arm}"), "bold"))
    heads = ["wave", "alone", "counted", "effect so far", _interval(result)]
    rows = [
        [
            str(look.wave),
            metric.unit.signed(look.own.estimate) if look.own else "",
            f"{look.counted:,}",
            metric.unit.change(look.effect.estimate),
            str(metric.interval(look.effect)),
        ]
        for look in history.looks
    ]
    used = sum(max(map(len, column)) + 2 for column in zip(heads, *rows, strict=True))
    if used + _PLOT <= console.width:
        heads.append("")
        for row, look in zip(rows, history.looks, strict=True):
            row.append(_plot(history.axis, look.effect))
    print_table(console, heads, rows)


def _plot(axis: Axis, effect: Effect) -> str:
    """Such as `..|..===o===..`, where the stroke is zero."""
    lower, upper, zero, estimate = (
        round(axis.fraction(x) * (_PLOT - 1))
        for x in (effect.lower, effect.upper, 0, effect.estimate)
    )
    cells = ["=" if lower <= place <= upper else "." for place in range(_PLOT)]
    cells[zero], cells[estimate] = "|", "o"
    return "".join(cells)


def _print_devices(console: Console, result: Result) -> None:
    rows = [[arm.name, f"{arm.enrolled:,}", f"{arm.reported:,}"] for arm in result.arms]
    print_table(console, ["devices", "enrolled", "counted"], rows)
    for line in filter(None, (waves.uncounted(result), waves.dropped(result))):
        console.print(line)
    for fate, reason in waves.lost(result.waves):
        console.print(Text.assemble((fate, "yellow"), f" {safe(reason)}"))
    if result.planned:
        answer, why = waves.stopping(result)
        console.print(Text.assemble(f"{waves.progress(result)} ", (answer, "bold"), f" {why}"))


def _interval(result: Result) -> str:
    return f"{figures.percent(result.analysis.confidence)} interval"
