"""Several files or frames as one table: columns matched by name, rows filtered by `--where`."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, lru_cache
from os import PathLike
from pathlib import Path

import numpy as np

from fedab.data.cells import labels
from fedab.data.cells.labels import BLANK
from fedab.data.formats import files, frames, header
from fedab.data.formats.textfile import PIECE_BYTES, Opener
from fedab.data.tables import shapes
from fedab.data.tables.layout import Layout, ReadOptions
from fedab.data.tables.names import as_text, count, fold, heading, listing, quote
from fedab.data.tables.table import Opened, RawTable, Wanted
from fedab_common.errors import InvalidInput

_MOST_EXAMPLES = 1_000
_MATCH, _NO_VALUE, _OTHER_VALUE = range(3)


class Sources:
    """Opens files or frames, and yields their rows in blocks, as often as it is iterated.

    With `others`, the columns that the layout does not name are read too.
    """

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
                opened = self._open(opener, name, wanted)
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
        """Replaces the reading options. Any new column that they name must be among those read."""
        self.layout = replace(self.layout, options=options)

    def __iter__(self) -> Iterator[RawTable]:
        """Reads all blocks from the start. A column keeps the spelling that it had first."""
        spellings: dict[str, str] = {}
        row_filter, empty, totals = RowFilter(self.layout), [], 0
        for name, opened in self._parts:
            rows = 0
            with files.unpacking(name):
                for table in opened.blocks() if opened else ():
                    columns = {}
                    for column, cells in table.columns.items():
                        first = spellings.setdefault(heading(column), column)
                        columns[column if first in table.columns else first] = cells
                    rows += len(table)
                    body = self._without_headers(replace(table, columns=columns))
                    events = self._without_totals(body)
                    totals += len(body) - len(events)
                    yield row_filter.apply(events)
            if rows:
                self._copies.check_is_no_copy(name)
            else:
                empty.append(name)
        if len(empty) == len(self._parts):
            has = "have" if self._several else "has a header but"
            raise InvalidInput(f"{self.name} {has} no rows. Check the export.")
        self.warnings = [
            *([f"There are no rows in {listing(empty)}."] if empty else []),
            *([f"Left out {count(totals, 'row')} of totals."] if totals else []),
            *self._joined(),
            *row_filter.finish(self.name),
        ]

    def _open(self, opener: Opener, name: str, wanted: Wanted) -> Opened | None:
        """Opens a file. One among several may have no bytes at all, and then gives None."""
        with files.unpacking(name), opener() as stream:
            empty = self._several and not stream.read(1)
            return None if empty else files.open_file(opener, name, wanted, self.layout.options)

    def _check_columns(self, others: bool) -> None:
        """Raises unless each needed column is in some source, and each source has a use."""
        layout, headers = self.layout, list(self.headers.values())
        for column in layout.columns if headers else ():
            if not any(column in found.indexes for found in headers):
                raise header.missing_column(column, *headers)
        for found in headers:
            if layout.contents and not (others or found.indexes.keys() & set(layout.contents)):
                raise header.missing_column(layout.contents[0], found)
            # Without its arms, none of a file's people would be left.
            for column, _ in layout.options.where if layout.arm_column in found.indexes else ():
                if column not in found.indexes:
                    raise header.missing_column(column, found)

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
        """Drops repeated headers, as in pasted exports. Their columns must be in one order."""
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

    def _without_totals(self, table: RawTable) -> RawTable:
        """Drops rows with "Total" or the like for an id or a time, and no arm or other time."""
        options = self.layout.options
        times = options.time_columns or shapes.ranked(table.columns, shapes.time_rank)[:1]
        labelled = {
            row
            for name in filter(None, (options.id_column, options.event_id_column, *times))
            for row, cell in enumerate(table.columns.get(name, ()))
            if isinstance(cell, str)
            and len(cell) < 16
            and cell.strip(" :").lower() in labels.TOTALS
        }
        for name in filter(None, (self.layout.arm_column, *times)):
            labelled = {
                row
                for row in labelled
                if labels.kind_of(text := as_text(table.cells(name)[row])) == BLANK
                or text.strip(" :").lower() in labels.TOTALS
            }
        return table.only(sorted({*range(len(table))} - labelled)) if labelled else table


class Copies:
    """Refuses a source whose rows would count twice: one given again, or a copy of another.

    Copies are `harmless` if the events have ids, since their repeats are then left out.
    """

    def __init__(self, harmless: bool) -> None:
        self._harmless = harmless
        self._given: set[object] = set()
        self._openers: dict[str, Opener] = {}
        self._starts: dict[str, bytes] = {}
        self._by_start: defaultdict[bytes, list[str]] = defaultdict(list)
        self._whole = cache(self._digest)

    def add_file(self, name: str, opener: Opener) -> None:
        """Registers a file, and raises if the same file was given before, under any name."""
        if (status := Path(name).expanduser().stat()).st_ino:
            self._add(name, (status.st_dev, status.st_ino))
        if not self._harmless:
            self._openers[name] = opener
            self._starts[name] = self._digest(name, whole=False)
            self._by_start[self._starts[name]].append(name)

    def add_frame(self, name: str, frame: object) -> None:
        """Registers a data frame, and raises if the same object was given before."""
        self._add(name, id(frame))

    def check_is_no_copy(self, name: str) -> None:
        """Raises if this file has the same bytes as an earlier one.

        Call it only for a file with rows, since the empty shards of an export are all alike.
        """
        alike = self._by_start[self._starts[name]] if name in self._starts else [name]
        for other in alike[: alike.index(name)]:
            if self._whole(other) == self._whole(name):
                raise InvalidInput(
                    f"{name} is a copy of {other}, so its rows would count twice. Give only one."
                )

    def _add(self, name: str, identity: object) -> None:
        if identity in self._given:
            raise InvalidInput(
                f"{name} is given twice, so its rows would count twice. Give it once."
            )
        self._given.add(identity)

    def _digest(self, name: str, whole: bool = True) -> bytes:
        with files.unpacking(name), self._openers[name]() as stream:
            digest = hashlib.sha256(stream.read(PIECE_BYTES))
            while whole and (piece := stream.read(PIECE_BYTES)):
                digest.update(piece)
        return digest.digest()


class RowFilter:
    """Applies `--where`: in each named column, a row must have one of the values given.

    An order seldom names the experiment. So a row with no arm may also be blank there: it counts
    only if a row that does match puts its person in an arm.
    """

    def __init__(self, layout: Layout) -> None:
        self._where, self._arm_column = layout.options.where, layout.arm_column
        self._is_log = layout.options.id_column is not None
        # An arm may be named as a blank is.
        self._arms = {fold(arm) for arm in layout.arms or ("none",)}
        self._held = {column: Counter[str]() for column, _ in self._where}
        self._unseen = dict.fromkeys(self._where)
        self._fit = lru_cache(_MOST_EXAMPLES)(self._compare)
        self._matched = self._kept_blank = self._blank = self._other = 0

    def apply(self, table: RawTable) -> RawTable:
        """Returns the rows of a block that pass, and counts the others."""
        if not self._where:
            return table
        fits = np.full(len(table), _MATCH)
        for column, held in self._held.items():
            texts = labels.texts_of(table.cells(column))
            if len(held) < _MOST_EXAMPLES:
                held.update(filter(None, texts))
            by_text = {text: self._fit(column, text) for text in set(texts)}
            fits = np.maximum(fits, np.fromiter(map(by_text.__getitem__, texts), int, len(texts)))
        kept, blank = fits == _MATCH, np.flatnonzero(fits == _NO_VALUE)
        self._matched += int(kept.sum())
        if self._arm_column is not None:
            arms = labels.texts_of(table.cells(self._arm_column, blank.tolist()))
            armless = {arm for arm in set(arms) if labels.kind_of(arm) == BLANK}
            armless -= {arm for arm in armless if fold(arm) in self._arms}
            kept[blank] = [arm in armless for arm in arms]
        self._kept_blank += int(kept[blank].sum()) if self._is_log else 0
        self._blank += int((~kept[blank]).sum())
        self._other += int((fits == _OTHER_VALUE).sum())
        return table.only(np.flatnonzero(kept).tolist())

    def finish(self, source: str) -> Iterator[str]:
        """Says what was left out. A value that no row has is taken for a typing mistake."""
        for column, value in self._unseen:
            held = listing(text for text, _ in self._held[column].most_common())
            raise InvalidInput(
                f"{source}: no row has {quote(value)} in column {column!r}, which holds "
                f"{held or 'only blanks'}. Correct --where."
            )
        if self._where and not self._matched:
            raise InvalidInput(f"{source}: no row meets every --where at once. Leave one out.")
        if self._other or self._blank or self._kept_blank:
            names = " or ".join(map(quote, self._held))
            yield (
                f"--where matched {count(self._matched, 'row')}, and left out "
                f"{self._other + self._blank:,}"
                + (f", of which {self._blank:,} had a blank in {names}." if self._blank else ".")
                + (
                    f" It kept {count(self._kept_blank, 'row')} with no arm and a blank in "
                    f"{names}, for the people of the rows that match."
                    if self._kept_blank
                    else ""
                )
            )

    def _compare(self, column: str, text: str) -> int:
        """Matches a cell to a column's values as arms are matched. "" matches any blank."""
        key, blank = labels.comparison_keys(text)[1], labels.kind_of(text) == BLANK
        met = [
            (name, value)
            for name, value in self._where
            if name == column and (labels.comparison_keys(value)[1] == key if value else blank)
        ]
        for condition in met:
            self._unseen.pop(condition, None)
        return _MATCH if met else _NO_VALUE if blank else _OTHER_VALUE
