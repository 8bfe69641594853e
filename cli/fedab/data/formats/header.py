"""Finds the header among a source's first rows, and the wanted columns in it."""

import difflib
from collections import Counter
from collections.abc import Iterable

from fedab.data.tables import shapes
from fedab.data.tables.names import as_text, fold, heading, listing, quote
from fedab.data.tables.table import Header, Wanted
from fedab_common.errors import InvalidInput

SEARCHED_ROWS = 200
SEARCHED_COLUMNS = 500  # for metrics that nobody named


def score(row: Iterable[object], wanted: Wanted) -> tuple[int, int]:
    """Scores a row as a header: how many wanted names it holds, and how many cells it fills."""
    names = [heading(text) for cell in row if (text := as_text(cell))]
    return sum(heading(column) in names for column in wanted.columns), len(names)


def locate(cells: Iterable[object], wanted: Wanted, place: str) -> Header:
    """Finds the wanted columns in a header, and others whose names suggest an id or a time.

    With `wanted.others` it takes every uniquely named column. `place` locates it in messages.
    """
    found = Header(place, [as_text(cell) for cell in cells], {})
    for column in wanted.columns:
        if (index := _index(column, found)) is not None:
            found.indexes[column] = index
        elif column not in wanted.optional:
            raise missing_column(column, found, joinable=wanted.joinable)
    taken, uses = set(found.indexes.values()), Counter(found.names)
    found.indexes.update(
        (name, index)
        for index, name in enumerate(found.names)
        if name and index not in taken and uses[name] == 1
        if (wanted.others and index < SEARCHED_COLUMNS) or shapes.reveals_shape(name)
    )
    return found


def _index(column: str, header: Header) -> int | None:
    for form in (str, fold, heading):
        if found := [i for i, name in enumerate(header.names) if form(name) == form(column)]:
            break
    if len(found) > 1:
        raise InvalidInput(
            f"{header.place}: columns {found[0] + 1} and {found[1] + 1} are both named "
            f"{quote(column)}. Rename or remove one."
        )
    return found[0] if found else None


def missing_column(column: str, *headers: Header, joinable: bool = False) -> InvalidInput:
    """The error for a column that none of these headers has."""
    place = " and ".join(header.place for header in headers[:2])
    place += f" and {len(headers) - 2:,} more" if len(headers) > 2 else ""
    known = {fold(name): name for header in headers for name in header.names if name}
    if not known:
        return InvalidInput(f"{place}: there is no data. The first row must name the columns.")
    close = difflib.get_close_matches(fold(column), known, n=1)
    nearest = f" (the nearest is {quote(known[close[0]])})" if close else ""
    return InvalidInput(
        f"{place}: there is no column {quote(column)}{nearest}. The columns are "
        f"{listing(known.values(), 30)}. Name one of them, or correct the header."
        f" {shapes.advice(known.values(), joinable)}".rstrip()
    )
