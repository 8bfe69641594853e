"""A source's rows as devices: an arm and values each, and an account of what was left out."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fedab.data import read_warnings
from fedab.data.formats import Sources
from fedab.data.numbers import Floats, Numbers
from fedab.data.rollup import Layout, roll_up
from fedab.data.table import ReadOptions
from fedab_common.spec import Spec


@dataclass(frozen=True, slots=True, eq=False)
class Rows:
    """The devices in the spec's arms, in order of first appearance: rows, or people with ids."""

    arms: NDArray[np.int64]  # indexes into spec.arms
    # Under each `Variable.key`, not clipped; a segment's index under its name. NaN is missing.
    values: dict[str, Floats]
    warnings: tuple[str, ...]
    caveats: tuple[str, ...] = ()  # short sentences without which a headline would mislead
    source: str = ""  # the files' names


def read_rows(
    source: object,
    spec: Spec,
    arm_column: str | None,
    options: ReadOptions = ReadOptions(),  # noqa: B008 (frozen)
) -> Rows:
    """Reads a CSV, TSV, xlsx or Parquet file, a pandas or Polars frame, or a list of those.

    Without `arm_column`, as for data from before an experiment, all are in the first arm.
    """
    keys = {v.key: (v.column, v.combine) for metric in spec.metrics for v in metric.variables}
    layout = Layout(arm_column, spec.arms, options.id_column, (*keys.values(),), spec.segments)
    keys |= {segment.name: (segment.name, segment.combine) for segment in spec.segments}
    sources = Sources(source, layout.wanted, options)
    rollup = roll_up(sources, layout, Numbers(options.decimal))
    everyone = rollup.people.arms()
    read_warnings.check_somebody_is_left(sources.name, rollup, everyone)
    combined = rollup.people.take(everyone >= 0)
    values = {key: combined[pair] for key, pair in keys.items()}
    noun = "row" if options.id_column is None else "person"
    notes = [
        *read_warnings.of_combining(rollup, everyone),
        *read_warnings.of_rows(rollup, everyone),
        *read_warnings.of_segments(rollup, values, noun),
        *read_warnings.of_values(spec, values, noun),
    ]
    return Rows(
        everyone[everyone >= 0].astype(np.int64),
        values,
        (*rollup.warnings, *(note.warning for note in notes)),
        tuple(note.caveat for note in notes if note.caveat),
        sources.short_name,
    )
