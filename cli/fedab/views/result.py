"""A result for the terminal and for notebooks."""

import io

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
from rich.text import Text

from fedab.views import figures, findings, terminal
from fedab.views.figures import Figures, Truth
from fedab.views.terminal import safe
from fedab_common.result import Effect, Result

_NARROWEST_NAME = 12
_GAP = 2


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
    console.print(safe(findings.conclusion(result)))
    for metric in figures.by_metric(result):
        console.print()
        _print_metric(console, result, metric, truth)
    console.print()
    _print_table(
        console,
        ["devices", "enrolled", "reported"],
        [[arm.name, f"{arm.enrolled:,}", f"{arm.reported:,}"] for arm in result.arms],
    )
    console.print()
    privacy = result.privacy
    console.print(
        f"Privacy: ε = {figures.at_most(privacy.epsilon)}, δ = {figures.at_most(privacy.delta)} "
        f"for the whole release ({safe(privacy.mechanism)}, {safe(privacy.accountant)} accountant)."
    )
    console.print(f"{findings.method(result)}. {safe(result.scope)}", style="dim")
    if result.warnings:
        console.print()
    for warning in result.warnings:
        console.print(Text.assemble(("Warning: ", "bold yellow"), safe(warning)))


def _print_metric(console: Console, result: Result, metric: Figures, truth: Truth) -> None:
    first, several = metric.effects[0], len(result.effects) > 1
    console.print(
        Text.assemble(
            (safe(metric.name), "bold"),
            f": {findings.KINDS[first.kind]}, {metric.plain(first.control_mean)} "
            f"in {safe(result.arms[0].name)}",
        )
    )
    interval = f"{figures.percent(result.analysis.confidence)} interval"
    heads = ["arm", "ratio" if first.kind == "ratio" else "mean", "effect", interval, "p"]
    rows = []
    for effect in metric.effects:
        row = [effect.arm, metric.plain(effect.arm_mean), metric.signed(effect.estimate)]
        row += [str(metric.interval(effect)), figures.p_value(effect.p_value)]
        rows.append([*row, figures.p_value(effect.p_value_holm)] if several else row)
        if lift := effect.lift:
            ends = str(metric.lift_interval(effect, lift))
            rows.append(["  lift", "", figures.lift(lift.estimate), ends])
        if (known := truth.get((effect.metric, effect.arm))) is not None:
            side = "inside" if effect.lower <= known <= effect.upper else "outside"
            rows.append(["  true effect", "", metric.signed(known), f"{side} the interval"])
    _print_table(console, [*heads, "Holm p"] if several else heads, rows)
    for effect in metric.effects:
        for note in _notes(result, effect):
            console.print(f"{safe(effect.arm)}: {safe(note)}", style="dim")


def _notes(result: Result, effect: Effect) -> list[str]:
    notes = []
    if findings.verdict(result, effect) == "unconfirmed":
        notes.append(f"not confirmed. {findings.unconfirmed_note(result)}")
    if effect.lift is None and effect.lift_withheld:
        notes.append(f"lift withheld. {effect.lift_withheld}")
    return notes


def _print_table(console: Console, heads: list[str], rows: list[list[str]]) -> None:
    """A name and figures in each row. Names fold; where figures do not fit, they are stacked."""
    rows = [[safe(row[0]), *row[1:], *[""] * (len(heads) - len(row))] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(heads, *rows, strict=True)]
    room = console.width - sum(widths[1:]) - _GAP * len(widths[1:])
    if room < min(widths[0], _NARROWEST_NAME):
        for name, *cells in rows:
            console.print(name)
            for head, cell in zip(heads[1:], cells, strict=True):
                if cell:
                    console.print(f"    {head}: {cell}", soft_wrap=True)
        return
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))
    table.add_column(heads[0], width=min(widths[0], room), overflow="fold")
    for head, width in zip(heads[1:], widths[1:], strict=True):
        table.add_column(head, justify="right", width=width, no_wrap=True)
    for row in rows:
        table.add_row(*row)
    console.print(table)
