"""Warnings about event logs: mixed experiments, repeated events, and rows out of time order."""

from collections.abc import Iterator
from dataclasses import replace

from fedab.data.cells import times
from fedab.data.cells.labels import SEVERAL
from fedab.data.checks.read_warnings import Note
from fedab.data.people.experiments import SeveralExperiments
from fedab.data.people.repeated_events import EventRepeats
from fedab.data.people.rollup import Rollup
from fedab.data.tables.layout import ReadOptions
from fedab.data.tables.names import count, listing, quote


def of_log(rollup: Rollup) -> Iterator[Note]:
    """Yields what `--where`, `--event-id-column` and `--time-column` did, or are needed for."""
    several = rollup.experiments.several()
    if several and (several.pooled or (rollup.person_arms == SEVERAL).any()):
        yield Note(
            f"{describe_experiments(several)} Their rows were read as one experiment. Choose one, "
            f"as with --where {quote(f'{several.column}={several.names[0]}')}.",
            f"This mixes the experiments in column {quote(several.column)}.",
        )
    given = rollup.layout.options.event_id_column is not None
    for repeats in rollup.events.found:
        yield from _of_repeats_left_out(repeats) if given else _of_repeats_counted(repeats)
    if rollup.time_columns.given:
        yield from map(Note, _of_times_used(rollup))
    elif rollup.time_columns.names and rollup.person_ids:
        yield from _of_times_unused(rollup)


def describe_experiments(several: SeveralExperiments) -> str:
    """Returns a sentence that lists the experiments found in one column."""
    names = several.names
    return f"Column {quote(several.column)} holds {len(names):,} experiments: {listing(names, 6)}."


def options_needed(rollup: Rollup) -> ReadOptions | None:
    """Returns the options plus the time and event id columns that the log turned out to have.

    Returns None if there is nothing to add.
    """
    options, columns = rollup.layout.options, rollup.time_columns
    repeated = (r.column for r in rollup.events.found if r.column and _are_copies(r))
    needed = replace(options, event_id_column=options.event_id_column or next(repeated, None))
    if options.id_column and columns.are_complete and not columns.unreadable:
        needed = replace(needed, time_columns=tuple(columns.names))
    return None if needed == options else needed


def time_flags(rollup: Rollup) -> str:
    """Returns the `--time-column` flags that would name the log's columns of times."""
    return " ".join(f"--time-column {quote(name)}" for name in rollup.time_columns.names)


def _are_copies(repeats: EventRepeats) -> bool:
    return 2 * repeats.differing < repeats.rows


def _of_repeats_left_out(repeats: EventRepeats) -> Iterator[Note]:
    name = quote(repeats.column or "")
    yield Note(f"Left out {count(repeats.rows, 'row')} whose {name} was seen before.")
    if repeats.differing:
        yield Note(
            f"In {repeats.differing:,} of those rows, the person, the arm or a value differs from "
            f"the first row with that id. Check that {name} is unique to an event, in all files.",
            "" if _are_copies(repeats) else f"This leaves out different rows that share a {name}.",
        )


def _of_repeats_counted(repeats: EventRepeats) -> Iterator[Note]:
    if repeats.column is None and repeats.differing:
        yield Note(
            f"The files overlap: an earlier one has the same person, time and values as "
            f"{count(repeats.differing, 'row')}, which counted again. Export periods that do not "
            "overlap, or export the events' ids and give --event-id-column."
        )
    elif repeats.column and _are_copies(repeats):
        name = quote(repeats.column)
        yield Note(
            f"Column {name} repeats in {count(repeats.rows, 'row')}, so the same events count "
            f"more than once. Give --event-id-column {name} to count each once.",
            f"This counts some events twice: {name} repeats.",
        )


def _of_times_used(rollup: Rollup) -> Iterator[str]:
    timeline = rollup.timeline
    if timeline.early_rows:
        yield (
            f"Left out the outcomes in {count(timeline.early_rows, 'row')} from before their "
            "person's first exposure."
        )
    if timeline.late_rows:
        yield (
            f"Left out the outcomes in {count(timeline.late_rows, 'row')} from after the spec's "
            f"window of {rollup.layout.window_seconds:,.10g} seconds."
        )
    if rollup.still_open.size:
        yield (
            f"Left out {count(rollup.still_open.size, 'person')} whose window was still open when "
            f"the log ends, at {times.as_iso(timeline.end)}."
        )
    for (column, how, _), people in rollup.ties.items():
        if people:
            yield (
                f"For {count(people, 'person')}, the {how} time has several values of "
                f"{quote(column)}, so the order of the rows chose among them."
            )
    yield from rollup.time_columns.times.warnings()


def _of_times_unused(rollup: Rollup) -> Iterator[Note]:
    timeline, columns = rollup.timeline, rollup.time_columns
    name, flags = listing(columns.names), time_flags(rollup)
    disordered = {key: people for key, people in rollup.out_of_order.items() if people}
    for (column, how, _), people in disordered.items():
        yield Note(
            f"The rows are not in the order of {name}: for {count(people, 'person')}, the {how} "
            f"value of {quote(column)} in the file is not the {how} in time. Give {flags}.",
            f"This takes the {how} {quote(column)} by the order of the rows, not by {name}.",
        )
    if timeline.early_people:
        yield Note(
            f"By {name}, outcomes from before the first exposure were counted for "
            f"{count(timeline.early_people, 'person')}. Give {flags} to leave them out.",
            "This counts outcomes from before people were exposed.",
        )
    if timeline.late_people:
        yield Note(
            f"By {name}, outcomes from after the spec's window were counted for "
            f"{count(timeline.late_people, 'person')}. Give {flags} to leave them out.",
            "This counts outcomes from after the spec's window.",
        )
    if rollup.still_open.size:
        yield Note(
            f"By {name}, the log ends inside the window of "
            f"{count(rollup.still_open.size, 'person')}. Give {flags} to leave them out.",
            "This counts people whose window was still open when the log ends.",
        )
    late = rollup.layout.window_seconds and rollup.rows > len(rollup.person_arms)
    if columns.unreadable and (rollup.has_outcome_without_arm or late or any(rollup.ties.values())):
        yield Note(
            f"It could not be checked by {name} that the rows are in order, and that no outcome "
            f"lies before the exposure or after the window. {columns.unreadable} Then give {flags}."
        )
