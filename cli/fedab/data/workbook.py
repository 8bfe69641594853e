"""Excel workbooks (.xlsx)."""

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import islice
from typing import Any

import openpyxl

from fedab.data import header
from fedab.data.names import as_text, fold, listing, quote
from fedab.data.table import ReadOptions, Table, Wanted
from fedab_common.errors import InvalidInput


def read(data: bytes, source: str, wanted: Wanted, options: ReadOptions) -> Table:
    try:
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it skips; values are not affected.
            warnings.simplefilter("ignore")
            return _read(data, source, wanted, options)
    except InvalidInput:
        raise
    except Exception as error:  # a damaged archive fails in zipfile, zlib, XML or openpyxl
        raise InvalidInput(
            f"{source} is not a readable .xlsx workbook ({error}). Save it as .xlsx or CSV; "
            "unpack it first if it is a zip archive."
        ) from None


def _read(data: bytes, source: str, wanted: Wanted, options: ReadOptions) -> Table:
    with closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True)) as book:
        sheet, above, names = _choose_sheet(book.worksheets, source, wanted, options.sheet)
        title, source = sheet.title, f"{source}, sheet {quote(sheet.title)}"
        indexes = header.locate(names, wanted, f"{source}, row {above + 1}")
        rows = {
            number: [row[index] if index < len(row) else None for index in indexes.values()]
            for number, row in islice(enumerate(_rows(sheet), 1), above + 1, None)
            if any(as_text(cell) for cell in row)
        }
    if any(_is_formula(cell) for row in rows.values() for cell in row):
        _fill_in_results(rows, data, title, indexes, source)
    columns: dict[str, Sequence[object]] = {
        name: [row[index] for row in rows.values()] for index, name in enumerate(indexes)
    }
    return Table(source, columns, list(rows))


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
    fitting = [entry for entry in found if header.is_header(entry[2], wanted)]
    fitting = [entry for entry in fitting if entry[0].sheet_state == "visible"] or fitting
    if len(fitting) > 1:
        raise InvalidInput(
            f"{source}: the sheets {listing(entry[0].title for entry in fitting)} all have the "
            "columns. Choose one with --sheet."
        )
    return max(fitting or found, key=lambda entry: header.likeness(entry[2], wanted))


def _find_header(sheet: Any, wanted: Wanted) -> tuple[int, Sequence[object]]:
    rows = list(enumerate(islice(_rows(sheet), header.SEARCHED_ROWS))) or [(0, ())]
    return max(rows, key=lambda entry: _rank(entry[1], wanted))


def _rank(row: Sequence[object], wanted: Wanted) -> tuple[int, int]:
    held, filled = header.likeness(row, wanted)
    # Of two complete headers the upper one wins, or the rows between them would be lost.
    return held, min(filled, 2) if held == len(wanted.columns) else filled


def _is_formula(cell: object) -> bool:
    return cell.startswith("=") if isinstance(cell, str) else "Formula" in type(cell).__name__


def _fill_in_results(
    rows: dict[int, list[Any]], data: bytes, title: str, indexes: dict[str, int], source: str
) -> None:
    """Replaces formulas by their stored results. One without a result must not pass as blank."""
    with closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)) as book:
        for number, cells in enumerate(_rows(book[title], values_only=False), 1):
            for slot, (name, index) in enumerate(indexes.items()):
                if number in rows and _is_formula(rows[number][slot]):
                    if cells[index].value is None and cells[index].data_type != "str":
                        raise InvalidInput(
                            f"{source}, row {number}, column {name!r}: the formula has no stored "
                            "result. Open the workbook in a spreadsheet program and save it."
                        )
                    rows[number][slot] = cells[index].value
