"""Excel workbooks (.xlsx)."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import islice
from typing import Any

import openpyxl

from fedab.data.formats import header
from fedab.data.tables.names import as_text, fold, listing, quote
from fedab.data.tables.table import Header, Opened, RawTable, Wanted
from fedab_common.errors import InvalidInput

_UNCALCULATED = re.compile(
    rb"""calcPr\b[^>]*\b(fullCalcOnLoad=["'](1|true)|(calcCompleted|calcOnSave)=["'](0|false))"""
)
_RECALCULATE = (
    "Open the workbook in a spreadsheet program, recalculate all of it (Ctrl+Alt+F9 in Excel, "
    "Ctrl+Shift+F9 in LibreOffice), and save it."
)


def open_workbook(data: bytes, source: str, wanted: Wanted, sheet: str | None) -> Opened:
    """Reads the wanted columns of an xlsx file: from `sheet`, or the sheet that has them."""
    try:
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it skips; values are not affected.
            warnings.simplefilter("ignore")
            found, table = _read(data, source, wanted, sheet)
            return Opened(found, lambda: [table])
    except InvalidInput:
        raise
    except Exception as error:  # a damaged archive fails in zipfile, zlib, XML or openpyxl
        raise InvalidInput(
            f"{source} is not a readable .xlsx workbook ({error}). Save it as .xlsx or CSV; "
            "unpack it first if it is a zip archive."
        ) from None


def _read(data: bytes, source: str, wanted: Wanted, chosen: str | None) -> tuple[Header, RawTable]:
    with closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True)) as book:
        sheet, above, names = _choose_sheet(book.worksheets, source, wanted, chosen)
        title, source = sheet.title, f"{source}, sheet {quote(sheet.title)}"
        found = header.locate(names, wanted, f"{source}, row {above + 1}")
        indexes = found.indexes
        rows = {
            number: [row[index] if index < len(row) else None for index in indexes.values()]
            for number, row in islice(enumerate(_rows(sheet), 1), above + 1, None)
            if any(as_text(cell) for cell in row)
        }
    columns = {name: [row[slot] for row in rows.values()] for slot, name in enumerate(indexes)}
    formulas = {name for name, cells in columns.items() if any(map(_is_formula, cells))}
    table = RawTable(source, {**columns}, list(rows))
    if not formulas:
        return found, table
    stored = _stored_results(data, title, {name: indexes[name] for name in formulas})
    notes, stale = [], _awaits_calculation(data)
    for name in [name for name in columns if name in formulas]:
        try:
            notes += _fill_in_results(table, name, columns[name], stored[name], stale)
        except InvalidInput:
            if wanted.others or name in wanted.columns:
                raise
            del table.columns[name]
    return found, replace(table, warnings=tuple(notes))


def _rows(sheet: Any, values_only: bool = True) -> Iterator[Sequence[Any]]:
    # Some writers state too small a range, and openpyxl would stop at its end.
    sheet.reset_dimensions()
    yield from (sheet.iter_rows(values_only=values_only))


def _choose_sheet(
    sheets: Sequence[Any], source: str, wanted: Wanted, name: str | None
) -> tuple[Any, int, Sequence[object]]:
    """The sheet that has the columns, the number of rows above its header, and the header."""
    if name is not None:
        named = [sheet for sheet in sheets if fold(sheet.title) == fold(name)]
        if not named:
            raise InvalidInput(
                f"{source} has no sheet {quote(name)}. Give --sheet one of "
                f"{listing(sheet.title for sheet in sheets)}."
            )
        sheets = named
    found = [(sheet, *_find_header(sheet, wanted)) for sheet in sheets]
    held = [header.score(entry[2], wanted)[0] for entry in found]
    enough = max(_needed(wanted), *held)
    fitting = [entry for entry, size in zip(found, held, strict=True) if size == enough]
    fitting = [entry for entry in fitting if entry[0].sheet_state == "visible"] or fitting
    if len(fitting) > 1:
        raise InvalidInput(
            f"{source}: the sheets {listing(entry[0].title for entry in fitting)} all have the "
            "columns. Choose one with --sheet."
        )
    return max(fitting or found, key=lambda entry: header.score(entry[2], wanted))


def _find_header(sheet: Any, wanted: Wanted) -> tuple[int, Sequence[object]]:
    rows = list(enumerate(islice(_rows(sheet), header.SEARCHED_ROWS))) or [(0, ())]
    return max(rows, key=lambda entry: _rank(entry[1], wanted))


def _rank(row: Sequence[object], wanted: Wanted) -> tuple[int, int]:
    held, filled = header.score(row, wanted)
    # Of two complete headers the upper one wins, or the rows between them would be lost.
    return held, min(filled, 2) if held >= _needed(wanted) else filled


def _needed(wanted: Wanted) -> int:
    return len(wanted.columns) - len(wanted.optional)


def _is_formula(cell: object) -> bool:
    return cell.startswith("=") if isinstance(cell, str) else "Formula" in type(cell).__name__


def _stored_results(data: bytes, title: str, indexes: dict[str, int]) -> dict[str, dict[int, Any]]:
    """By column and row number, the values that the file holds; a formula's empty text is one."""
    stored: dict[str, dict[int, Any]] = {name: {} for name in indexes}
    with closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)) as book:
        for number, cells in enumerate(_rows(book[title], values_only=False), 1):
            for name, index in indexes.items():
                if index < len(cells):
                    cell = cells[index]
                    if cell.value is not None or cell.data_type == "str":
                        stored[name][number] = cell.value
    return stored


def _awaits_calculation(data: bytes) -> bool:
    """Whether the writer left the formulas for the next program that opens the workbook.

    This reads the XML itself, as openpyxl gives `fullCalcOnLoad` as true where it is absent.
    """
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = [name for name in archive.namelist() if name.endswith("workbook.xml")]
        return any(_UNCALCULATED.search(archive.read(part)) for part in parts)


def _fill_in_results(
    table: RawTable, name: str, cells: list[Any], stored: dict[int, Any], stale: bool
) -> list[str]:
    """Replaces formulas by their results, and gives warnings. A stand-in must not pass as one."""
    rows = [row for row, cell in enumerate(cells) if _is_formula(cell)]
    for row in rows:
        if table.positions[row] not in stored:
            raise InvalidInput(
                f"{table.place(row, name)}: the formula has no stored result. {_RECALCULATE}"
            )
        cells[row] = stored[table.positions[row]]
    # Libraries that write workbooks cannot calculate, and store 0 for every formula.
    zeros = all(cells[row] == 0 for row in rows)
    where = table.place(rows[0], name)
    if stale and not any(cells[row] for row in rows):
        raise InvalidInput(
            f"{where}: the formulas were never calculated, so their stored results are not "
            f"their values. {_RECALCULATE}"
        )
    if stale:
        return [f"{where}: the formulas' stored results may be out of date. {_RECALCULATE}"]
    if zeros:
        return [f"{where}: every formula gives 0, as if none was calculated. {_RECALCULATE}"]
    return []
