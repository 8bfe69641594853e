"""Rows that tell of the same event: left out with `--event-id-column`, and otherwise noticed."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from fedab.data.cells import times
from fedab.data.cells.ids import IdColumn, Ids, are_blank, grown, hashes_of, id_texts
from fedab.data.tables import shapes
from fedab.data.tables.layout import Layout
from fedab.data.tables.table import Flags, Floats, Ints, RawTable


class EventRepeats(NamedTuple):
    """How many rows repeated an earlier event, by one column of event ids."""

    column: str | None  # None for rows without an id, which several sources have in common
    rows: int  # whose id was seen before
    differing: int  # those of them that say something else than the first did


class RepeatedEvents:
    """Finds repeated events, by `--event-id-column` or by a column that seems to hold ids."""

    def __init__(self, layout: Layout, several_sources: bool) -> None:
        self._used, column = layout.columns, layout.options.event_id_column
        self._given = None if column is None else IdColumn(column, "events")
        self._is_log = layout.options.id_column is not None
        self._may_overlap = several_sources and self._is_log
        self._seen: dict[str | None, _Seen] = {}
        self.found: list[EventRepeats] = []
        self.unlike = np.zeros(0, np.int64)  # the last block's left-out rows that are no copies

    def fresh(
        self, table: RawTable, rows: Sequence[int], contents: list[Floats], when: Floats
    ) -> Flags:
        """Flags the rows that count: all, but for repeats of an id in `--event-id-column`.

        `contents` are the rows' people, arms and values, which show whether a repeat is a copy.
        """
        if self._given:
            return ~self._by_id(self._given.name, self._given.read(table, rows), contents)
        unused = (name for name in table.columns if name not in self._used)
        name = next(iter(shapes.ranked(unused, shapes.event_id_rank)), None)
        kind = name and shapes.event_id_rank(name)
        exact = when % times.DAY > 0  # on one day, a person may well do the same thing twice
        if name and (self._is_log or kind not in (shapes.ANY_ID, shapes.ORDER_ID)):
            texts = id_texts(table.cells(name, rows))
            if kind == shapes.ANY_ID:  # it may name people, whose rows differ only in their time
                texts = [text if known else "" for text, known in zip(texts, exact, strict=True)]
            timed = kind in (shapes.ANY_ID, shapes.ORDER_ID)
            self._by_id(name, texts, [*contents, when] if timed else contents)
        elif self._may_overlap:
            marks = _row_hashes([*contents, when])[exact]
            source = np.full(len(marks), hash(table.source))
            self._seen.setdefault(None, _Seen()).add(marks, source)
        return np.ones(len(rows), bool)

    def finish(self) -> None:
        """Fills in `found` after the last row, and frees the ids. Rounded ids are an error."""
        if self._given:
            self._given.check_none_was_zeroed()
        self.found = [
            EventRepeats(name, s.rows, s.differing) for name, s in self._seen.items() if s.rows
        ]
        self._seen = {}

    def _by_id(self, column: str, texts: list[str], contents: list[Floats]) -> Flags:
        named, repeated = ~are_blank(texts), np.zeros(len(texts), bool)
        seen = self._seen.setdefault(column, _Seen())
        repeated[named], differs = seen.add(hashes_of(texts)[named], _row_hashes(contents)[named])
        if self._given:
            self.unlike = np.flatnonzero(named)[differs]
        return repeated


class _Seen:
    """The event ids so far, each with a short hash of its first row's contents."""

    def __init__(self) -> None:
        self._ids, self._marks = Ids(), np.zeros(0, np.int16)
        self.rows = self.differing = 0

    def add(self, hashes: Ints, marks: Ints) -> tuple[Flags, Flags]:
        """Records these ids. Flags those that were seen before, and those with other contents."""
        known, marks = self._ids.count, (marks >> 48).astype(np.int16)
        numbers = self._ids.number_hashes(hashes)
        # Numbers are given in order, so a new one is larger than all before it.
        new = numbers > np.maximum.accumulate(np.append(known - 1, numbers))[:-1]
        self._marks = grown(self._marks, self._ids.count, 0)
        self._marks[numbers[new]] = marks[new]
        self.rows += int((~new).sum())
        differs = marks != self._marks[numbers]
        self.differing += int(differs.sum())
        return ~new, differs


def _row_hashes(columns: Iterable[Floats]) -> Ints:
    """A 64-bit hash of each row, with the finalizer of SplitMix64."""
    mixed = np.zeros(1, np.uint64)
    for column in columns:
        mixed = mixed ^ np.nan_to_num(column + 0.0, nan=np.inf).view(np.uint64)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    return mixed.view(np.int64)
