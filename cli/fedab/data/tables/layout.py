"""The options that say how to read `--data`, and the role that they and a spec give each column."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

from fedab.data.tables.names import as_text, heading
from fedab.data.tables.table import Wanted
from fedab_common.errors import InvalidInput
from fedab_common.spec import Combine, Segment

TimeColumns = str | Sequence[str] | None
Where = str | Sequence[str] | Mapping[str, object] | None  # "COL=VALUE", or a column's values


class Combined(NamedTuple):
    """A column, and how a person's values in it become one."""

    column: str
    how: Combine
    window: tuple[float, float] | None = None  # a metric's own, in seconds since the exposure


@dataclass(frozen=True, slots=True)
class ReadOptions:
    """How to read data files. Each field holds the value of a flag, such as `--id-column`."""

    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    id_column: str | None = None
    time_columns: tuple[str, ...] = ()  # a file's times are in the first of these that it has
    where: tuple[tuple[str, str], ...] = ()  # columns, each with a value
    event_id_column: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InvalidInput(f"--decimal must be '.' or ',', not {self.decimal!r}.")

    @classmethod
    def parse(
        cls,
        encoding: str | None = None,
        decimal: str | None = None,
        sheet: str | None = None,
        id_column: str | None = None,
        time_column: TimeColumns = None,
        where: Where = None,
        event_id_column: str | None = None,
    ) -> Self:
        """Checks and normalizes the arguments that the commands and the Python API take."""
        times = () if time_column is None else tuple(map(str, _listed(time_column)))
        conditions = () if where is None else tuple(_conditions(where))
        return cls(encoding, decimal, sheet, id_column, times, conditions, event_id_column)

    def flags(self) -> list[tuple[str, str]]:
        """Returns the options that are set, as pairs of a flag and its value."""
        of_format = {"--encoding": self.encoding, "--decimal": self.decimal, "--sheet": self.sheet}
        given = [(flag, value) for flag, value in of_format.items() if value is not None]
        return given + self._column_flags()

    def check_without_data(self, arm_column: str | None = None) -> None:
        """For a call that has no data: raises if any option names a column."""
        flags = [flag for flag, _ in self._column_flags()]
        if arm_column is not None or flags:
            flag = flags[0] if arm_column is None else "--arm-column"
            raise InvalidInput(f"{flag} names a column of --data. Give the file too.")

    def _column_flags(self) -> list[tuple[str, str]]:
        flags = [
            ("--id-column", self.id_column),
            *(("--time-column", column) for column in self.time_columns),
            ("--event-id-column", self.event_id_column),
            *(("--where", f"{column}={value}") for column, value in self.where),
        ]
        return [(flag, value) for flag, value in flags if value is not None]


def _conditions(where: Where) -> Iterator[tuple[str, str]]:
    if isinstance(where, Mapping):
        for column, values in where.items():
            if not _listed(values):
                raise InvalidInput(f"`where` has no value for {column!r}. Give one or more.")
            yield from ((str(column), as_text(value)) for value in _listed(values))
        return
    for text in _listed(where):
        column, equals, value = str(text).partition("=")
        if not (column.strip() and equals) or column.endswith(("!", "<", ">")):
            raise InvalidInput(
                f"Write --where as COL=VALUE, such as experiment_id=checkout, not {text!r}."
            )
        yield column.strip(), value.strip()


def _listed(given: object) -> list[object]:
    return list(given) if isinstance(given, list | tuple | set | frozenset) else [given]


@dataclass(frozen=True, slots=True)
class Layout:
    """The role of each column in the data: arm, outcome, covariate, segment, id or time."""

    arm_column: str | None  # without one, every row is in the first arm
    arms: tuple[str, ...]
    options: ReadOptions
    outcomes: tuple[Combined, ...]  # they count from a person's exposure to the end of the window
    covariates: tuple[Combined, ...] = ()  # they count at any time
    segments: tuple[Segment, ...] = ()  # they count until the end of the window
    window_seconds: float = 0.0  # 0 for a window without an end

    def __post_init__(self) -> None:
        taken = {heading(self.arm_column or ""): "the arm's column"}
        for flag, column, content in (
            ("--id-column", self.options.id_column, "people's ids"),
            ("--event-id-column", self.options.event_id_column, "events' ids"),
            *(("--time-column", column, "times") for column in self.options.time_columns),
        ):
            role = f"the column of {content}"
            if column and (found := taken.setdefault(heading(column), role)) != role:
                raise InvalidInput(f"{flag} names {found}. Name the one of {content}.")
        timed = self.options.id_column and self.options.time_columns
        if not timed and (key := next((key for key in self.outcomes if key.window), None)):
            raise InvalidInput(
                f"A metric takes {key.column!r} only within its window_seconds, so the data must "
                "be a log of events with their times: give --id-column and --time-column. If the "
                "column already holds each person's value for that window, remove the metric's "
                "window_seconds."
            )

    @property
    def values(self) -> tuple[Combined, ...]:
        """The outcomes and the covariates, without repeats."""
        return tuple(dict.fromkeys((*self.outcomes, *self.covariates)))

    @property
    def segment_columns(self) -> tuple[Combined, ...]:
        """Each segment's column, with its `combine` rule."""
        return tuple(Combined(segment.name, segment.combine) for segment in self.segments)

    @property
    def contents(self) -> tuple[str, ...]:
        """The columns that describe a person: the arm, the values and the segments."""
        return _distinct(
            self.arm_column, *(key.column for key in (*self.values, *self.segment_columns))
        )

    @property
    def columns(self) -> tuple[str, ...]:
        """Every column that must be read: the `contents`, and those that the options name."""
        options = self.options
        return _distinct(
            *self.contents,
            options.id_column,
            *options.time_columns,
            options.event_id_column,
            *(column for column, _ in options.where),
        )

    def wanted(self, several_sources: bool) -> Wanted:
        """Returns what to look for in each source. Joined sources need only the id in common."""
        options = self.options
        optional = options.time_columns if options.id_column is None else self.columns
        optional = tuple(name for name in optional if several_sources and name != options.id_column)
        labels = (*self.arms, *(value for segment in self.segments for value in segment.values))
        labels += tuple(value for _, value in options.where if self.arms)
        joinable = several_sources and options.id_column is None
        return Wanted(self.columns, labels, optional=optional, joinable=joinable)


def _distinct(*columns: str | None) -> tuple[str, ...]:
    return tuple(dict.fromkeys(column for column in columns if column is not None))
