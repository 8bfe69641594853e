"""Notices when rows that are taken as people are not: a log, or a table of totals."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fedab.data.cells.ids import NOBODY, Ids, id_texts
from fedab.data.cells.labels import BLANK, SEVERAL, texts_of
from fedab.data.people.person_totals import PersonArms
from fedab.data.tables import shapes
from fedab.data.tables.names import count, quote
from fedab.data.tables.table import Ints, RawTable
from fedab_common import limits

_MOST_SUSPECTS = 4
_FEWEST_PEOPLE = 11  # a column with fewer values is a category, unless its name leaves no doubt
_FEWEST_PERIODS, _MOST_PERIODS = 3, 20_000
_MOST_GROUPS = 4  # into which a report may split each period and arm, as by the kind of device


@dataclass(frozen=True, slots=True)
class IdRepeats:
    """A column that seems to name people, and how often it names them."""

    column: str
    rows: int  # with an arm
    people: int
    in_several_arms: int
    without_arm: int  # more rows of the same people


class _IdCandidate:
    def __init__(self, column: str, rank: int) -> None:
        self.column, self.rank = column, rank
        self._ids, self._people, self._rows = Ids(), PersonArms(), 0
        self._armless: list[NDArray[np.int32]] = []

    def add(self, cells: Sequence[object], arms: Ints) -> None:
        people = self._ids.number(id_texts(cells))
        people, arms = people[people != NOBODY], arms[people != NOBODY]
        self._people.assign(people, arms)
        self._rows += int((arms >= 0).sum())
        self._armless.append(people[arms == BLANK].astype(np.int32))

    def found(self) -> IdRepeats | None:
        """Returns the column's counts, or None if they show that it does not name people."""
        arms = self._people.arms()
        people, crossed = int((arms != BLANK).sum()), int((arms == SEVERAL).sum())
        if not people or (self.rank and (people < _FEWEST_PEOPLE or 2 * crossed > people)):
            return None
        armless = sum(int((arms[some] != BLANK).sum()) for some in self._armless)
        return IdRepeats(self.column, self._rows, people, crossed, armless)


def _rows_in_each(tally: Counter[tuple[str, int]]) -> int:
    """Returns the few rows that nine in ten pairs of a period and an arm have alike, or else 0.

    People arrive by chance, so their numbers vary. A report has the same rows for every period.
    """
    periods, arms = ({pair[side] for pair in tally} for side in (0, 1))
    if len(periods) < _FEWEST_PERIODS or len(arms) < 2:
        return 0
    ((size, pairs),) = Counter(tally.values()).most_common(1)
    return size if size <= _MOST_GROUPS and pairs >= 0.9 * len(periods) * len(arms) else 0


class RepeatedIds:
    """Watches the columns whose names suggest an id, a number of people, or a period."""

    def __init__(self, used: Collection[str]) -> None:
        self._used = used
        self._suspects: dict[str, _IdCandidate] = {}
        self.head_count: str | None = None
        self._periods: dict[str, Counter[tuple[str, int]]] = {}  # rows, by column, period and arm

    def add(self, table: RawTable, arms: Ints) -> None:
        """Counts the ids in a block. `arms` has each row's code from `Labels`."""
        rows = np.flatnonzero(arms >= BLANK)
        ranks = {name: shapes.id_rank(name) for name in table.columns if name not in self._used}
        ranked = sorted((rank, name) for name, rank in ranks.items() if rank is not None)
        for rank, name in ranked[:_MOST_SUSPECTS]:
            if name not in self._suspects:
                self._suspects[name] = _IdCandidate(name, rank)
            self._suspects[name].add(table.cells(name, rows.tolist()), arms[rows])
        self.head_count = self.head_count or next(filter(shapes.is_head_count, table.columns), None)
        rows = np.flatnonzero(arms >= 0)
        for name in filter(shapes.is_period, table.columns):
            if len(tally := self._periods.setdefault(name, Counter())) < _MOST_PERIODS:
                periods = texts_of(table.cells(name, rows.tolist()))
                tally.update(zip(periods, arms[rows].tolist(), strict=True))

    def repeats(self) -> IdRepeats | None:
        """Returns the first of `ids()` in which some person has several rows, if any."""
        return next((ids for ids in self.ids() if ids.people < ids.rows + ids.without_arm), None)

    def summary(self, arms: NDArray[np.int8]) -> str | None:
        """Returns the reason why the rows seem to be totals and not people, or None."""
        if self.ids():
            return None
        if self.head_count:
            return f"it has a column {quote(self.head_count)}, and none of ids"
        for name, tally in self._periods.items():
            if size := _rows_in_each(tally):
                return f"it has {count(size, 'row')} for each {quote(name)} and arm"
        single = 1 < len(arms) <= limits.MAX_ARMS and len(set(arms.tolist())) == len(arms)
        return "it has one row for each arm" if single else None

    def ids(self) -> list[IdRepeats]:
        """Returns the columns that most surely name people.

        Less sure ones are left out: if user ids are unique, it is no matter that shop ids repeat.
        """
        found = [(s.rank, ids) for s in self._suspects.values() if (ids := s.found())]
        return [ids for rank, ids in found if rank == min(rank for rank, _ in found)]
