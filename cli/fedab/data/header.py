"""Finds the header among a source's first rows, and the wanted columns in it."""

import difflib
from collections.abc import Iterable, Sequence

from fedab.data import shapes
from fedab.data.names import as_text, fold, heading, listing, quote
from fedab.data.table import Wanted
from fedab_common.errors import InvalidInput

SEARCHED_ROWS = 200


def likeness(row: Iterable[object], wanted: Wanted) -> tuple[int, int]:
    """Ranks candidates for the header: by wanted names held, then by cells filled."""
    names = [heading(text) for cell in row if (text := as_text(cell))]
    return sum(heading(column) in names for column in wanted.columns), len(names)


def is_header(row: Iterable[object], wanted: Wanted) -> bool:
    return likeness(row, wanted)[0] == len(wanted.columns)


def locate(header: Iterable[object], wanted: Wanted, where: str) -> dict[str, int]:
    """The index of each wanted column."""
    names = [as_text(cell) for cell in header]
    indexes = {column: _index(column, names, where) for column in wanted.columns}
    taken = set(indexes.values())
    return indexes | {
        name: index
        for index, name in enumerate(names)
        if name and index not in taken and names.count(name) == 1
        if wanted.others or shapes.is_telling(name)
    }


def _index(column: str, names: Sequence[str], where: str) -> int:
    for form in (str, fold, heading):
        if found := [index for index, name in enumerate(names) if form(name) == form(column)]:
            break
    if len(found) == 1:
        return found[0]
    if found:
        raise InvalidInput(
            f"{where}: columns {found[0] + 1} and {found[1] + 1} are both named {quote(column)}. "
            "Rename or remove one."
        )
    known = {fold(name): name for name in names if name}
    if not known:
        raise InvalidInput(f"{where}: there is no data. The first row must name the columns.")
    close = difflib.get_close_matches(fold(column), known, n=1)
    nearest = f" (the nearest is {quote(known[close[0]])})" if close else ""
    raise InvalidInput(
        f"{where}: there is no column {quote(column)}{nearest}. The columns are "
        f"{listing(known.values(), 30)}. Name one of them, or correct the header."
        f" {shapes.advice(known.values())}".rstrip()
    )
