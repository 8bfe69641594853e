"""What every view is made of: sections of lines and tables. This module prints them as text.

`report` prints the same sections as HTML, so no medium has wording of its own.
"""

import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table as Grid
from rich.text import Text

from fedab.views import terminal
from fedab.views.plots import Picture, Plot
from fedab.views.terminal import safe

_NARROWEST_NAME = 12
_GAP = 2
_PLOT = 21  # characters
_STYLES = {
    **dict.fromkeys(("title", "caveat"), "bold"),
    **dict.fromkeys(("ship", "held"), "green"),
    **dict.fromkeys(("do-not-ship", "broken"), "red"),
    **dict.fromkeys(("note", "facts"), "dim"),
    **dict.fromkeys(("warning", "setback"), "yellow"),
}


@dataclass(frozen=True, slots=True)
class Sentence:
    """Our words with a `{}` for each of the user's names, which every medium escapes its way."""

    words: str
    names: tuple[str, ...] = ()

    def __str__(self) -> str:
        return self.words.format(*self.names)

    def __add__(self, rest: "Sentence") -> "Sentence":
        return Sentence(self.words + rest.words, self.names + rest.names)


Words = str | Sentence


@dataclass(frozen=True, slots=True)
class Line:
    """A paragraph. `style` holds its classes on a page, the last of which colours a terminal.

    The style "help" explains a page's pictures and terms, and is left out where there are none.
    """

    words: Words
    style: str = ""
    opening: Words = ""  # stands before the words, in bold


@dataclass(frozen=True, slots=True)
class Row:
    """A name and its figures. A row that is shorter than its table ends in empty cells."""

    cells: Sequence[Words]
    tone: str = ""  # a class that colours it on a page
    picture: Picture | None = None


class Table:
    """The heads of the columns, and rows that are each a `Row` or just its cells."""

    def __init__(self, heads: Sequence[str], *rows: Row | Sequence[Words]) -> None:
        self.heads = heads
        self.rows = [row if isinstance(row, Row) else Row(row) for row in rows]


class Section:
    """A heading, which may be empty, over parts. Words make a `Line`; empty ones are dropped.

    A section inside another is a card on a page. `anchor` is its id there.
    """

    def __init__(self, heading: Words, *parts: "Part | Words", anchor: str = "") -> None:
        self.heading, self.anchor = heading, anchor
        self.parts = [Line(p) if isinstance(p, str | Sentence) else p for p in parts if p]


Part = Line | Table | Section | Picture


def show(sections: Sequence[Section]) -> None:
    """Prints the sections to standard output, at the terminal's width."""
    _print(terminal.console(), sections)


def text(sections: Sequence[Section]) -> str:
    """What `show` prints, at 80 columns and without colour."""
    buffer = io.StringIO()
    plain = Console(
        file=buffer, width=80, color_system=None, force_jupyter=False, legacy_windows=False
    )
    _print(plain, sections)
    return "\n".join(line.rstrip() for line in buffer.getvalue().splitlines())


def _print(console: Console, sections: Sequence[Section]) -> None:
    paragraphs = [block for section in sections for block in _paragraphs(section) if block]
    for index, block in enumerate(paragraphs):
        console.line(bool(index))
        for part in block:
            if isinstance(part, Table):
                console.line(any(isinstance(x, Line) and x.style == "headline" for x in block))
                _print_table(console, part)
                continue
            style = _STYLES.get(part.style.rpartition(" ")[2], "")
            opening = "Warning:" if part.style == "warning" else safe(part.opening)
            words = "- " * part.style.startswith("item") + safe(part.words)
            bold = Text.assemble((opening, f"bold {style}"), f" {words}")
            console.print(bold if opening else Text(words, style))


def _paragraphs(section: Section) -> Iterator[list[Line | Table]]:
    """What stands between blank lines. Each inner section has a paragraph of its own."""
    block: list[Line | Table] = [Line(section.heading, "title")] if section.heading else []
    for part in section.parts:
        if isinstance(part, Section):
            yield from (block, *_paragraphs(part))
            block = []
        elif isinstance(part, Table) or (isinstance(part, Line) and part.style != "help"):
            block.append(part)
    yield block


def _print_table(console: Console, table: Table) -> None:
    """Never cuts a figure. Names fold; where the figures do not fit, they are stacked."""
    heads = list(map(safe, table.heads))
    rows = [[*map(safe, r.cells), *[""] * (len(heads) - len(r.cells))] for r in table.rows]
    widths = [max(map(cell_len, column)) for column in zip(heads, *rows, strict=True)]
    room = console.width - sum(widths[1:]) - _GAP * len(widths[1:])
    if room < min(widths[0], _NARROWEST_NAME):
        for name, *cells in rows:
            console.print(Text(name))
            for head, cell in zip(heads[1:], cells, strict=True):
                if cell:
                    console.print(Text(f"    {head}: {cell}"), soft_wrap=True)
        return
    plots = [r.picture.text(_PLOT) if isinstance(r.picture, Plot) else "" for r in table.rows]
    if any(plots) and room - widths[0] >= _PLOT + _GAP:
        heads, widths = [*heads, ""], [*widths, _PLOT]
        rows = [[*row, plot] for row, plot in zip(rows, plots, strict=True)]
    grid = Grid(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))
    grid.add_column(Text(heads[0]), width=min(widths[0], room), overflow="fold")
    for head, width in zip(heads[1:], widths[1:], strict=True):
        grid.add_column(Text(head), justify="right", width=width, no_wrap=True)
    for row in rows:
        grid.add_row(*map(Text, row))
    console.print(grid)
