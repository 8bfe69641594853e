"""Tells the analyst what reading a file left out, filled in or cannot vouch for."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fedab.data.cells import labels, times
from fedab.data.cells.labels import BLANK, OTHER, SEVERAL
from fedab.data.people.person_ids import PersonIds, Spellings
from fedab.data.people.repeated_ids import IdRepeats
from fedab.data.people.rollup import Rollup
from fedab.data.tables import shapes
from fedab.data.tables.layout import Combined
from fedab.data.tables.names import count, listing, quote
from fedab.data.tables.table import Flags, Floats
from fedab_common.errors import InvalidInput
from fedab_common.spec import Spec, Variable


class Note(NamedTuple):
    """A warning for the analyst. One that also has a caveat withholds the verdict of a replay."""

    warning: str
    caveat: str = ""  # its short form, if the headline would mislead without it


def check_any_device_remains(source: str, rollup: Rollup) -> None:
    """Raises `InvalidInput`, with the likely cause, if nobody in the data is in an arm."""
    if (rollup.person_arms >= 0).any():
        return
    if rollup.still_open.size:
        raise InvalidInput(
            f"{source}: every person's window of {rollup.layout.window_seconds:,.10g} seconds is "
            f"still open when the log ends, at {times.as_iso(rollup.timeline.end)}. Export the log "
            "again later, or shorten window_seconds."
        )
    layout, held = rollup.layout, listing(rollup.arms.held())
    if layout.arm_column is None or len(rollup.arms.unseen) < len(layout.arms):
        cause = "is in more than one arm" if rollup.rows else "is blank"
        several = rollup.experiments.several()
        raise InvalidInput(
            f"{source}: every id in column {layout.options.id_column!r} {cause}. "
            + (
                f"Choose one of {listing(several.names)} with --where {several.column}=VALUE."
                if several
                else "Check that --id-column names people."
            )
        )
    remedy = "Correct the spec's arms, or --arm-column."
    if "\ufffd" in held or not "".join(layout.arms).isascii():
        remedy += " If letters are garbled, give --encoding."
    raise InvalidInput(
        f"{source}: no row is in an arm of the spec ({listing(layout.arms)}). "
        f"Column {layout.arm_column!r} holds {held or 'only blanks'}. {remedy}"
    )


def of_rows(rollup: Rollup) -> Iterator[Note]:
    """Yields warnings about the rows and people that were left out, or may be miscounted."""
    found = rollup.arms
    if rollup.person_ids is None:
        yield from _of_units(rollup)
    else:
        yield from map(Note, _of_people(rollup, rollup.person_ids))
        yield from map(Note, _of_spellings(rollup.person_ids.spellings))
    if rollup.unplaced:
        yield Note(f"Left out {count(rollup.unplaced, 'row')} with no arm.")
    if marked := found.held(SEVERAL):
        yield Note(
            f"Left out {count(marked.total(), 'row')} marked {listing(marked)}: that is no arm, "
            "but people who saw several. If they are many, check the assignment."
        )
    if foreign := found.held(OTHER):
        yield Note(
            f"Left out {count(foreign.total(), 'row')} with an arm not in the spec: "
            f"{listing(foreign)}."
        )
    for arm in found.unseen if found.column else ():
        holds = f"Column {found.column!r} holds {listing(found.held())}."
        yield Note(f"No row is in arm {quote(arm)}. {holds}")
    for arm in rollup.layout.arms:
        if labels.kind_of(arm) == SEVERAL:
            yield Note(
                f"The spec's arm {quote(arm)} is how exports mark people who saw several arms. "
                "Take it out of `arms`.",
                f"{quote(arm)} is not a randomized arm, so its difference is no effect.",
            )


def _of_units(rollup: Rollup) -> Iterator[Note]:
    if repeats := rollup.repeated_ids.repeats():
        yield from of_repeats(repeats)
    if reason := rollup.repeated_ids.summary(rollup.person_arms):
        yield Note(
            f"The data looks like a summary table: {reason}. {shapes.SUMMARY_ADVICE}",
            "This takes each row as one person, but the rows look like totals.",
        )


def of_repeats(repeats: IdRepeats) -> Iterator[Note]:
    """Yields warnings about a column whose ids repeat, though each row counts as a person."""
    name = quote(repeats.column)
    remedy = f"Give --id-column {name} to make one device of each person's rows."
    if repeats.rows > repeats.people:
        yield Note(
            f"Column {name} repeats: {count(repeats.rows, 'row')} have "
            f"{count(repeats.people, 'id')}. If they name people, ε and the interval hold for "
            "rows, not people: a person is less private than stated, and the interval can be far "
            f"too narrow. {remedy}",
            f"This counts rows, not people: {name} repeats.",
        )
    if repeats.in_several_arms:
        yield Note(
            f"{count(repeats.in_several_arms, 'id')} of {name} appeared in more than one arm, "
            "which blurs the effect. Check the assignment; --id-column leaves them out."
        )
    if repeats.without_arm:
        yield Note(
            f"{count(repeats.without_arm, 'row')} had no arm, but the {name} of a row with one, "
            f"as in an event log that names the arm once. {remedy}",
            "This leaves out the rows that have no arm, though their people have one.",
        )


def of_combining(rollup: Rollup) -> Iterator[Note]:
    """With an id column, says how many rows became how many people, and by which rules."""
    if (column := rollup.layout.options.id_column) is not None:
        ways = ", ".join(
            dict.fromkeys(f"{quote(k.column)} by {k.how}" for k in rollup.layout.values)
        )
        people = int((rollup.person_arms >= 0).sum())
        yield Note(
            f"Rolled {count(rollup.rows, 'row')} up to {count(people, 'person')} "
            f"by {quote(column)}, with each metric's `combine`: {ways}."
        )


def _of_people(rollup: Rollup, ids: PersonIds) -> Iterator[str]:
    column, arms = quote(rollup.layout.options.id_column or ""), rollup.person_arms
    named = {person: each for person, each in ids.placeholders.items() if each.is_evident}
    for person, (text, rows, _) in named.items():
        fate = "counted as one person" if arms[person] >= 0 else "left out"
        yield (
            f"The id {quote(text)} has {rows:,} of the {count(ids.rows, 'row')}, so it may be a "
            f"placeholder for people without an id, or a bot. They were {fate}."
        )
    if crossed := int((np.delete(arms, [*named]) == SEVERAL).sum()):
        yield (
            f"Left out {count(crossed, 'person')} seen in more than one arm. "
            "If they are many, check the assignment."
        )
    if rollup.without_id:
        yield f"Left out {count(rollup.without_id, 'row')} with no id in {column}."
    if rollup.without_arm:
        unplaced = int((arms == BLANK).sum())
        yield (
            f"{count(rollup.without_arm, 'row')} had no arm, and went with the other rows of the "
            "same person."
            + (f" Left out {count(unplaced, 'person')} with no arm in any." if unplaced else "")
        )


def _of_spellings(spellings: Spellings | None) -> Iterator[str]:
    if spellings is None:
        return
    first, second = spellings.example
    cause = "punctuation"
    if first.lstrip("0") == second.lstrip("0"):
        cause = "leading zeros"
    elif first.lower() == second.lower():
        cause = "letter case"
    lost = spellings.without_arm
    yield (
        f"Some ids differ only by {cause}, such as {quote(first)} and {quote(second)}, and were "
        f"read as different people ({count(spellings.pairs, 'pair')})."
        + (f" In {lost:,} of them, one id has no arm, so its rows were left out." if lost else "")
        + " If each pair is one person, export the ids as text, spelt alike in all files."
    )


def of_unmatched(rollup: Rollup, values: dict[Combined, Floats]) -> Iterator[Note]:
    """Warns if no outcome belongs to a person in an arm, as when tables' ids differ in kind."""
    if rollup.has_outcome_without_arm and (rollup.person_arms == BLANK).any():
        filled = {k.column for k in rollup.layout.outcomes if not np.isnan(values[k]).all()}
        empty = dict.fromkeys(k.column for k in rollup.layout.outcomes if k.column not in filled)
        if empty:
            yield Note(
                f"Nobody in an arm has a value of {listing(empty)}. Check that the rows with "
                "outcomes and the rows with arms have the same kind of id.",
                f"No value of {listing(empty)} belongs to a person in an arm.",
            )


