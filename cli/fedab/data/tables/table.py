"""What every format is read into: the wanted columns, with their cells not yet interpreted."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

BLOCK_ROWS = 10_000


@dataclass(frozen=True, slots=True)
class Wanted:
    """The columns to look for in a source. `header.locate` adds some that nobody asked for."""

    columns: tuple[str, ...]
    labels: tuple[str, ...] = ()  # with the columns' names, they tell one code page from another
    others: bool = False  # also read the other columns that have a name of their own
    optional: tuple[str, ...] = ()  # those of `columns` that this source may lack
    joinable: bool = False  # there are other sources, and no id to join them by


@dataclass(frozen=True, slots=True)
class RawTable:
    """A block of a source's rows. A source has at least one, which may be empty."""

    source: str
    columns: dict[str, Sequence[object]]
    positions: Sequence[int]  # each row's number, as the user's editor shows it
    unit: str = "row"
    usual_decimal: str | None = None  # the decimal mark that is customary in this format
    warnings: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.positions)

    def place(self, row: int, column: str) -> str:
        """Names a cell for a message: its source, its line or row, and its column."""
        return f"{self.source}, {self.unit} {self.positions[row]}, column {column!r}"

    def cells(self, column: str, rows: Sequence[int] | None = None) -> Sequence[object]:
        """Returns a column's cells in these rows, or in all. An absent column is all blank."""
        size = len(self if rows is None else rows)
        if (cells := self.columns.get(column)) is None:
            return [""] * size
        return cells if rows is None or size == len(self) else [cells[row] for row in rows]

    def only(self, rows: Sequence[int]) -> Self:
        """Returns the block with only these rows, which must be in ascending order."""
        if len(rows) == len(self):
            return self
        columns = {column: self.cells(column, rows) for column in self.columns}
        return replace(self, columns=columns, positions=[self.positions[row] for row in rows])


class Header(NamedTuple):
    """A source's column names, where they stand, and which of them are read."""

    place: str
    names: list[str]
    indexes: dict[str, int]  # of the columns that are read


class Opened(NamedTuple):
    """A source whose header has been found, with a function that reads its rows."""

    header: Header
    blocks: Callable[[], Iterable[RawTable]]  # reads from the start, as often as it is called
