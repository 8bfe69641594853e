"""What a file holds, for someone who has no spec yet."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fedab.data.cells.ids import IdColumn
from fedab.data.checks import log_warnings, read_warnings
from fedab.data.formats import header
from fedab.data.people.rollup import Rollup, roll_up
from fedab.data.people.sources import Sources
from fedab.data.profiling.first_pass import FirstPass
from fedab.data.tables import shapes
from fedab.data.tables.layout import Combined, Layout, ReadOptions
from fedab.data.tables.names import quote
from fedab.data.tables.table import Floats
from fedab_common import limits
from fedab_common.errors import InvalidInput
from fedab_common.spec import Combine

_MOST_COLUMNS = 2 * limits.MAX_METRICS  # each takes memory for every person


@dataclass(frozen=True, slots=True, eq=False)
class NumericColumn:
    """A numeric column, by person; NaN for a person with no value."""

    lowest: Floats
    highest: Floats
    total: Floats
    unit: str
    # Whoever has a value has one in each of their rows, or in each of those with an arm.
    on_every_row: bool


@dataclass(frozen=True, slots=True, eq=False)
class Profile:
    """The arms and numeric columns that were found in data, from which `init` drafts a spec."""

    arms: dict[str, int]  # each arm's number of people, in order of first appearance
    columns: dict[str, NumericColumn]
    skipped: dict[str, str]  # the other columns, each with the reason
    categories: dict[str, list[str]]  # those of them that hold a few texts, and could be segments
    options: ReadOptions  # as given, with what the data was found to need
    warnings: tuple[str, ...]
    advice: str  # for a table without a metric


def read_profile(
    source: object, arm_column: str, columns: Sequence[str], options: ReadOptions
) -> Profile:
    """Finds the data's arms, and rolls up `columns` or, if none is named, all numeric ones."""
    chosen = tuple(Combined(name, "last") for name in columns)
    sources = Sources(source, Layout(arm_column, (), options, chosen), others=not columns)
    first_pass, warnings = _first_pass(sources)
    rollup = _roll_up(sources, first_pass)
    if needed := log_warnings.options_needed(rollup):
        sources.narrow(needed)
        if rollup.timeline.early_people or needed.event_id_column != options.event_id_column:
            warnings += [note.warning for note in log_warnings.of_log(rollup) if note.caveat]
            del rollup
            rollup = _roll_up(sources, first_pass)
    arms = rollup.person_arms
    if rollup.repeated_ids.head_count and len(arms) == len(first_pass.arms):
        raise InvalidInput(
            f"{sources.name} looks like a summary table: it has one row for each arm. "
            f"{shapes.SUMMARY_ADVICE}"
        )
    notes = (*read_warnings.of_rows(rollup), *log_warnings.of_log(rollup))
    warnings += [*rollup.warnings, *(note.warning for note in notes)]
    if not columns and any(
        len(h.names) > header.SEARCHED_COLUMNS for h in sources.headers.values()
    ):
        warnings.append(
            f"Only the first {header.SEARCHED_COLUMNS} columns were searched for metrics. Name "
            "the ones that you want with --metric."
        )
    advice = shapes.advice(first_pass.everywhere)
    if any(
        shapes.is_event(name) and len(first_pass.texts.get(name, ())) != 1
        for name in first_pass.skipped
    ):
        warnings.append(f"A column that several kinds of event fill is combined as one. {advice}")
    found, skipped = _columns(rollup), first_pass.skipped
    for name in () if columns else first_pass.numeric:
        if name not in found:
            skipped[name] = "too many metrics"
        elif np.isnan(found[name].total).all():
            skipped[name] = "empty"
            del found[name]
    if garbled := next((name for name in (*first_pass.arms, *found) if "\ufffd" in name), None):
        raise InvalidInput(
            f"{sources.name} is not UTF-8, so {quote(garbled)} cannot be read for certain. "
            "Give its code page, such as --encoding cp1252."
        )
    sizes = np.bincount(arms[arms >= 0], minlength=len(first_pass.arms)).tolist()
    return Profile(
        dict(zip(first_pass.arms, sizes, strict=True)),
        found,
        skipped,
        {name: sorted(texts) for name, texts in first_pass.texts.items() if name in skipped},
        sources.layout.options,
        tuple(dict.fromkeys(warnings)),
        advice,
    )


def _first_pass(sources: Sources) -> tuple[FirstPass, list[str]]:
    """Narrows the sources to one experiment, and finds the column that names their people."""
    joined, warnings = sources.layout.options.id_column is not None, []
    first_pass = FirstPass(sources, joined)
    if several := first_pass.experiments.several():
        options, column, (name, other, *_) = sources.layout.options, several.column, several.names
        warnings.append(
            f"{log_warnings.describe_experiments(several)} This spec is for {quote(name)}, which "
            "has the most rows. For another, run init with --where "
            f"{quote(f'{column}={other}')}."
        )
        sources.narrow(replace(options, where=(*options.where, (column, name))))
        first_pass = FirstPass(sources, joined)
    repeats = first_pass.repeated_ids.repeats()
    usable = repeats and first_pass.everywhere[repeats.column]
    if repeats and usable and 2 * repeats.in_several_arms <= repeats.people:
        sources.narrow(replace(sources.layout.options, id_column=repeats.column))
        # The roll-up counts those in several arms.
        notes = read_warnings.of_repeats(replace(repeats, in_several_arms=0))
        warnings += [note.warning for note in notes]
        if first_pass.has_blank_arms:  # such rows count once they have a person
            first_pass = FirstPass(sources, joined)
    elif repeats:  # most ids are in several arms, as they would be if rounding had merged them
        ids = IdColumn(repeats.column, "people")
        for table in sources:
            ids.read(table)
        ids.check_none_was_zeroed()
    return first_pass, warnings


def _roll_up(sources: Sources, first_pass: FirstPass) -> Rollup:
    layout, names = sources.layout, first_pass.numeric[:_MOST_COLUMNS]
    keys = [Combined(name, how) for name in names for how in _combine_rules(layout)]
    sizes: list[Combined] = []
    if layout.options.id_column and layout.arm_column:
        counted = (*names, layout.options.id_column, layout.arm_column)
        sizes = [Combined(name, "count") for name in counted]
    outcomes = tuple(dict.fromkeys(keys))
    layout = replace(layout, arms=first_pass.arms, outcomes=outcomes, covariates=tuple(sizes))
    return roll_up(sources, layout, first_pass.numbers)


def _combine_rules(layout: Layout) -> tuple[Combine, ...]:
    """Returns the `combine` rules that give a person's lowest value, highest value and total."""
    return ("min", "max", "sum") if layout.options.id_column else ("last",) * 3


def _columns(rollup: Rollup) -> dict[str, NumericColumn]:
    layout, combined, found = rollup.layout, rollup.totals.take(rollup.person_arms >= 0), {}
    counted = (layout.options.id_column, layout.arm_column)
    rows = [
        sizes for key, sizes in combined.items() if key.how == "count" and key.column in counted
    ]
    for name in rollup.numeric:
        lowest, highest, total = (combined[Combined(name, how)] for how in _combine_rules(layout))
        has = ~np.isnan(total)
        filled = Combined(name, "count")
        full = not rows or any((combined[filled] == sizes)[has].all() for sizes in rows)
        found[name] = NumericColumn(lowest, highest, total, rollup.numbers.unit(name), full)
    return found
