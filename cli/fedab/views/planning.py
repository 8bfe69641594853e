"""The output of `plan` and `simulate`, for the terminal and for notebooks."""

import io
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from html import escape
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from fedab.views import figures, terminal
from fedab.views.terminal import number, safe
from fedab_common.result import Guarantee
from fedab_common.spec import Analysis

if TYPE_CHECKING:
    from fedab.planning.records import Assumed, Outlook, Sizing
    from fedab.simulation.records import Performance, Simulation

_ABSENT = "–"


@dataclass(frozen=True)
class Block:
    """A heading, a table whose first row is its header, and lines of text; each is optional."""

    heading: str = ""
    rows: Sequence[Sequence[str]] = ()
    lines: Sequence[str] = ()


def of_sizing(sizing: "Sizing") -> list[Block]:
    blocks = [_opening(sizing.experiment, sizing.privacy, sizing.analysis)]
    for assumed in sizing.assumptions:
        outlooks = [outlook for outlook in sizing.effects if outlook.metric == assumed.metric]
        for outlook in outlooks:
            heading = f"{outlook.metric}: {outlook.arm} against {sizing.arms[0].name}"
            notes = _assumed(assumed, outlook, sizing) if outlook is outlooks[-1] else ()
            blocks.append(Block(heading, list(_outlook(outlook, sizing.power)), list(notes)))
    arms = [["arm", "devices", "min honest", "neighbours", "threshold", "modulus"]]
    channels = [
        ["arm", "metric", "term", "m", "θ" if sizing.privacy.mechanism == "pbm" else "noise"]
    ]
    for arm in sizing.arms:
        counts = map(number, (arm.devices, arm.min_honest, arm.neighbours, arm.threshold))
        arms.append([arm.name, *counts, f"2^{arm.modulus.bit_length() - 1}"])
        channels += (
            [arm.name, c.metric, c.term, number(c.m), number(c.noise or c.theta)]
            for c in arm.channels
        )
    return [*blocks, Block("Arms", arms), Block("Channels", channels), *_warnings(sizing.warnings)]


def of_simulation(simulation: "Simulation") -> list[Block]:
    blocks = [_opening(simulation.experiment, simulation.privacy, simulation.analysis)]
    for effect in simulation.effects:
        rows = [
            ["method", "coverage", "mean width", "power"],
            _performance("fedab", effect),
            _performance("no privacy", effect.baselines.non_private),
            _performance("trusted server", effect.baselines.central),
            _performance("local DP", effect.baselines.local),
        ]
        lines = [f"The true effect is {number(effect.truth)}."]
        if (lift := effect.lift) and lift.coverage is not None:
            given = f" (given in {1 - lift.withheld:.1%} of repeats)" if lift.withheld else ""
            lines.append(
                f"The true lift is {lift.truth:+.2%}, covered in {lift.coverage:.1%}{given}."
            )
        if effect.withheld:
            lines.append(f"fedab withheld the effect in {effect.withheld:.1%} of repeats.")
        if effect.warned:
            lines.append(
                f"fedab called the interval approximate in {effect.warned:.1%} of repeats."
            )
        heading = f"{effect.metric}: {effect.arm} against {simulation.arms[0].name}"
        blocks.append(Block(heading, rows, lines))
    level = simulation.analysis.confidence
    error = math.sqrt(level * (1 - level) / simulation.repeats)
    arms = ", ".join(f"{arm.reported:,} in {arm.name}" for arm in simulation.arms)
    method = [
        f"Devices reporting: {arms}.",
        f"{simulation.repeats:,} repeats with seed {simulation.seed}; "
        f"a coverage has a standard error of about {error:.1%}.",
    ]
    return [*blocks, Block(lines=method), *_warnings(simulation.warnings)]


def show(blocks: Sequence[Block]) -> None:
    _print(terminal.console(), blocks)


