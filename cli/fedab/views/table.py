"""A table for the terminal that never cuts a figure."""

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table

from fedab.views.terminal import safe

_NARROWEST_NAME = 12
_GAP = 2


def print_table(console: Console, heads: list[str], rows: list[list[str]]) -> None:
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
