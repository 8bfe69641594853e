"""A result's tables as pandas frames, with one plain value in each cell."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, Literal, get_args

from fedab_common.errors import InvalidInput
from fedab_common.record import Record
from fedab_common.result import (
    ArmCounts,
    Decision,
    Distribution,
    Effect,
    Result,
    SegmentEffect,
    WaveEffect,
)

if TYPE_CHECKING:
    from pandas import DataFrame

TableName = Literal["effects", "looks", "waves", "segments", "decisions", "arms"]


def frame(result: Result, table: TableName) -> "DataFrame":
    """One of the result's tables. Its columns are the same for every result, even an empty one."""
    try:
        from pandas import DataFrame
    except ImportError:
        raise InvalidInput("A frame needs pandas: pip install pandas") from None
    waves = result.waves
    tables: dict[str, tuple[type[Record], Sequence[tuple[Any, ...]]]] = {
        "effects": (Effect, [(each,) for each in result.effects]),
        "looks": (Effect, [(wave.number, each) for wave in waves for each in wave.effects]),
        "waves": (WaveEffect, [(wave.number, each) for wave in waves for each in wave.own_effects]),
        "segments": (SegmentEffect, [(each,) for each in result.segments]),
        "decisions": (Decision, [(each,) for each in result.decisions]),
        "arms": (ArmCounts, [(each,) for each in result.arms]),
    }
    if table not in tables:
        raise InvalidInput(f"A result has no table {table!r}. Choose from {', '.join(tables)}.")
    kind, found = tables[table]
    paths = list(_paths(kind))
    heads = ["experiment", *["wave"] * (table in ("looks", "waves")), *map("_".join, paths)]
    rows = [[result.experiment, *row[:-1], *(_at(row[-1], p) for p in paths)] for row in found]
    return DataFrame(rows, columns=heads)


def _paths(kind: type[Record]) -> Iterator[tuple[str, ...]]:
    """The way to each plain value in a record. A histogram fits no cell, and is left out."""
    for name, field in kind.model_fields.items():
        inner = (get_args(field.annotation) or (field.annotation,))[0]
        if not (isinstance(inner, type) and issubclass(inner, Record)):
            yield (name,)
        elif inner is not Distribution:
            yield from ((name, *path) for path in _paths(inner))


def _at(value: object, path: tuple[str, ...]) -> object:
    for name in path:
        value = getattr(value, name, None)
    return value