def of_segments(rollup: Rollup, values: dict[str, Floats], noun: str) -> Iterator[Note]:
    """Warns of devices that fall in a segment's "other", and of values that no row has."""
    for segment in rollup.segments:
        name, index = quote(segment.column), values[segment.column]
        unlisted, blank = int((index == len(segment.names)).sum()), int(np.isnan(index).sum())
        causes = [f"{blank:,} with no value"] if blank else []
        if unlisted:
            causes.append(f"{unlisted:,} with {listing(segment.held(OTHER, SEVERAL), 5)}")
        if causes:
            yield Note(
                f"Segment {name} counts {count(blank + unlisted, noun)} as 'other': "
                f"{'; '.join(causes)}."
            )
        if segment.unseen:
            yield Note(f"No row has {listing(segment.unseen)} in {name}. Check the spelling.")


def of_values(spec: Spec, values: dict[str, Floats], noun: str) -> Iterator[Note]:
    """Says what the devices will do with values that are missing or out of bounds."""
    uses = dict.fromkeys((v, metric.skips) for metric in spec.metrics for v in metric.variables)
    needed = [v for v, skips in uses if v.missing is None and not skips]
    silent = np.zeros(len(next(iter(values.values()))), dtype=bool)
    for variable in needed:
        silent |= np.isnan(values[variable.key])
    if silent.any():
        yield _of_silent(spec, values, needed, silent, noun)
    notes = (_of_variable(v, skips, values[v.key][~silent], noun) for v, skips in uses)
    yield from map(Note, dict.fromkeys(note for some in notes for note in some))


