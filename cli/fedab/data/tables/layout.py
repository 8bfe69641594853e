"""What the columns of the data are for."""

from dataclasses import dataclass

from fedab.data.tables.names import heading
from fedab.data.tables.read_options import ReadOptions
from fedab.data.tables.table import Wanted
from fedab_common.errors import InvalidInput
from fedab_common.spec import Combine, Segment

Combined = tuple[str, Combine]  # a column, and how a person's values in it become one


@dataclass(frozen=True, slots=True)
class Layout:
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

    @property
    def values(self) -> tuple[Combined, ...]:
        return tuple(dict.fromkeys((*self.outcomes, *self.covariates)))

    @property
    def of_segments(self) -> tuple[Combined, ...]:
        return tuple((segment.name, segment.combine) for segment in self.segments)

    @property
    def contents(self) -> tuple[str, ...]:
        """The columns that say something of a person."""
        return _distinct(self.arm_column, *(name for name, _ in (*self.values, *self.of_segments)))

    @property
    def columns(self) -> tuple[str, ...]:
        options = self.options
        return _distinct(
            *self.contents,
            options.id_column,
            *options.time_columns,
            options.event_id_column,
            *(column for column, _ in options.where),
        )

    def wanted(self, several_sources: bool) -> Wanted:
        """Sources that are joined by an id need no other column in common."""
        options = self.options
        optional = options.time_columns if options.id_column is None else self.columns
        optional = tuple(name for name in optional if several_sources and name != options.id_column)
        labels = (*self.arms, *(value for segment in self.segments for value in segment.values))
        labels += tuple(value for _, value in options.where if self.arms)
        joinable = several_sources and options.id_column is None
        return Wanted(self.columns, labels, optional=optional, joinable=joinable)


def _distinct(*columns: str | None) -> tuple[str, ...]:
    return tuple(dict.fromkeys(column for column in columns if column is not None))
