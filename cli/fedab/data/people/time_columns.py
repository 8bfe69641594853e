"""Finds the time of each row."""

from collections.abc import Sequence

import numpy as np

from fedab.data.cells import times
from fedab.data.cells.ids import Flags
from fedab.data.cells.numbers import Floats
from fedab.data.tables import shapes
from fedab.data.tables.layout import Layout
from fedab.data.tables.names import listing
from fedab.data.tables.table import RawTable
from fedab_common.errors import InvalidInput


class TimeColumns:
    """Each row's time: by `--time-column`, or else by the column that seems to hold it."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self.times = layout, times.Times()
        self.given = bool(layout.options.time_columns)
        self._by_source: dict[str, str] = {}
        # Of the columns that were found: `--time-column` would refuse either fault.
        self.unreadable, self.are_complete = "", True

    @property
    def names(self) -> list[str]:
        found = dict.fromkeys(self._by_source.values())
        return [*self._layout.options.time_columns] or shapes.ranked(found, shapes.time_rank)

    def read(self, table: RawTable, rows: Sequence[int], needed: Flags) -> tuple[Floats, Floats]:
        """The earliest and latest that each row can be. Only those `needed` must have a time."""
        found, column = np.full(len(rows), np.nan), self._column(table, rows)
        try:
            if column is not None:
                found = self.times.read(table, column, rows)
        except InvalidInput as error:
            if self.given:
                raise
            self.unreadable = self.unreadable or str(error)
        if (undated := needed & np.isnan(found)).any():
            if self.given:
                raise self._no_time(table, rows[int(undated.argmax())], column)
            self.are_complete = False
        return found, found if column is None else times.latest(table, column, rows, found)

    def _column(self, table: RawTable, rows: Sequence[int]) -> str | None:
        if self.given:
            return next((name for name in self.names if name in table.columns), None)
        if table.source not in self._by_source:
            unused = (name for name in table.columns if name not in self._layout.contents)
            for name in shapes.ranked(unused, shapes.time_rank):
                if times.holds_times(name, table.cells(name, rows)):
                    self._by_source[table.source] = name
                    break
        return self._by_source.get(table.source)

    def _no_time(self, table: RawTable, row: int, column: str | None) -> InvalidInput:
        if column is None:
            return InvalidInput(
                f"{table.source} has arms or outcomes, but no column of times "
                f"({listing(self.names)}). If it has another name there, give --time-column again "
                "with that name."
            )
        return InvalidInput(
            f"{table.place(row, column)}: the time is blank, so the row cannot be put in order. "
            "Fill it in, or remove the row."
        )
