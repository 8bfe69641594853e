"""Notices a log whose first and last values depend on rows that are out of order."""

from collections.abc import Iterable

import numpy as np

from fedab.data.cells.ids import Flags, Ints, grown
from fedab.data.cells.numbers import Floats
from fedab.data.people.person_totals import ORDERED, PersonTotals, Values
from fedab.data.tables.layout import Combined


class OrderCheck:
    """The first and last values as `--time-column` would choose them, to see if it is needed."""

    def __init__(self, keys: Iterable[Combined]) -> None:
        self._undated = {key: np.zeros(0, bool) for key in keys if key[1] in ORDERED}  # by person
        self._by_time = PersonTotals(self._undated, by_time=True)

    def record(self, people: Ints, values: Values, when: Floats) -> None:
        self._by_time.record(people, values, when)
        self._make_room(self._by_time.count)
        for key, undated in self._undated.items():
            undated[people[np.isnan(when) & ~np.isnan(values[key])]] = True

    def ties(self, kept: Flags) -> dict[Combined, int]:
        self._make_room(len(kept))
        return self._by_time.ties(kept)

    def differences(self, by_rows: PersonTotals, kept: Flags) -> dict[Combined, int]:
        """For how many people the order of the rows gives another value."""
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
