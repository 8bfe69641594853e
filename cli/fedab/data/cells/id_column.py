"""A column of ids as texts to compare. Ids that lost digits as numbers are refused."""

import re
from collections.abc import Sequence
from decimal import Decimal

from fedab.data.cells.ids import texts_of
from fedab.data.tables.names import listing, quote
from fedab.data.tables.table import RawTable
from fedab_common.errors import InvalidInput

_SPREADSHEET_DIGITS, _JAVASCRIPT_DIGITS = 15, 17  # those that are kept; the rest become zeros
_CONVINCING_ZEROS = 6  # so many arise by chance once in a million
_FEWEST_ZEROED = 3
# Without a point or a plus sign, 1e234567 is a code in hexadecimal.
_SCIENTIFIC = re.compile(r"-?\d(?:[.,]\d+[eE]\+?|[eE]\+)(\d{1,3})")
_REMEDY = "Export the ids again, as text."


class IdColumn:
    """`merged` is what ids name: "people" or "events"."""

    def __init__(self, name: str, merged: str) -> None:
        self.name, self._merged = name, merged
        # By source and digits kept: some long ids, or None once one has had other digits.
        self._zeroed: dict[tuple[str, int], set[str] | None] = {}

    def read(self, table: RawTable, rows: Sequence[int] | None = None) -> list[str]:
        cells = table.cells(self.name, rows)
        texts, rows = texts_of(cells), range(len(table)) if rows is None else rows
        joined = "".join(texts)
        if "." in joined or "," in joined or "+" in joined or set(map(type, cells)) != {str}:
            for index, cell in enumerate(cells):
                if (text := _written_out(cell, texts[index])) is None:
                    raise InvalidInput(
                        f"{table.place(rows[index], self.name)}: the id {quote(str(cell))} was "
                        f"rounded as a number, which merges {self._merged}. {_REMEDY}"
                    )
                texts[index] = text
        for digits in (_SPREADSHEET_DIGITS, _JAVASCRIPT_DIGITS):
            if (seen := self._zeroed.setdefault((table.source, digits), set())) is not None:
                long = [t for t in texts if len(t) > digits and t.isdigit() and t[0] != "0"]
                if any(text[digits:].strip("0") for text in long):
                    self._zeroed[table.source, digits] = None
                elif len(seen) < _CONVINCING_ZEROS:
                    seen.update(long)
        return texts

    def check_none_was_zeroed(self) -> None:
        """One id may end in zeros, but not all the long ids of a source."""
        for (source, digits), seen in self._zeroed.items():
            zeros = sum(len(text) - digits for text in seen or ())
            if seen and len(seen) >= _FEWEST_ZEROED and zeros >= _CONVINCING_ZEROS:
                raise InvalidInput(
                    f"{source}, column {self.name!r}: all long ids have only zeros after their "
                    f"{digits}th digit, such as {listing(sorted(seen)[:2])}. They were rounded as "
                    f"numbers, which merges {self._merged}. {_REMEDY}"
                )


def _written_out(cell: object, text: str) -> str | None:
    """None for an id that was rounded. Spark's 1.2345678E7 for 12345678 has lost nothing."""
    if isinstance(cell, float) and abs(cell) >= 2**53:
        return None
    if not (scientific := _SCIENTIFIC.fullmatch(text)):
        return text
    if "+" in text or int(scientific[1]) >= _SPREADSHEET_DIGITS:
        return None
    return f"{Decimal(text.replace(',', '.')):f}"
