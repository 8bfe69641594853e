"""`--id-column`: numbers the people, and finds the ids that do not name one person each."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fedab.data.cells.ids import NOBODY, IdColumn, Ids, are_blank, grown, hashes_of, id_texts
from fedab.data.cells.labels import BLANK, SEVERAL
from fedab.data.tables import shapes
from fedab.data.tables.table import Flags, Ints, RawTable

# What programs write for a person without an id, as `_loose_form` spells it.
_WORDS = ["guest", "anonymous", "anon", "unknown", "unidentified", "default", "nobody", "nil", "-1"]
_WORDS += ["-", "missing", "(none)", "(null)", "not_set", "logged_out", "[object object]"]
_FEWEST, _TIMES_THE_FOURTH = 10, 10  # rows with an outcome: of zero, and against other ids
_SHARE = 0.05  # of all rows, from which a placeholder is evident


class Placeholder(NamedTuple):
    """An id that may stand for a bot, or for people without an id."""

    id: str
    rows: int
    is_evident: bool  # enough so for a warning; otherwise it may well be a busy person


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
        self._outcomes = np.zeros(0, np.int32)  # two counts for each: without an arm, and with one
        self._loose = np.zeros(0, np.int64)  # the hash of each id without its spelling
        self._second = np.zeros(0, np.int64)  # the hash of an id in `second_column`, or 0
        self.second_column: str | None = None  # another that names people, such as after a login
        # People with no arm, whose id's spelling or second id is that of someone who has one.
        self.misspelt = self.linked = np.zeros(0, np.int64)
        self.rows = 0
        self.repeat = False  # whether anyone in an arm has several rows
        self.placeholders: dict[int, Placeholder] = {}  # by the person's number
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

    def count_outcomes(self, people: Ints, arms: Ints, has_outcome: Flags) -> None:
        """Counts each person's rows that have an outcome, given each row's person and arm."""
        self._outcomes = grown(self._outcomes, 2 * self._ids.count, 0)
        np.add.at(self._outcomes, (2 * people + (arms >= 0))[has_outcome], np.int32(1))

    def finish(self, tables: Iterable[RawTable], arms: NDArray[np.int8]) -> None:
        """Fills in what was found about the ids, given each person's arm.

        Only the ids' hashes were kept, so `tables` are read again for the ids that will be quoted.
        """
        self._column.check_none_was_zeroed()
        hashes, self._ids = self._ids.hashes, Ids()
        doubtful, (first, second) = self._doubtful(arms), self._pairs(arms)
        armless = (arms[first] == BLANK) | (arms[second] == BLANK)
        example = [side[armless.argmax()] for side in (first, second) if side.size]
        texts = self._texts(tables, hashes[[*doubtful, *example]].tolist())
        for text, (person, evident) in zip(texts, doubtful.items(), strict=False):
            self.placeholders[person] = Placeholder(text, int(self._rows[person]), evident)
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
        self._second, self._outcomes = self._second[:0].copy(), self._outcomes[:0].copy()

    def _doubtful(self, arms: NDArray[np.int8]) -> dict[int, bool]:
        """The ids that may not be people, by their rows with an outcome, and `is_evident`."""
        bare, with_arm = self._outcomes[: 2 * len(arms)].reshape(-1, 2).T
        rows, loose = bare + with_arm, self._loose[: len(arms)]
        if rows.max(initial=0) < 2:
            return {}
        named = np.isin(loose, hashes_of(_WORDS)) & (rows > 1)
        # Zero may also be a person's number, so it needs more rows than nearly all people have.
        zero = (loose == hash("")) & (rows > np.quantile(rows[rows > 0], 0.99)) & (rows >= _FEWEST)
        # An id that was exposed in one arm, apart from its outcomes, behaves as a person does.
        least = _TIMES_THE_FOURTH * max(np.sort(rows)[-4:][0], 1)
        found = np.flatnonzero(named | zero | (np.where(arms >= 0, with_arm, rows) >= least))
        evident = (named | (arms == SEVERAL))[found] | (self._rows[found] >= self.rows * _SHARE)
        return dict(zip(found.tolist(), evident.tolist(), strict=True))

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
