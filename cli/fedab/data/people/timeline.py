"""The time of each row, each person's first exposure, and which rows lie outside their window."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from fedab.data.cells import times
from fedab.data.cells.ids import NOBODY
from fedab.data.people.person_totals import PersonTotals, Values
from fedab.data.tables import shapes
from fedab.data.tables.layout import Combined, Layout
from fedab.data.tables.names import listing
from fedab.data.tables.table import Flags, Floats, Ints, RawTable
from fedab_common.errors import InvalidInput

_EXPOSURE = Combined("exposure", "min")
_EARLIEST = Combined("outcome", "min")
_LATEST = Combined("outcome", "max")
_LEAD = Combined("time from an outcome to the exposure", "min")


class TimedRows(NamedTuple):
    """The rows of a block as `Timeline` needs them, with one entry a row in each array."""

    people: Ints
    when: Floats
    until: Floats  # later than `when` only for a date without a time of day
    exposed: Flags  # whether the row has an arm
    has_outcome: Flags


class Timeline:
    """Finds each person's first exposure, and leaves out outcomes outside their window.

    A log may come in any order, so the exposures are known only at its end. The first reading notes
    them, with each person's earliest and latest outcome. Only if one of those is outside the window
    must the log be read again, with the `exposures` known; or if a metric has a window of its own,
    or there are strays. Outcomes up to `grace` before the exposure count as if they came with it.
    """

    def __init__(self, layout: Layout, exposures: Floats | None, grace: float = 0.0) -> None:
        self._layout, self._known, self._grace = layout, exposures, grace
        self._window = layout.window_seconds * times.SECOND or np.inf
        spans = (_EARLIEST, _LATEST) if layout.window_seconds else (_EARLIEST,)
        self._spans = PersonTotals((_EXPOSURE, *spans) if layout.options.id_column else [_EXPOSURE])
        self._leads = PersonTotals([_LEAD])
        self.leads = np.zeros(0)  # by person: how long before the exposure the nearest outcome was
        self.end = -np.inf  # the latest time in the log
        self.exposures = np.zeros(0)  # by person; not finite where the times do not tell
        self.early_rows = self.late_rows = 0  # that the second reading left out
        self.early_people = self.late_people = 0  # that the first reading found
        known = np.zeros(0) if exposures is None else exposures
        self._first, self._last = (f.reduce(known, initial=np.nan) for f in (np.fmin, np.fmax))

    def add(self, rows: TimedRows, values: Values) -> Values:
        """Takes a block, and returns its values; on a second reading, NaN outside the window."""
        self.end = np.fmax.reduce(rows.until, initial=self.end)
        if self._known is None:
            self._note(rows, values)
            return values
        lead, _, age = self._offsets(rows)
        judged = rows.has_outcome & ~np.isnan(self._known[rows.people])
        early = judged & (lead > self._grace)
        self._leads.record(rows.people, {_LEAD: np.where(early, lead, np.nan)})
        self.early_rows += int(early.sum())
        self.late_rows += int((judged & (age > self._window)).sum())
        return self.within(rows, values)

    def _offsets(self, rows: TimedRows) -> tuple[Floats, Floats, Floats]:
        """How long each row precedes its exposure, and the most and least that it follows it.

        A row whose person has no exposure may belong to anyone, from the first to the last.
        """
        if self._known is None or not self._known.size:
            return (np.full(len(rows.people), np.nan),) * 3
        own = np.where(rows.people == NOBODY, np.nan, self._known[rows.people])
        first, last = (np.where(np.isnan(own), end, own) for end in (self._first, self._last))
        return first - rows.until, np.maximum(rows.when - first, 0), np.maximum(rows.when - last, 0)

    def late(self, rows: TimedRows) -> Flags:
        """Flags the rows that are known to come after their person's window."""
        return self._offsets(rows)[2] > self._window

    def within(self, rows: TimedRows, values: Values) -> Values:
        """Returns the values, with NaN for those that are known to lie outside their window."""
        lead, oldest, age = self._offsets(rows)
        early, late = lead > self._grace, age > self._window
        cuts = dict.fromkeys(self._layout.segment_columns, late)
        cuts |= dict.fromkeys(self._layout.outcomes, early | late)
        for key in self._layout.outcomes:
            if key.window:
                start, end = (round(seconds * times.SECOND) for seconds in key.window)
                cuts[key] = early | (oldest < start) | (age >= end)
                dated = rows.has_outcome & (rows.until > rows.when) & ~np.isnan(values[key])
                if (start % times.DAY or end % times.DAY) and dated.any():
                    raise InvalidInput(
                        f"Some values of {key.column!r} have a date and no time of day, and their "
                        "metric's window_seconds are not whole days. Export the full times."
                    )
        return {key: np.where(cuts.get(key, False), np.nan, x) for key, x in values.items()}

    def finish(self, in_an_arm: Flags) -> None:
        """Sets `exposures`, and counts the people with early or late outcomes.

        Only those flagged in `in_an_arm` are counted.
        """
        if self._known is not None:
            self._leads.make_room(len(in_an_arm))
            self.exposures, self.leads = self._known, self._leads.take()[_LEAD]
            return
        if not self._spans.count:
            self.exposures = np.broadcast_to(np.nan, len(in_an_arm))
            return
        self._spans.make_room(len(in_an_arm))
        spans = self._spans.take()
        self.exposures = spans.pop(_EXPOSURE)
        timed = in_an_arm & np.isfinite(self.exposures)
        if _EARLIEST in spans:
            self.early_people = int((timed & (spans[_EARLIEST] < self.exposures)).sum())
        if _LATEST in spans:
            with np.errstate(invalid="ignore"):
                ends = self.exposures + self._window
            self.late_people = int((timed & (spans[_LATEST] > ends)).sum())

    def still_open(self) -> Flags:
        """Flags the people whose window ends after the log does. Call it after `finish`."""
        if not self._layout.window_seconds:
            return np.zeros(len(self.exposures), bool)
        return self.exposures > self.end + 1 - self._window  # a day ends 1 µs before the next

    def _note(self, rows: TimedRows, values: Values) -> None:
        people, when, until, exposed, has_outcome = rows
        if not self._spans.count and np.isnan(when).all():
            return  # most tables have no times, and should not pay for them
        frozen = has_outcome.copy()
        for segment in self._layout.segment_columns if self._layout.options.time_columns else ():
            frozen |= ~np.isnan(values[segment])
        spans = {
            _EXPOSURE: np.where(exposed, np.nan_to_num(when, nan=-np.inf), np.nan),
            _EARLIEST: np.where(has_outcome, until, np.nan),
            _LATEST: np.where(frozen, when, np.nan),
        }
        self._spans.record(people, spans)


