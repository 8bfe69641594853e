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
    """What to look for in a source. Columns that tell its shape come along unasked."""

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
        return f"{self.source}, {self.unit} {self.positions[row]}, column {column!r}"

    def cells(self, column: str, rows: Sequence[int] | None = None) -> Sequence[object]:
        """At these rows, or at all. A column that only other sources have is blank."""
        size = len(self if rows is None else rows)
        if (cells := self.columns.get(column)) is None:
            return [""] * size
        return cells if rows is None or size == len(self) else [cells[row] for row in rows]

    def only(self, rows: Sequence[int]) -> Self:
        if len(rows) == len(self):
            return self
        columns = {column: self.cells(column, rows) for column in self.columns}
        return replace(self, columns=columns, positions=[self.positions[row] for row in rows])


class Header(NamedTuple):
    place: str
    names: list[str]
    indexes: dict[str, int]  # of the columns that are read


class Opened(NamedTuple):
    header: Header
    blocks: Callable[[], Iterable[RawTable]]  # reads from the start, as often as it is called
