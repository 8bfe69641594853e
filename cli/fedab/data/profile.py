"""What a file holds, for someone who has no spec yet."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fedab.data import read_warnings, shapes
from fedab.data.first_pass import FirstPass
from fedab.data.formats import Sources
from fedab.data.names import quote
from fedab.data.numbers import Floats
from fedab.data.rollup import Layout, roll_up
from fedab.data.table import ReadOptions
from fedab_common.errors import InvalidInput
from fedab_common.spec import Combine


@dataclass(frozen=True, slots=True, eq=False)
class NumericColumn:
    """A numeric column, by person; NaN for a person with no value."""

    lowest: Floats
    highest: Floats
    total: Floats
    unit: str


@dataclass(frozen=True, slots=True, eq=False)
class Profile:
    arms: dict[str, int]  # each arm's number of people, in order of first appearance
    columns: dict[str, NumericColumn]
    skipped: dict[str, str]  # the other columns, each with the reason
    categories: dict[str, list[str]]  # those of them that hold a few texts, and could be segments
    id_column: str | None  # as given, or as found; without one, a person is a row
    warnings: tuple[str, ...]
    advice: str  # for a table without a metric


def read_profile(
    source: object, arm_column: str, columns: Sequence[str], options: ReadOptions
) -> Profile:
    """The arms, and the named columns or, if none is named, all that hold numbers."""
    asked = Layout(arm_column, (), options.id_column, tuple((name, "last") for name in columns))
    sources = Sources(source, replace(asked.wanted, others=not columns), options)
    id_column, warnings = options.id_column, []
    first_pass = FirstPass(sources, arm_column, id_column, columns, options.decimal)
    repeats = first_pass.repeated_ids.repeats()
    usable = repeats and repeats.column in first_pass.everywhere
    if repeats and usable and 2 * repeats.in_several_arms <= repeats.people:
        id_column = repeats.column
        notes = read_warnings.of_repeats(
            replace(repeats, in_several_arms=0)
        )  # the roll-up counts those
        warnings += [note.warning for note in notes]
        if first_pass.has_blank_arms:  # such rows count once they have a person
            first_pass = FirstPass(sources, arm_column, id_column, columns, options.decimal)
    names = [name for name in first_pass.numeric if name != id_column or name in columns]
    ways: tuple[Combine, ...] = ("min", "max", "sum") if id_column else ("last",) * 3
    values = tuple(dict.fromkeys((name, how) for name in names for how in ways))
    rollup = roll_up(
        sources, Layout(arm_column, first_pass.arms, id_column, values), first_pass.numbers
    )
    arms = rollup.people.arms()
    read_warnings.check_somebody_is_left(sources.name, rollup, arms)
    if rollup.repeated_ids.head_count and len(arms) == len(first_pass.arms):
        raise InvalidInput(
            f"{sources.name} looks like a summary table: it has one row for each arm. "
            f"{shapes.SUMMARY_ADVICE}"
        )
    warnings += [*rollup.warnings, *(note.warning for note in read_warnings.of_rows(rollup, arms))]
    advice = shapes.advice(first_pass.everywhere)
    if any(
        shapes.is_event(name) and len(first_pass.texts.get(name, ())) != 1
        for name in first_pass.skipped
    ):
        warnings.append(f"A column that several kinds of event fill is combined as one. {advice}")
    combined, found, skipped = rollup.people.take(arms >= 0), {}, first_pass.skipped
    for name in names:
        lowest, highest, total = (combined[name, how] for how in ways)
        if columns or not np.isnan(total).all():
            found[name] = NumericColumn(lowest, highest, total, first_pass.numbers.unit(name))
        else:
            skipped[name] = "empty"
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
        id_column,
        tuple(dict.fromkeys(warnings)),
        advice,
    )