class RowTimes:
    """Each row's time: by `--time-column`, or else by the column that seems to hold it."""

    def __init__(self, layout: Layout, tables: Iterable[RawTable]) -> None:
        self._layout, self.times, self._loose = layout, times.Times(tables), times.Times(tables)
        self.given = bool(layout.options.time_columns)
        self._by_source: dict[str, str] = {}
        # Of the columns that were found: `--time-column` would refuse either fault.
        self.unreadable, self.are_complete = "", True

    @property
    def names(self) -> list[str]:
        """The columns of times: those given, or else those found, the likeliest first."""
        found = dict.fromkeys(self._by_source.values())
        return [*self._layout.options.time_columns] or shapes.ranked(found, shapes.time_rank)

    def read(self, table: RawTable, rows: Sequence[int], needed: Flags) -> tuple[Floats, Floats]:
        """Returns the earliest and the latest time that each row can have, NaN if it has none.

        With `--time-column`, it is an error if a row flagged in `needed` has no time.
        """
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

    def read_loosely(self, table: RawTable, rows: Sequence[int]) -> tuple[Floats, Floats]:
        """Reads `--time-column` in rows that are left out. A bad cell is NaN, and nothing warns."""
        found = np.full(len(rows), np.nan)
        if not (rows and self.given and (column := self._column(table, rows))):
            return found, found
        try:
            found = self._loose.read(table, column, rows)
        except InvalidInput:
            if len(rows) > 1:
                found = np.concatenate([self.read_loosely(table, [row])[0] for row in rows])
        return found, times.latest(table, column, rows, found)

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
