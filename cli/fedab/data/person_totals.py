"""Combines the rows of each person, as that person's device would combine what it records."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fedab.data.ids import Ints
from fedab.data.labels import BLANK, SEVERAL
from fedab.data.numbers import Floats
from fedab_common.spec import Combine

Combined = tuple[str, Combine]  # a column, and how a person's values in it become one

_NONE_YET = np.iinfo(np.int8)


class PersonTotals:
    """Running totals by person, so that memory grows with the people and not with their rows."""

    def __init__(self, wanted: Iterable[Combined] = ()) -> None:
        self.count = 0
        self._lowest, self._highest = np.zeros(0, np.int8), np.zeros(0, np.int8)  # of their arms
        self._totals = {combined: np.zeros(0) for combined in wanted}
        self._sizes = {
            column: np.zeros(0, np.int32) for column, how in self._totals if how == "mean"
        }

    def assign(self, people: Ints, arms: Ints) -> None:
        """Notes the arm, as `Labels` codes it, that each row shows for its person."""
        self._make_room(int(people.max(initial=-1)) + 1)
        named = arms != BLANK
        np.minimum.at(self._lowest, people[named], arms[named].astype(np.int8))
        np.maximum.at(self._highest, people[named], arms[named].astype(np.int8))

    def record(self, people: Ints, values: Mapping[str, Floats]) -> None:
        """Adds rows, in their order, to people who have been through `assign`."""
        for (column, how), totals in self._totals.items():
            present = ~np.isnan(values[column])
            who, found = people[present], values[column][present]
            if how == "last":
                totals[who] = found
            elif how == "first":
                new = np.isnan(totals[who])
                totals[who[new][::-1]] = found[new][::-1]
            elif how in ("min", "max"):
                (np.fmin if how == "min" else np.fmax).at(totals, who, found)
            else:
                totals[who[np.isnan(totals[who])]] = 0
                with np.errstate(over="ignore"):  # a device clips what is too large
                    np.add.at(totals, who, 1.0 if how == "count" else found)
                if how == "mean":
                    np.add.at(self._sizes[column], who, np.int32(1))

    def arms(self) -> NDArray[np.int8]:
        """Each person's arm; or BLANK, OTHER or SEVERAL."""
        lowest, highest = self._lowest[: self.count], self._highest[: self.count]
        arms = np.where(lowest == highest, lowest, np.int8(SEVERAL))
        arms[lowest > highest] = BLANK
        return arms

    def take(self, kept: NDArray[np.bool_]) -> dict[Combined, Floats]:
        """The values of some people, NaN where they had none. It frees the totals as it goes."""
        values = {}
        for column, how in list(self._totals):
            values[column, how] = self._totals.pop((column, how))[: self.count][kept]
            if how == "mean":
                values[column, how] /= self._sizes.pop(column)[: self.count][kept]
        return values

    def _make_room(self, count: int) -> None:
        self.count = max(self.count, count)
        if self.count > len(self._lowest):
            room = self.count + self.count // 4
            self._lowest = _grown(self._lowest, room, _NONE_YET.max)
            self._highest = _grown(self._highest, room, _NONE_YET.min)
            for combined in self._totals:
                self._totals[combined] = _grown(self._totals[combined], room, np.nan)
            for column in self._sizes:
                self._sizes[column] = _grown(self._sizes[column], room, 0)


def _grown(array: NDArray[Any], size: int, filler: float) -> NDArray[Any]:
    grown = np.full(size, filler, array.dtype)
    grown[: len(array)] = array
    return grown
