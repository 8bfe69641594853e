"""Turns columns of cells into numbers, and settles whether 1,234 is about one or a thousand."""

import re
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, cast

import numpy as np

from fedab.data.cells.notation import DURATION, PERCENT, Reading, read_cell, read_uniform
from fedab.data.tables.names import as_text, quote
from fedab.data.tables.table import Floats, RawTable
from fedab_common.errors import InvalidInput

_UNITS = {PERCENT: "a percentage", DURATION: "a duration"}


class Numbers:
    """Reads the numeric columns of all sources, block by block.

    A cell that fits both decimal marks is read by the likelier one. Only the end of its source
    shows whether that was right: where `settle` says that it was not, all must be read again.
    """

    def __init__(self, decimal: str | None) -> None:
        self._decimal = decimal
        self._columns: dict[tuple[str, str], _Column] = {}
        self._units: dict[str, _Unit] = {}

    def read(self, table: RawTable, name: str, rows: Sequence[int]) -> Floats:
        """Returns a column's numbers in these rows, NaN for a blank. Other rows are not checked."""
        if (table.source, name) not in self._columns:
            unit = self._units.setdefault(name, _Unit())
            self._columns[table.source, name] = _Column(name, self._decimal, unit)
        return self._columns[table.source, name].read(table, rows)

    def read_loosely(self, table: RawTable, name: str, rows: Sequence[int]) -> Floats:
        """Reads rows that are left out. They decide no decimal mark, and a bad cell is NaN."""
        column = self._columns.get((table.source, name))
        mark = column.likely_mark(table) if column else self._decimal or table.usual_decimal or "."
        values = [_value_under(mark, read_cell(cell)) for cell in table.cells(name, rows)]
        return np.nan_to_num(np.array(values, np.float64), nan=np.nan, posinf=np.nan, neginf=np.nan)

    def settle(self, name: str) -> bool:
        """Fixes a column's decimal mark in each source. False means it must be read again."""
        stand = True
        for (source, other), column in self._columns.items():
            if other == name:
                beside = [found for key, found in self._columns.items() if key[0] == source]
                stand &= column.settle(column.proven or {m for c in beside for m in c.proven})
        return stand

    def forget(self, name: str) -> None:
        """Drops a column that turned out to hold text, so that it decides no decimal mark."""
        self._columns = {key: column for key, column in self._columns.items() if key[1] != name}
        self._units.pop(name, None)

    def unit(self, name: str) -> str:
        """Returns a column's unit: a currency's sign, PERCENT, DURATION, or "" for none."""
        return self._units[name].sign

    def notes(self, name: str) -> Iterator[str]:
        """Yields a warning for each assumption that was made in reading a column."""
        yield from (c.note for key, c in self._columns.items() if key[1] == name and c.note)
        if (unit := self._units.get(name)) and unit.sign in _UNITS and unit.example:
            text, value = unit.example
            yield (
                f"Read the percentages in {name!r} as fractions: {quote(text)} is {value:g}."
                if unit.sign == PERCENT
                else f"Read the durations in {name!r} as seconds: {quote(text)} is {value:,.10g}."
            )


class _Unit:
    """The unit of a column's numbers, which must be the same in all its rows and sources."""

    def __init__(self) -> None:
        self.sign = ""
        self.example: tuple[str, float] | None = None
        self._bare = False

    def problem(self, unit: str, value: float) -> str | None:
        """Notes a cell's unit, and says how it conflicts with earlier cells, if it does.

        An amount may lack its currency, but 12 beside 12% can be either of two numbers.
        """
        if not unit and not abs(value) > 0:
            return None
        self.sign, self._bare = self.sign or unit, self._bare or not unit
        if unit not in ("", self.sign) or (not unit and self.sign in _UNITS):
            kind = _UNITS.get(self.sign, f"in {self.sign}")
            return f"is not {kind}, as earlier rows are. Convert it."
        if unit in _UNITS and self._bare:
            return f"is {_UNITS[unit]}, and earlier rows are plain numbers. Write all in one way."
        return None


class _AmbiguousCell(NamedTuple):
    cell: str  # with its place
    text: str
    point: float
    comma: float
    usual: str | None


