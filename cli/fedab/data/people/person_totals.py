"""Combines the rows of each person, as that person's device would combine what it records."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fedab.data.cells.ids import grown
from fedab.data.cells.labels import BLANK, SEVERAL
from fedab.data.tables.layout import Combined
from fedab.data.tables.table import Flags, Floats, Ints

Values = Mapping[Combined, Floats]

ORDERED = ("first", "last")

_NONE_YET = np.iinfo(np.int8)


class PersonArms:
    """The arms that each person's rows have shown."""

    def __init__(self) -> None:
        self.count = 0
        self._lowest, self._highest = np.zeros(0, np.int8), np.zeros(0, np.int8)

    def assign(self, people: Ints, arms: Ints) -> None:
        """Notes the arm, as `Labels` codes it, that each row shows for its person."""
        self.count = max(self.count, int(people.max(initial=-1)) + 1)
        self._lowest = grown(self._lowest, self.count, _NONE_YET.max)
        self._highest = grown(self._highest, self.count, _NONE_YET.min)
        named = arms != BLANK
        np.minimum.at(self._lowest, people[named], arms[named].astype(np.int8))
        np.maximum.at(self._highest, people[named], arms[named].astype(np.int8))

    def arms(self) -> NDArray[np.int8]:
        """Returns each person's arm, as an index, or as BLANK, OTHER or SEVERAL."""
        lowest, highest = self._lowest[: self.count], self._highest[: self.count]
        arms = np.where(lowest == highest, lowest, np.int8(SEVERAL))
        arms[lowest > highest] = BLANK
        return arms


class PersonTotals:
    """Running totals by person, so that memory grows with the people and not with their rows.

    "first" and "last" follow the order of the rows; or `by_time`, their times and then that order.
    """

    def __init__(self, wanted: Iterable[Combined], by_time: bool = False) -> None:
        self.count = 0
        self._totals = {key: np.zeros(0) for key in wanted}
        self._sizes = {key: np.zeros(0, np.int32) for key in self._totals if key.how == "mean"}
        timed = [key for key in self._totals if by_time and key.how in ORDERED]
        self._times = {key: np.zeros(0) for key in timed}  # negated for "first"
        self._tied = {key: np.zeros(0, bool) for key in timed}

    def record(self, people: Ints, values: Values, times: Floats | None = None) -> None:
        """Adds rows to the totals of their `people`. A value of NaN is passed over."""
        self.make_room(int(people.max(initial=-1)) + 1)
        for key, totals in self._totals.items():
            present = ~np.isnan(values[key])
            who, found, how = people[present], values[key][present], key.how
            if times is not None and key in self._times:
                self._choose_by_time(key, who, found, times[present])
            elif how in ORDERED:
                _choose(totals, how, who, found)
            elif how in ("min", "max"):
                (np.fmin if how == "min" else np.fmax).at(totals, who, found)
            else:
                totals[who[np.isnan(totals[who])]] = 0
                with np.errstate(over="ignore"):  # a device clips what is too large
                    np.add.at(totals, who, 1.0 if how == "count" else found)
                if how == "mean":
                    np.add.at(self._sizes[key], who, np.int32(1))

    def _choose_by_time(self, key: Combined, who: Ints, found: Floats, times: Floats) -> None:
        """Keeps each person's first or last value by time. A row without a time is earliest."""
        totals, best, tied = self._totals[key], self._times[key], self._tied[key]
        times = np.nan_to_num(times, nan=-np.inf) * (1 if key.how == "last" else -1)
        outdone = who[times > best[who]]
        totals[outdone], tied[outdone] = np.nan, False
        np.fmax.at(best, who, times)
        who, found = who[times == best[who]], found[times == best[who]]
        before = totals[who]
        _choose(totals, key.how, who, found)
        tied[who[(found != totals[who]) | (np.abs(found - before) > 0)]] = True

    def ties(self, kept: Flags) -> dict[Combined, int]:
        """Counts the `kept` people whose first or last time has several different values."""
        return {key: int(tied[: self.count][kept].sum()) for key, tied in self._tied.items()}

    def peek(self, key: Combined) -> Floats:
        """Returns everyone's running total for one key, without freeing it as `take` does."""
        return self._totals[key][: self.count]

    def of(self, people: Ints) -> dict[Combined, Floats]:
        """Returns these people's values, NaN where they had none."""
        sizes = {key: np.maximum(each[people], 1) for key, each in self._sizes.items()}
        return {key: totals[people] / sizes.get(key, 1) for key, totals in self._totals.items()}

    def take(self, chosen: NDArray[Any] | slice = slice(None)) -> dict[Combined, Floats]:
        """Returns the chosen people's values, NaN where they had none, and frees the totals."""
        values, self._times = {}, {}
        for key in list(self._totals):
            values[key] = self._totals.pop(key)[: self.count][chosen]
            if key in self._sizes:
                values[key] /= self._sizes.pop(key)[: self.count][chosen]
        return values

    def make_room(self, count: int) -> None:
        """Extends the totals to at least `count` people. New people have no values."""
        self.count = max(self.count, count)
        _grow_all(self._totals, self.count, np.nan)
        _grow_all(self._times, self.count, np.nan)
        _grow_all(self._sizes, self.count, 0)
        _grow_all(self._tied, self.count, False)


def _choose(totals: Floats, how: str, who: Ints, found: Floats) -> None:
    if how == "last":
        totals[who] = found
    else:
        new = np.isnan(totals[who])
        totals[who[new][::-1]] = found[new][::-1]


def _grow_all(arrays: dict[Combined, NDArray[Any]], size: int, filler: float) -> None:
    for key in arrays:
        arrays[key] = grown(arrays[key], size, filler)


class OrderCheck:
    """Chooses first and last values as `--time-column` would, to see whether it is needed."""

    def __init__(self, keys: Iterable[Combined]) -> None:
        self._undated = {key: np.zeros(0, bool) for key in keys if key.how in ORDERED}  # by person
        self._by_time = PersonTotals(self._undated, by_time=True)

    def record(self, people: Ints, values: Values, when: Floats) -> None:
        """Adds rows with their times, and notes the people who have a value without a time."""
        self._by_time.record(people, values, when)
        self._make_room(self._by_time.count)
        for key, undated in self._undated.items():
            undated[people[np.isnan(when) & ~np.isnan(values[key])]] = True

    def ties(self, kept: Flags) -> dict[Combined, int]:
        """Counts the `kept` people whose first or last time has several different values."""
        self._make_room(len(kept))
        return self._by_time.ties(kept)

    def differences(self, by_rows: PersonTotals, kept: Flags) -> dict[Combined, int]:
        """Counts the `kept` people for whom the rows' order gives another value than time does."""
        self._make_room(len(kept))
        return {
            key: int(
                (np.abs(x - by_rows.peek(key)) > 0)[kept & ~self._undated[key][: len(x)]].sum()
            )
            for key, x in self._by_time.take().items()
        }

    def _make_room(self, count: int) -> None:
        self._by_time.make_room(count)
        self._undated = {key: grown(flags, count, False) for key, flags in self._undated.items()}
