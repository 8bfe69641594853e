"""`--id-column`: numbers the people, and finds the ids that do not name one person each."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fedab.data.cells.ids import NOBODY, IdColumn, Ids, are_blank, grown, hashes_of, id_texts
from fedab.data.cells.labels import BLANK, SEVERAL
from fedab.data.tables import shapes
from fedab.data.tables.table import Ints, RawTable

_MOST_NAMED = 3
# A placeholder has many rows: in number, against the median person, and as a share of all.
_FEWEST_ROWS, _TIMES_THE_MEDIAN = 10, 10
_SHARE_IN_ONE_ARM, _SHARE_IN_SEVERAL = 0.05, 0.01


class Placeholder(NamedTuple):
    """An id with so many rows that it may stand for a bot, or for people without an id."""

    id: str
    rows: int
    arm: int


class Spellings(NamedTuple):
    """Ids that differ only in their spelling, and are not in different arms."""

    example: tuple[str, str]
    pairs: int
    without_arm: int  # pairs of which one id has an arm, and the other none


class PersonIds:
    """Numbers the people in an id column, and looks for placeholders and for second ids."""

    def __init__(self, column: str) -> None:
        self._column, self._ids = IdColumn(column, "people"), Ids()
        self._rows = np.zeros(0, np.int32)
        self._loose = np.zeros(0, np.int64)  # the hash of each id without its spelling
        self._second = np.zeros(0, np.int64)  # the hash of an id in `second_column`, or 0
        self.second_column: str | None = None  # another that names people, such as after a login
        # People with no arm, whose id's spelling or second id is that of someone who has one.
        self.misspelt = self.linked = np.zeros(0, np.int64)
        self.rows = 0
        self.repeat = False  # whether anyone in an arm has several rows
        self.placeholders: list[Placeholder] = []
        self.spellings: Spellings | None = None

    def number(self, table: RawTable) -> Ints:
        """Returns the number of each row's person, or NOBODY for a blank id."""
        texts, known = self._column.read(table), self._ids.count
        people = self._ids.number(texts)
        self._rows = grown(self._rows, self._ids.count, 0)
        self._loose = grown(self._loose, self._ids.count, 0)
        np.add.at(self._rows, people[people != NOBODY], np.int32(1))
        new = np.flatnonzero(people >= known)
        self._loose[people[new]] = hashes_of([_loose_form(texts[row]) for row in new.tolist()])
        self.rows += len(texts)
        others = (name for name in table.columns if name != self._column.name)
        sure = (name for name in others if shapes.id_rank(name) in (0, 1))
        self.second_column = self.second_column or next(
            iter(shapes.ranked(sure, shapes.id_rank)), None
        )
        if self.second_column in table.columns:
            seconds = id_texts(table.cells(self.second_column))
            named = (people != NOBODY) & ~are_blank(seconds)
            self._second = grown(self._second, self._ids.count, 0)
            self._second[people[named]] = hashes_of(seconds)[named]
        return people

    def finish(self, tables: Iterable[RawTable], arms: NDArray[np.int8]) -> None:
        """Fills in what was found about the ids, given each person's arm.

        Only the ids' hashes were kept, so `tables` are read again for the ids that will be quoted.
        """
        self._column.check_none_was_zeroed()
        hashes, self._ids = self._ids.hashes, Ids()
        crowded, (first, second) = self._crowded(arms), self._pairs(arms)
        armless = (arms[first] == BLANK) | (arms[second] == BLANK)
        example = [side[armless.argmax()] for side in (first, second) if side.size]
        texts = self._texts(tables, hashes[[*crowded, *example]].tolist())
        self.placeholders = [
            Placeholder(text, int(self._rows[person]), int(arms[person]))
            for text, person in zip(texts, crowded, strict=False)
        ]
        if example:
            self.spellings = Spellings((texts[-2], texts[-1]), len(first), int(armless.sum()))
        self.repeat = bool((self._rows[: len(arms)][arms >= 0] > 1).any())
        self.misspelt = np.unique(np.where(arms[first] == BLANK, first, second)[armless])
        if self.second_column:
            ids = grown(self._second, len(arms), 0)[: len(arms)]
            held, holders = np.unique(ids[(arms >= 0) & (ids != 0)], return_counts=True)
            if 2 * len(held) > holders.sum():  # or else it names groups, such as firms' accounts
                linked = np.flatnonzero((arms == BLANK) & np.isin(ids, held))
                self.linked = np.setdiff1d(linked, self.misspelt)
        self._rows, self._loose = self._rows[:0].copy(), self._loose[:0].copy()
        self._second = self._second[:0].copy()

    def _crowded(self, arms: NDArray[np.int8]) -> list[int]:
        rows = self._rows[: len(arms)]
        least = max(_FEWEST_ROWS, self.rows * _SHARE_IN_SEVERAL)
        found = np.flatnonzero(rows >= least)
        if found.size:
            found = found[(arms[found] == SEVERAL) | (rows[found] >= self.rows * _SHARE_IN_ONE_ARM)]
            found = found[rows[found] >= _TIMES_THE_MEDIAN * np.median(rows)]
        return sorted(found.tolist(), key=lambda person: -rows[person])[:_MOST_NAMED]

    def _pairs(self, arms: NDArray[np.int8]) -> tuple[Ints, Ints]:
        loose = self._loose[: len(arms)]
        ordered = np.sort(loose)
        alike = np.flatnonzero(np.isin(loose, ordered[1:][ordered[1:] == ordered[:-1]]))
        alike = alike[np.argsort(loose[alike], kind="stable")]
        paired = loose[alike[1:]] == loose[alike[:-1]]
        first, second = alike[:-1][paired], alike[1:][paired]
        has_arm = (arms[first] != BLANK).astype(int) + (arms[second] != BLANK)
        apart = (has_arm == 2) & (arms[first] != arms[second])
        # Where spelling does tell people apart, about half of such pairs are in different arms.
        kept = (has_arm > 0) & ~apart & (4 * apart.sum() <= (has_arm == 2).sum())
        return first[kept], second[kept]

    def _texts(self, tables: Iterable[RawTable], hashes: list[int]) -> list[str]:
        found: dict[int, str] = {}
        for table in tables if hashes else ():
            found |= {hash(text): text for text in self._column.read(table) if hash(text) in hashes}
            if len(found) == len(set(hashes)):
                break
        return [found.get(each, "") for each in hashes]


def _loose_form(text: str) -> str:
    """Strips from an id what programs add or drop: case, quotes, separators, leading zeros."""
    text = text.strip("{}='\"").lower().replace(",", "")
    return (text.replace("-", "") if len(text) >= 32 else text).lstrip("0")
