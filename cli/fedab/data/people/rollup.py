"""One pass over the sources, from rows to people. Without an id column, each row is one."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from fedab.data.cells import ids, labels
from fedab.data.cells.ids import NOBODY
from fedab.data.cells.labels import BLANK, OTHER, SEVERAL, Labels
from fedab.data.cells.numbers import Numbers
from fedab.data.people.experiments import Experiments
from fedab.data.people.person_ids import PersonIds
from fedab.data.people.person_totals import OrderCheck, PersonArms, PersonTotals, Values
from fedab.data.people.repeated_events import RepeatedEvents
from fedab.data.people.repeated_ids import RepeatedIds
from fedab.data.people.sources import Sources
from fedab.data.people.timeline import RowTimes, TimedRows, Timeline
from fedab.data.tables.layout import Layout
from fedab.data.tables.table import Flags, Ints, RawTable

NO_ID, PLACEHOLDER, MARKED, REPEATED = "no id", "placeholder", "marked", "repeated"  # causes


class Rollup:
    """Reads all sources once, and holds each person's arm and totals.

    It also keeps the counts from which the warnings tell what was left out. A second reading is
    given the `timeline` and the `placeholders`, by their people's numbers, that the first found.
    """

    def __init__(
        self,
        sources: Sources,
        layout: Layout,
        numbers: Numbers,
        timeline: Timeline | None = None,
        placeholders: Mapping[int, str] | None = None,
    ) -> None:
        self.layout, self.numbers, self.placeholders = layout, numbers, placeholders or {}
        self.arms = Labels(layout.arm_column or "", layout.arms, "arms")
        self.segments = [Labels(s.name, s.values, "values") for s in layout.segments]
        column, keys = layout.options.id_column, (*layout.values, *layout.segment_columns)
        self.person_ids = None if column is None else PersonIds(column)
        self.time_columns = RowTimes(layout, sources)
        self.timeline = timeline or Timeline(layout, None)
        timed, is_log = self.time_columns.given, column is not None
        self._people, self.totals = PersonArms(), PersonTotals(keys, by_time=timed and is_log)
        self._order = OrderCheck(keys if is_log and not timed else ())
        self.events = RepeatedEvents(layout, len(sources.headers) > 1)
        self.repeated_ids, self.experiments = RepeatedIds(layout.columns), Experiments(layout)
        self.rows = self.without_id = self.unplaced = self.without_arm = 0
        self.has_outcome_without_arm = False
        # The arms and values of rows that are left out and may matter, in blocks, by their cause.
        self.strays: defaultdict[str, list[tuple[Ints, Values]]] = defaultdict(list)
        self.warnings: list[str] = []
        # Only counted columns may hold text, such as an order's code.
        self.numeric = list(dict.fromkeys(k.column for k in layout.values if k.how != "count"))
        for table in sources:
            self._add(table)
        self.warnings += sources.warnings
        self.person_arms: NDArray[np.int8] = self._people.arms()  # also those who are left out
        self._finish(sources)

    def _add(self, table: RawTable) -> None:
        self.warnings += table.warnings
        if self.layout.arm_column is None:
            arms = np.zeros(len(table), np.int64)
        else:
            arms = self.arms.read(table, range(len(table)))
        self.experiments.add(table, arms)
        if self.person_ids is None:
            everyone, counts = np.full(len(table), NOBODY), arms >= 0
            cause, lost = MARKED, arms == SEVERAL
            self.unplaced += int((arms == BLANK).sum())
        else:
            everyone = self.person_ids.number(table)
            # Many logs name the arm only in the row of the exposure.
            counts = (everyone != NOBODY) & (arms >= BLANK)
            cause, lost = NO_ID, (everyone == NOBODY) & (arms != OTHER)
            self.without_id += int((lost & (arms >= BLANK)).sum())
        self._keep(cause, arms[lost], *self._read_loosely(table, lost, everyone))
        rows = np.flatnonzero(counts)
        fresh, own, values = self._count(table, rows.tolist(), everyone[rows], arms[rows])
        # A row with another arm makes its person a stray, whose values are needed too.
        foreign = (everyone != NOBODY) & (arms < BLANK)
        other, beside = self._read_loosely(table, foreign, everyone)
        late, beside = self.timeline.late(other), self.timeline.within(other, beside)
        self._people.assign(other.people, np.where(late, BLANK, arms[foreign]))
        order = np.argsort(np.append(rows[fresh], np.flatnonzero(foreign)), kind="stable")
        beside = {key: np.where(late, np.nan, beside.get(key, np.nan)) for key in values}
        values = {key: np.append(x, beside[key])[order] for key, x in values.items()}
        people, when = np.append(own.people, other.people), np.append(own.when, other.when)
        self.totals.record(people[order], values, when[order])
        if self.person_ids is None:
            arms[rows[~fresh]] = OTHER
            self.repeated_ids.add(table, arms)

    def _read_loosely(self, table: RawTable, flags: Flags, who: Ints) -> tuple[TimedRows, Values]:
        """Reads the flagged rows, which are left out, so that no cell of theirs is an error."""
        rows = np.flatnonzero(flags).tolist()
        when, never = self.time_columns.read_loosely(table, rows), np.zeros(len(rows), bool)
        return TimedRows(who[flags], *when, never, never), self._values(table, rows, strictly=False)

    def _keep(self, cause: str, arms: Ints, rows: TimedRows, values: Values) -> None:
        """Keeps strays: in a log the rows with an outcome that may count, and otherwise all."""
        values = self.timeline.within(rows, values)
        kept = self.has_outcome(values, len(arms)) | (self.person_ids is None)
        if kept.any():
            self.strays[cause].append((arms[kept], _some(rows, values, kept)[1]))

    def has_outcome(self, values: Values, size: int) -> Flags:
        """Flags those of so many rows or people that have a value of any outcome."""
        found = np.zeros(size, bool)
        for key in self.layout.outcomes:
            found |= ~np.isnan(values[key])
        return found

    def _count(
        self, table: RawTable, rows: Sequence[int], people: Ints, arms: Ints
    ) -> tuple[Flags, TimedRows, Values]:
        """Flags the rows that repeat no event, and returns those with the values that count."""
        values = self._values(table, rows)
        has_outcome = self.has_outcome(values, len(rows))
        when, until = self.time_columns.read(table, rows, needed=has_outcome | (arms >= 0))
        contents = [people.astype(float), arms.astype(float), *values.values()]
        fresh = self.events.fresh(table, rows, contents, when)
        if self.person_ids is None:
            people = self._people.count + np.cumsum(fresh) - 1
        else:
            self.person_ids.count_outcomes(people, arms, fresh & has_outcome)
        timed = TimedRows(people, when, until, arms >= 0, has_outcome)
        doubtful = np.isin(people, [*self.placeholders])
        anyones = timed._replace(people=np.where(doubtful, NOBODY, people))
        for cause, such in ((REPEATED, self.events.unlike), (PLACEHOLDER, doubtful & fresh)):
            self._keep(cause, arms[such], *_some(anyones, values, such))
        self._people.assign(people, np.where(fresh & ~self.timeline.late(timed), arms, BLANK))
        arms, (new, values) = arms[fresh], _some(timed, values, fresh)
        counted = self.timeline.add(new, values)
        self._order.record(new.people, counted, new.when)
        self.rows += len(arms)
        self.without_arm += int((arms == BLANK).sum())
        self.has_outcome_without_arm |= bool((new.has_outcome & (arms == BLANK)).any())
        return fresh, new, counted

    def _values(self, table: RawTable, rows: Sequence[int], strictly: bool = True) -> Values:
        read = self.numbers.read if strictly else self.numbers.read_loosely
        columns = {name: read(table, name, rows) for name in self.numeric}
        for name in dict.fromkeys(k.column for k in self.layout.values if k.column not in columns):
            blank = ids.are_blank(labels.texts_of(table.cells(name, rows)))
            columns[name] = np.where(blank, np.nan, 1.0)
        for segment in self.segments if strictly else ():
            codes = segment.read(table, rows)
            index = np.where(codes < 0, len(segment.names), codes)
            columns[segment.column] = np.where(codes == BLANK, np.nan, index)
        keys = (*self.layout.values, *(self.layout.segment_columns if strictly else ()))
        return {key: columns[key.column] for key in keys}

    def _finish(self, sources: Sources) -> None:
        """Draws the conclusions, and frees what only they needed."""
        kept = self.person_arms >= 0
        self.events.finish()
        self.timeline.finish(kept)
        self.totals.make_room(len(kept))
        self.ties = self.totals.ties(kept) | self._order.ties(kept)
        self.out_of_order = self._order.differences(self.totals, kept)
        if self.person_ids:
            self.person_ids.finish(sources, self.person_arms)
        # With one row each, people bring their whole outcomes, and the last row ends no window.
        is_log = bool(self.person_ids and self.person_ids.repeat)
        self.still_open = np.flatnonzero(kept & self.timeline.still_open() & is_log)
        if self.time_columns.given:
            self.person_arms[self.still_open] = OTHER


def _some(rows: TimedRows, values: Values, which: Flags | Ints) -> tuple[TimedRows, Values]:
    return TimedRows._make(x[which] for x in rows), {key: x[which] for key, x in values.items()}


def roll_up(sources: Sources, layout: Layout, numbers: Numbers) -> Rollup:
    """Reads the sources, and again if their end overturns a decimal mark, a window or an id."""
    rollup = Rollup(sources, layout, numbers)
    stand = [numbers.settle(name) for name in rollup.numeric]
    timeline, ids = rollup.timeline, rollup.person_ids
    placeholders = {person: each.id for person, each in ids.placeholders.items()} if ids else {}
    has_strays = ids and (rollup.strays or placeholders or ids.misspelt.size or ids.linked.size)
    has_strays = has_strays or (ids and SEVERAL in rollup.person_arms)
    cut = timeline.early_people or timeline.late_people or has_strays
    cut = (cut and rollup.time_columns.given) or any(key.window for key in layout.outcomes)
    if cut or placeholders or not all(stand):
        del rollup
        known = Timeline(layout, timeline.exposures if cut else None)
        rollup = Rollup(sources, layout, numbers, known, placeholders)
    rollup.warnings += [note for name in rollup.numeric for note in numbers.notes(name)]
    return rollup
