"""What every format is read into: the wanted columns, with their cells not yet interpreted."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from fedab_common.errors import InvalidInput

BLOCK_ROWS = 10_000


@dataclass(frozen=True, slots=True)
class ReadOptions:
    """Answers to what a file leaves open: `--encoding`, `--decimal`, `--sheet`, `--id-column`."""

    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    id_column: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InvalidInput(f"--decimal must be '.' or ',', not {self.decimal!r}.")


@dataclass(frozen=True, slots=True)
class Wanted:
    """What to look for in a source. Columns that tell its shape come along unasked."""

    columns: tuple[str, ...]
    labels: tuple[str, ...] = ()  # with the columns' names, they tell one code page from another
    others: bool = False  # also read every other column that has a name of its own


@dataclass(frozen=True, slots=True)
class RawTable:
    """A block of a source's rows. A source has at least one, which may be empty."""

    source: str
    columns: dict[str, Sequence[object]]
    positions: Sequence[int]  # each row's number, as the user's editor shows it
    unit: str = "row"
    usual_decimal: str | None = None  # the decimal mark that is customary in this format
    warnings: tuple[str, ...] = ()

    def place(self, row: int, column: str) -> str:
        return f"{self.source}, {self.unit} {self.positions[row]}, column {column!r}"

    def cells(self, column: str, rows: Sequence[int]) -> Sequence[object]:
        cells = self.columns[column]
        return cells if len(rows) == len(cells) else [cells[row] for row in rows]


Blocks = Callable[[], Iterable[RawTable]]  # reads a source from its start, as often as it is called