class _Column:
    """One column of one source, and what its cells have shown of the decimal mark."""

    def __init__(self, name: str, decimal: str | None, unit: _Unit) -> None:
        self._name, self._decimal, self._unit = name, decimal, unit
        self._mark = decimal
        self.proven: set[str] = set()  # by cells that fit only one mark
        self.note = ""
        self._doubt: _AmbiguousCell | None = None  # the first cell that fits both
        self._guessed: set[str] = set()  # the marks by which such cells were read
        self._written: set[str] = set()  # the marks that they hold
        self._trailing_zero = self._whole = False

    def read(self, table: RawTable, rows: Sequence[int]) -> Floats:
        cells = table.cells(self._name, rows)
        try:
            distinct: list[Any] = list(dict.fromkeys(cells))
        except (TypeError, ValueError):  # lists and the like, from a frame
            cells = [cell if isinstance(cell, Hashable) else str(cell) for cell in cells]
            distinct = list(dict.fromkeys(cells))

        def name(cell: object) -> str:
            place = table.place(rows[cells.index(cell)], self._name)
            return f"{place}: {quote(as_text(cell))}"

        values, examples = _shortcut(distinct) or (None, distinct)
        readings = [read_cell(cell) for cell in examples]
        doubts = False
        for cell, reading in zip(examples, readings, strict=True):
            if problem := self._problem(cell, reading):
                raise InvalidInput(f"{name(cell)} {problem}")
            point, comma, _ = reading
            if point is None or comma is None:
                self.proven.add("," if point is None else ".")
            elif abs(point - comma) > 0:
                text, doubts = as_text(cell), True
                self._doubt = self._doubt or _AmbiguousCell(
                    name(cell), text, point, comma, table.usual_decimal
                )
                self._written.update(mark for mark in ".," if mark in text)
                self._trailing_zero |= bool(re.search(r"[.,]\d\d0", text))
            else:
                self._whole |= abs(point) > 0
        mark = self.likely_mark(table)
        if doubts:
            self._guessed.add(mark)
        if values is None:
            values = [_value_under(mark, reading) for reading in readings]
        for cell, value in zip(examples, readings, strict=True):
            if self._unit.example is None and value.unit and _value_under(mark, value):
                self._unit.example = as_text(cell), _value_under(mark, value)
        if (infinite := np.isinf(values)).any():
            cell = distinct[int(infinite.argmax())]
            raise InvalidInput(f"{name(cell)} is not finite. Correct it, or leave the cell blank.")
        chosen = dict(zip(distinct, values, strict=True))
        return np.fromiter(map(chosen.__getitem__, cells), np.float64, len(cells))

    def likely_mark(self, table: RawTable) -> str:
        return self._mark or max(self.proven, default=table.usual_decimal or ".")

    def _problem(self, cell: object, reading: Reading) -> str | None:
        if reading.point is None and reading.comma is None:
            return _why_no_number(cell)
        if self._decimal and (reading.point if self._decimal == "." else reading.comma) is None:
            return f"is no number with --decimal {self._decimal!r}. Correct one of the two."
        return self._unit.problem(reading.unit, _value_under(".", reading))

    def settle(self, proven: set[str]) -> bool:
        if self._doubt and not self._mark:
            self._mark = min(proven) if len(proven) == 1 else self._by_custom(self._doubt, proven)
        guessed, self._guessed = self._guessed, set()
        return guessed <= {self._mark}

    def _by_custom(self, doubt: _AmbiguousCell, proven: set[str]) -> str:
        usual = doubt.usual
        if not proven and usual and len(self._written) == 1:
            # A program that writes 12 for twelve would write 1.5, not 1.500, for one and a half.
            grouped = self._whole and self._trailing_zero
            if self._written == {usual} and not (grouped if usual == "." else self._whole):
                if usual == ",":
                    self.note = (
                        f"Read the comma in {quote(doubt.text)} (column {self._name!r}) as a "
                        "decimal mark, as is usual between semicolons. If it is not, give "
                        "--decimal '.'."
                    )
                return usual
            if self._written != {usual} and grouped:
                return usual
        raise InvalidInput(
            f"{doubt.cell} can be {doubt.point:g} or {doubt.comma:g}. Say which is the decimal "
            "mark: --decimal '.' for the first, --decimal ',' for the second."
        )


def _value_under(mark: str, reading: Reading) -> float:
    """Returns a cell's value under this decimal mark, or under the other if only that fits."""
    first, second = reading[:2] if mark == "." else reading[1::-1]
    return cast("float", second if first is None else first)


def _shortcut(cells: list[Any]) -> tuple[list[float], list[Any]] | None:
    """Reads typed numbers, or many texts in one notation, at once; see `read_uniform`."""
    kinds = set(map(type, cells))
    if kinds <= {float, int, bool, type(None)}:
        with suppress(OverflowError):
            values: list[float] = np.array(cells, dtype=np.float64).tolist()
            return values, [next((value for value in cells if value and value == value), None)]
    return read_uniform(cells) if kinds == {str} and len(cells) >= 100 else None


def _why_no_number(cell: object) -> str:
    text = as_text(cell)
    if re.fullmatch(r"\d+:\d\d([.,]\d+)?", text):
        return "can be minutes and seconds, or hours and minutes. Write durations as h:mm:ss."
    if text.strip("$€£ ") in ("-", "–", "—"):
        return "can mean zero or no value. Write 0, or leave the cell blank."
    if hasattr(cell, "isoformat"):
        return "is a date. Format the column as numbers, and check its values."
    return "is not a number, true/false or yes/no. Correct it, or leave the cell blank."