def _of_silent(
    spec: Spec,
    values: dict[str, Floats],
    needed: list[Variable],
    silent: Flags,
    noun: str,
) -> Note:
    blank = listing(dict.fromkeys(v.column for v in needed if np.isnan(values[v.key]).any()))
    lost = [
        metric.name
        for metric in spec.metrics
        if np.all([~np.isnan(values[v.key][silent]) for v in metric.variables], axis=0).any()
    ]
    gone, total = int(silent.sum()), len(silent)
    start = f"{count(gone, noun)} had no outcome (missing in {blank})."
    remedy = (
        "If a blank means that nothing happened, set missing = 0 for that column in the spec; "
        'for a mean among those who have a value, missing = "skip".'
    )
    if not lost:
        fate = "enrols but does not report, so it is left out of the effects and shows as attrition"
        return Note(f"{start} Such a device {fate}. {remedy}")
    return Note(
        f"{start} Such a device reports nothing, so it is left out of {listing(lost)} as well, "
        f"where it has a value. {remedy}",
        f"This holds only for the {total - gone:,} of {count(total, noun)} with a value in "
        f"{blank}.",
    )


def _of_variable(variable: Variable, skips: bool, values: Floats, noun: str) -> Iterator[str]:
    name, (low, high) = quote(variable.column), variable.limits
    if variable.window_seconds:
        name += " from {:,.10g} to {:,.10g} seconds".format(*variable.window_seconds)
    if gaps := int(np.isnan(values).sum()):
        yield (
            f"Skipped {count(gaps, noun)} with no value of {name}, in that metric alone, "
            "by the spec's `missing` rule."
            if skips
            else f"Counted {count(gaps, 'missing value')} of {name} as {variable.missing:g}, "
            "by the spec's `missing` rule."
        )
    below, above = int((values < low).sum()), int((values > high).sum())
    if below or above:
        yield (
            f"Clipped {count(below + above, 'value')} of {name} to [{low:g}, {high:g}]: "
            f"{below:,} below, {above:,} above."
        )
