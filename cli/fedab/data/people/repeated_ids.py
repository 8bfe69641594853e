"""Notices when rows that are taken as people are not: a log, or a table of totals."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fedab.data.cells.ids import NOBODY, Ids, id_texts
from fedab.data.cells.labels import BLANK, SEVERAL
from fedab.data.people.person_totals import PersonArms
from fedab.data.tables import shapes
from fedab.data.tables.names import quote
from fedab.data.tables.table import Ints, RawTable
from fedab_common import limits

_MOST_SUSPECTS = 4
_FEWEST_PEOPLE = 11  # a column with fewer values is a category, unless its name leaves no doubt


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


class RepeatedIds:
    """Watches the columns whose names suggest an id, or a number of people."""

    def __init__(self, used: Collection[str]) -> None:
        self._used = used
        self._suspects: dict[str, _IdCandidate] = {}
        self.head_count: str | None = None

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

    def repeats(self) -> IdRepeats | None:
        """Returns the first of `ids()` in which some person has several rows, if any."""
        return next((ids for ids in self.ids() if ids.people < ids.rows + ids.without_arm), None)

    def summary(self, arms: NDArray[np.int8]) -> str | None:
        """Returns the reason why the rows seem to be totals and not people, or None."""
        if self.ids():
            return None
        if self.head_count:
            return f"it has a column {quote(self.head_count)}, and none of ids"
        single = 1 < len(arms) <= limits.MAX_ARMS and len(set(arms.tolist())) == len(arms)
        return "it has one row for each arm" if single else None

    def ids(self) -> list[IdRepeats]:
        """Returns the columns that most surely name people.

        Less sure ones are left out: if user ids are unique, it is no matter that shop ids repeat.
        """
        found = [(s.rank, ids) for s in self._suspects.values() if (ids := s.found())]
        return [ids for rank, ids in found if rank == min(rank for rank, _ in found)]
