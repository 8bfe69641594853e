"""Several files or frames as one table, whose columns are matched by name."""

from collections.abc import Iterator
from dataclasses import replace
from os import PathLike
from pathlib import Path

from fedab.data.cells import labels
from fedab.data.formats import files, frames, header
from fedab.data.formats.copies import Copies
from fedab.data.people.row_filter import RowFilter
from fedab.data.tables.layout import Layout
from fedab.data.tables.names import as_text, heading, listing, quote
from fedab.data.tables.read_options import ReadOptions
from fedab.data.tables.table import Opened, RawTable
from fedab_common.errors import InvalidInput


class Sources:
    """With `others`, the columns that the layout does not name are read too."""

    def __init__(self, data: object, layout: Layout, others: bool = False) -> None:
        given = list(data) if isinstance(data, list | tuple) else [data]
        if not given:
            raise InvalidInput("The list of data is empty. Give a file's path or a data frame.")
        self.layout, self._several = layout, len(given) > 1
        wanted = replace(layout.wanted(self._several), others=others)
        self._parts: list[tuple[str, Opened | None]] = []  # None for a file with nothing in it
        short, self._copies = [], Copies(harmless=layout.options.event_id_column is not None)
        for number, source in enumerate(given, 1):
            if isinstance(source, str | PathLike):
                name, opener = str(source), files.opener_of(source)
                self._copies.add_file(name, opener)
                empty = self._several and files.is_empty(opener, name)
                opened = None if empty else files.open_file(opener, name, wanted, layout.options)
                short.append(Path(source).name)
            else:
                name = f"Data frame {number}" if self._several else "The data frame"
                opened = frames.open_frame(source, name, wanted)
                self._copies.add_frame(name, source)
                short.append(name.lower() if self._several else "a data frame")
            self._parts.append((name, opened))
        self.name = ", ".join(name for name, _ in self._parts)
        self.short_name = ", ".join(short)  # without folders, for a report that is passed on
        self.headers = {name: opened.header for name, opened in self._parts if opened}
        self._check_columns(others)
        self.warnings: list[str] = []  # once the rows have been read to their end

    def narrow(self, options: ReadOptions) -> None:
        """Takes options that name more columns, from among those that came along."""
        self.layout = replace(self.layout, options=options)

    def __iter__(self) -> Iterator[RawTable]:
        """Reads all blocks from the start. A column keeps the spelling that it had first."""
        spellings: dict[str, str] = {}
        row_filter, empty = RowFilter(self.layout), []
        for name, opened in self._parts:
            rows = 0
            with files.unpacking(name):
                for table in opened.blocks() if opened else ():
                    columns = {}
                    for column, cells in table.columns.items():
                        first = spellings.setdefault(heading(column), column)
                        columns[column if first in table.columns else first] = cells
                    rows += len(table)
                    yield row_filter.apply(self._without_headers(replace(table, columns=columns)))
            if rows:
                self._copies.check_is_no_copy(name)
            else:
                empty.append(name)
        if len(empty) == len(self._parts):
            has = "have" if self._several else "has a header but"
            raise InvalidInput(f"{self.name} {has} no rows. Check the export.")
        self.warnings = [
            *([f"There are no rows in {listing(empty)}."] if empty else []),
            *self._joined(),
            *row_filter.finish(self.name),
        ]

    def _check_columns(self, others: bool) -> None:
        """Each column is in some source, and each source has something to give."""
        layout, headers = self.layout, list(self.headers.values())
        for column in layout.columns if headers else ():
            if not any(column in found.indexes for found in headers):
                raise header.lacks(column, *headers)
        for found in headers:
            if layout.contents and not (others or found.indexes.keys() & set(layout.contents)):
                raise header.lacks(layout.contents[0], found)
            # Without its arms, none of a file's people would be left.
            for column, _ in layout.options.where if layout.arm_column in found.indexes else ():
                if column not in found.indexes:
                    raise header.lacks(column, found)

    def _joined(self) -> Iterator[str]:
        lacking: dict[tuple[str, ...], list[str]] = {}
        for name, found in self.headers.items():
            if absent := tuple(c for c in self.layout.contents if c not in found.indexes):
                lacking.setdefault(absent, []).append(name)
        if lacking:
            gaps = (
                f"{listing(absent)} in {listing(names, 3)}" for absent, names in lacking.items()
            )
            yield (
                f"Joined the tables by {quote(self.layout.options.id_column or '')}. These "
                f"columns are absent, and were read as blank: {'; '.join(gaps)}."
            )

    def _without_headers(self, table: RawTable) -> RawTable:
        """Exports pasted one below the other must agree on the order of their columns."""
        present = [name for name in self.layout.columns if name in table.columns]
        texts, first = labels.texts_of(table.cells(present[0])), heading(present[0])
        heads = {text for text in set(texts) if not text[:1].isdigit() and heading(text) == first}
        if not heads:
            return table
        for row in (row for row, text in enumerate(texts) if text in heads):
            for name in present:
                if heading(text := as_text(table.columns[name][row])) != heading(name):
                    raise InvalidInput(
                        f"{table.place(row, name)}: a second header has {quote(text)} here. "
                        "Give each table as a file of its own, with one --data for each."
                    )
        return table.only([row for row, text in enumerate(texts) if text not in heads])
