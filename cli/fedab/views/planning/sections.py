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
class Section:
    """A heading, a table whose first row is its header, and lines of text; each is optional."""

    heading: str = ""
    rows: Sequence[Sequence[str]] = ()
    lines: Sequence[str] = ()


def show(sections: Sequence[Section]) -> None:
    _print(terminal.console(), sections)


def text(sections: Sequence[Section]) -> str:
    buffer = io.StringIO()
    _print(Console(file=buffer, width=80, color_system=None, force_jupyter=False), sections)
    return "\n".join(line.rstrip() for line in buffer.getvalue().splitlines())


def html(sections: Sequence[Section]) -> str:
    def tag(name: str, content: str) -> str:
        return f"<{name}>{escape(safe(content))}</{name}>"

    parts = []
    for section in sections:
        if section.heading:
            parts.append(tag("h4", section.heading))
        if section.rows:
            rows = (
                "".join(tag("td" if index else "th", cell) for cell in row)
                for index, row in enumerate(section.rows)
            )
            parts.append(f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>")
        parts += (tag("p", line) for line in section.lines)
    # Both classes keep a notebook's MathJax from reading $…$ in a name.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _print(console: Console, sections: Sequence[Section]) -> None:
    for index, section in enumerate(sections):
        if index:
            console.print()
        if section.heading:
            console.print(Text(safe(section.heading), "bold"))
        if section.rows:
            table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
            for place, head in enumerate(section.rows[0]):
                table.add_column(
                    Text(safe(head)), justify="right" if place else "left", overflow="fold"
                )
            for row in section.rows[1:]:
                table.add_row(*(Text(safe(cell)) for cell in row))
            console.print(table)
        for line in section.lines:
            console.print(Text(safe(line)))
