"""Turns columns of cells into numbers, and settles whether 1,234 is about one or a thousand."""

import math
import re
from collections.abc import Hashable, Sequence
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from fedab.data.cells import Reading, read_cell, read_uniform
from fedab.data.names import as_text, quote
from fedab.data.table import Table
from fedab_common.errors import InvalidInput

Floats = NDArray[np.float64]


def read_numbers(
    table: Table, names: Sequence[str], rows: Sequence[int], decimal: str | None
) -> tuple[dict[str, Floats], list[str]]:
    """The named columns at the given rows, and warnings. Other rows may hold anything."""
    columns = [_Column(table, name, rows) for name in names]
    marks = {mark for column in columns for mark in column.marks}
    values = {column.name: column.values(decimal, marks) for column in columns}
    return values, [column.warning for column in columns if column.warning]


class _Column:
    def __init__(self, table: Table, name: str, rows: Sequence[int]) -> None:
        self.table, self.name, self.rows = table, name, rows
        cells = table.columns[name]
        self.cells = cells if len(rows) == len(cells) else [cells[row] for row in rows]
        self.readings: dict[object, Reading] = {}
        self.marks: set[str] = set()  # the decimal marks that some cell proves
        self.warning = ""
        try:
            distinct = dict.fromkeys(self.cells)
        except TypeError:  # lists and the like, from a frame
            self.cells = [cell if isinstance(cell, Hashable) else str(cell) for cell in self.cells]
            distinct = dict.fromkeys(self.cells)
        self.plain = self._read_plain(distinct)
        if self.plain is None:
            self._read_each(distinct)

    def _read_plain(self, distinct: dict[Any, None]) -> tuple[str | None, Floats] | None:
        """The fast way, for a column of typed numbers, or of many texts in one notation."""
        kinds = set(map(type, distinct))
        if kinds <= {float, int, bool, type(None)}:
            return None, np.array(self.cells, dtype=np.float64)
        if kinds != {str} or len(distinct) < 100:
            return None
        uniform = read_uniform(cast("Sequence[str]", self.cells))
        if uniform is None:
            return None
        mark, values = uniform
        self.marks = {mark} if mark else set()
        return mark, np.array(values)

    def _read_each(self, distinct: dict[Any, None]) -> None:
        currency = ""
        for cell in distinct:
            reading = self.readings[cell] = read_cell(cell)
            if reading.point is None and reading.comma is None:
                raise self._error(cell, _why_no_number(cell))
            if reading.point is None or reading.comma is None:
                self.marks.add("," if reading.point is None else ".")
            currency = currency or reading.currency
            if reading.currency not in ("", currency):
                raise self._error(cell, f"is not in {currency}, as earlier rows are. Convert it.")

    def values(self, decimal: str | None, marks_in_file: set[str]) -> Floats:
        if self.plain and (self.plain[0] is None or decimal in (None, self.plain[0])):
            values = self.plain[1]
        else:
            if self.plain:
                self._read_each(dict.fromkeys(self.cells))
            mark = decimal or self._settle_mark(self.marks or marks_in_file)
            chosen = {}
            for cell, (point, comma, _) in self.readings.items():
                value, other = (point, comma) if mark == "." else (comma, point)
                if value is None and decimal:
                    raise self._error(
                        cell, f"is no number with --decimal {decimal!r}. Correct one of the two."
                    )
                chosen[cell] = other if value is None else value
            values = np.array([chosen[cell] for cell in self.cells], dtype=np.float64)
        if (infinite := np.isinf(values)).any():
            cell = self.cells[int(infinite.argmax())]
            raise self._error(cell, "is not finite. Correct it, or leave the cell blank.")
        return values

    def _settle_mark(self, proven: set[str]) -> str:
        """The decimal mark for cells such as 1,234 and 1.234, which fit both."""
        open_cells = [
            (as_text(cell), cell, point, comma)
            for cell, (point, comma, _) in self.readings.items()
            if point is not None and comma is not None and abs(point - comma) > 0
        ]
        if not open_cells:
            return "."
        if len(proven) == 1:
            return next(iter(proven))
        texts = [text for text, *_ in open_cells]
        written = {mark for text in texts for mark in ".," if mark in text}
        usual = self.table.usual_decimal
        if not proven and usual and len(written) == 1:
            whole = any(
                point == comma and point and math.isfinite(point)
                for point, comma, _ in self.readings.values()
            )
            # A program that writes 12 for twelve would write 1.5, not 1.500, for one and a half.
            grouped = whole and any(re.search(r"[.,]\d\d0", text) for text in texts)
            if written == {usual} and not (grouped if usual == "." else whole):
                if usual == ",":
                    self.warning = (
                        f"Read the comma in {quote(texts[0])} (column {self.name!r}) as a decimal "
                        "mark, as is usual between semicolons. If it is not, give --decimal '.'."
                    )
                return usual
            if written != {usual} and grouped:
                return usual
        _, cell, point, comma = open_cells[0]
        raise self._error(
            cell,
            f"can be {point:g} or {comma:g}. Say which is the decimal mark: "
            "--decimal '.' for the first, --decimal ',' for the second.",
        )

    def _error(self, cell: object, problem: str) -> InvalidInput:
        place = self.table.place(self.rows[self.cells.index(cell)], self.name)
        return InvalidInput(f"{place}: {quote(as_text(cell))} {problem}")


def _why_no_number(cell: object) -> str:
    text = as_text(cell)
    if text.endswith("%"):
        return "can be meant as a fraction or in percent. Save the column as plain numbers."
    if text.strip("$€£ ") in ("-", "–", "—"):
        return "can mean zero or no value. Write 0, or leave the cell blank."
    if hasattr(cell, "isoformat"):
        return "is a date or time. Format the column as numbers, and check its values."
    return "is not a number, true/false or yes/no. Correct it, or leave the cell blank."