def text(blocks: Sequence[Block]) -> str:
    buffer = io.StringIO()
    _print(Console(file=buffer, width=80, color_system=None, force_jupyter=False), blocks)
    return "\n".join(line.rstrip() for line in buffer.getvalue().splitlines())


def html(blocks: Sequence[Block]) -> str:
    def tag(name: str, content: str) -> str:
        return f"<{name}>{escape(safe(content))}</{name}>"

    parts = []
    for block in blocks:
        if block.heading:
            parts.append(tag("h4", block.heading))
        if block.rows:
            rows = (
                "".join(tag("td" if index else "th", cell) for cell in row)
                for index, row in enumerate(block.rows)
            )
            parts.append(f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>")
        parts += (tag("p", line) for line in block.lines)
    # Both classes keep a notebook's MathJax from reading $…$ in a name.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _print(console: Console, blocks: Sequence[Block]) -> None:
    for index, block in enumerate(blocks):
        if index:
            console.print()
        if block.heading:
            console.print(Text(safe(block.heading), "bold"))
        if block.rows:
            table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
            for place, head in enumerate(block.rows[0]):
                table.add_column(Text(head), justify="right" if place else "left", overflow="fold")
            for row in block.rows[1:]:
                table.add_row(*(Text(safe(cell)) for cell in row))
            console.print(table)
        for line in block.lines:
            console.print(Text(safe(line)))


def _opening(name: str, privacy: Guarantee, analysis: Analysis) -> Block:
    sides = "two-sided" if analysis.alternative == "two-sided" else "one-sided"
    lines = [
        f"Privacy: ε = {figures.at_most(privacy.epsilon)}, δ = {figures.at_most(privacy.delta)} "
        f"for the whole release ({privacy.mechanism}, {privacy.accountant} accountant).",
        f"Intervals: {figures.percent(analysis.confidence)}, {sides}, {analysis.interval}, "
        f"for the {analysis.estimand.upper()}.",
    ]
    return Block(name, lines=lines)


def _warnings(warnings: Sequence[str]) -> list[Block]:
    return [Block(lines=[f"Warning: {warning}" for warning in warnings])] if warnings else []


def _outlook(outlook: "Outlook", power: float) -> Iterator[list[str]]:
    private, clear = outlook.private, outlook.non_private
    wanted = f"{figures.percent(power)} power"
    yield ["", "private", "non-private", "price"]
    for label, ours, theirs in (
        ("margin of the interval", private.margin, clear.margin),
        (f"detectable with {wanted}", private.detectable, clear.detectable),
    ):
        yield [label, _figure(ours), _figure(theirs), _price(ours, theirs)]
    if outlook.effect is None:
        return
    yield [f"power for {number(outlook.effect)}", _share(private.power), _share(clear.power), ""]
    totals = [sum(p.devices_needed) if p.devices_needed else None for p in (private, clear)]
    yield [f"devices in all for {wanted}", *map(_figure, totals), _price(*totals)]


def _assumed(assumed: "Assumed", outlook: "Outlook", sizing: "Sizing") -> Iterator[str]:
    paired = "" if assumed.correlation is None else f", correlation {number(assumed.correlation)}"
    dropout = f", {figures.percent(sizing.dropout)} dropout" if sizing.dropout else ""
    yield f"Assumes mean {number(assumed.mean)}, sd {number(assumed.sd)}{paired}{dropout}."
    if assumed.cuped_pays_from:
        yield f"CUPED pays for its noise from {sum(assumed.cuped_pays_from):,} devices in all."
    elif outlook.kind == "cuped":
        yield "CUPED does not pay for its noise at any size. Leave the covariate out."


def _performance(method: str, result: "Performance") -> list[str]:
    return [method, _share(result.coverage), _figure(result.mean_width), _share(result.power)]


def _figure(value: float | None) -> str:
    return _ABSENT if value is None else number(value)


def _share(value: float | None) -> str:
    return _ABSENT if value is None else f"{value:.1%}"


def _price(private: float | None, clear: float | None) -> str:
    return f"× {private / clear:,.2f}" if private and clear else _ABSENT
