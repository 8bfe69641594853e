"""Headings, tables and lines, printed to a terminal or as a notebook's HTML."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from fedab.views import terminal
from fedab.views.terminal import safe


@dataclass(frozen=True)
class Block:
    """A heading, a table whose first row is its header, and lines of text; each is optional."""

    heading: str = ""
    rows: Sequence[Sequence[str]] = ()
    lines: Sequence[str] = ()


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
                table.add_column(
                    Text(safe(head)), justify="right" if place else "left", overflow="fold"
                )
            for row in block.rows[1:]:
                table.add_row(*(Text(safe(cell)) for cell in row))
            console.print(table)
        for line in block.lines:
            console.print(Text(safe(line)))
