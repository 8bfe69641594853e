"""A source's rows as devices: an arm and values each, and an account of what was left out."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fedab.data.cells.numbers import Numbers
from fedab.data.checks import log_warnings, read_warnings
from fedab.data.checks.strays import Strays, find_strays
from fedab.data.people.rollup import roll_up
from fedab.data.people.sources import Sources
from fedab.data.tables.layout import Combined, Layout, ReadOptions
from fedab.data.tables.table import Floats
from fedab_common.spec import Spec, Variable


class UnusedTimes(NamedTuple):
    """The times in a column that seems to hold them, though no `--time-column` names it."""

    exposures: Floats  # by device
    flags: str  # those that would name it


@dataclass(frozen=True, slots=True, eq=False)
class Rows:
    """The devices read from data: one for each row or, with an id column, for each person.

    They are in order of first appearance or, with a time column, of first exposure.
    """

    arms: NDArray[np.int64]  # indexes into spec.arms
    # Under each `Variable.key`, not clipped; a segment's index under its name. NaN is missing.
    values: dict[str, Floats]
    warnings: tuple[str, ...]
    caveats: tuple[str, ...] = ()  # short sentences without which a headline would mislead
    source: str = ""  # the files' names
    in_order_of_time: bool = False  # by `--time-column`
    unused_times: UnusedTimes | None = None
    strays: tuple[Strays, ...] = ()  # what was left out, and yet may belong in the comparison


def read_rows(
    source: object,
    spec: Spec,
    arm_column: str | None,
    options: ReadOptions = ReadOptions(),  # noqa: B008 (frozen)
) -> Rows:
    """Reads a CSV, TSV, JSON Lines, xlsx or Parquet file, a pandas or Polars frame, or a list.

    Without `arm_column`, as for data from before an experiment, all are in the first arm.
    """
    layout = _layout(spec, arm_column, options)
    sources = Sources(source, layout)
    rollup = roll_up(sources, layout, Numbers(options.decimal))
    read_warnings.check_any_device_remains(sources.name, rollup)
    chosen, unused = np.flatnonzero(rollup.person_arms >= 0), None
    if rollup.time_columns.given:
        chosen = chosen[order_of(rollup.timeline.exposures[chosen])]
    elif rollup.time_columns.names and rollup.time_columns.are_complete:
        unused = UnusedTimes(rollup.timeline.exposures[chosen], log_warnings.time_flags(rollup))
    keys = {v.key: _combined(v) for metric in spec.metrics for v in metric.variables}
    strays = tuple(find_strays(sources, rollup, chosen, keys))
    combined = rollup.totals.take(chosen)
    keys |= {key.column: key for key in layout.segment_columns}
    values = {name: combined[key] for name, key in keys.items()}
    noun = "row" if options.id_column is None else "person"
    notes = [
        *read_warnings.of_combining(rollup),
        *read_warnings.of_rows(rollup),
        *log_warnings.of_log(rollup),
        *read_warnings.of_unmatched(rollup, combined),
        *read_warnings.of_segments(rollup, values, noun),
        *read_warnings.of_values(spec, values, noun),
    ]
    return Rows(
        rollup.person_arms[chosen].astype(np.int64),
        values,
        (
            *rollup.warnings,
            *(note.warning for note in notes),
            *(s.warning for s in strays if s.warning),
        ),
        tuple(note.caveat for note in notes if note.caveat),
        sources.short_name,
        rollup.time_columns.given,
        unused,
        strays,
    )


def order_of(times: Floats) -> NDArray[np.intp]:
    """Returns the indexes that sort the times.

    Equal times are shuffled, always in the same way, since a day's rows may be sorted by arm.
    """
    shuffle = np.random.default_rng(0).permutation(len(times))
    return shuffle[np.argsort(times[shuffle], kind="stable")]


def _combined(variable: Variable) -> Combined:
    return Combined(variable.column, variable.combine, variable.window_seconds)


def _layout(spec: Spec, arm_column: str | None, options: ReadOptions) -> Layout:
    outcomes, covariates = [], []
    for metric in spec.metrics:
        keys = list(map(_combined, metric.variables))
        if metric.covariate:
            covariates.append(keys.pop())
        outcomes += keys
    window = spec.waves.window_seconds if spec.waves else 0.0
    return Layout(
        arm_column, spec.arms, options, (*outcomes,), (*covariates,), spec.segments, window
    )
