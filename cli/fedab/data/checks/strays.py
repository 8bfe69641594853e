"""Finds what was left out of the data and yet may belong in the comparison.

These must not decide a verdict, which `local_run/left_out.py` checks. Rows that are known not to
belong are no strays: other experiments, people who were never exposed, and rows in no window.
"""

from collections.abc import Iterator, Mapping
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import chdtrc

from fedab.data.cells import times
from fedab.data.cells.labels import BLANK, SEVERAL
from fedab.data.people.person_totals import Values
from fedab.data.people.rollup import MARKED, NO_ID, PLACEHOLDER, REPEATED, Rollup
from fedab.data.people.sources import Sources
from fedab.data.people.timeline import Timeline
from fedab.data.tables.layout import Combined
from fedab.data.tables.names import count, listing, quote
from fedab.data.tables.table import Floats, Ints

# By how much an exposure may have been stamped late.
_LAGS = {"1 second": 1, "10 seconds": 10, "1 minute": 60, "10 minutes": 600, "1 hour": 3_600}
_LAGS |= {"1 day": 86_400, "1 week": 604_800}
_FALSE_ALARMS = 0.01  # over all the lags


class Strays(NamedTuple):
    """What was left out for one cause."""

    # Further "rows" of the people who are counted; further "people"; or the "same people" in
    # their order, with the values that they would have had.
    kind: Literal["rows", "people", "same people"]
    arms: Ints  # of each; negative if it may be in any
    values: dict[str, Floats]  # under each `Variable.key`
    cause: str  # a noun phrase
    remedy: str
    warning: str = ""  # unless reading the data has already warned of them


def find_strays(
    sources: Sources, rollup: Rollup, chosen: Ints, keys: Mapping[str, Combined]
) -> Iterator[Strays]:
    """Yields the strays of a roll-up, whose `chosen` people are counted."""

    def named(values: Values) -> dict[str, Floats]:
        return {name: values[key] for name, key in keys.items()}

    options, ids = rollup.layout.options, rollup.person_ids
    id_column, assignment = quote(options.id_column or ""), "Check the assignment."
    give_ids = "Give each its person's id, or remove those that are from outside the experiment."
    doubtful = listing(rollup.placeholders.values())
    causes = {
        NO_ID: (f"with an outcome and no id in {id_column}", give_ids),
        PLACEHOLDER: (f"with an outcome and an id that may not be a person ({doubtful})", give_ids),
        MARKED: ("marked as having seen several arms", assignment),
        REPEATED: (
            f"with a repeated {quote(options.event_id_column or '')} and other contents",
            "Give each event an id of its own.",
        ),
    }
    for cause, blocks in rollup.strays.items():
        arms = np.concatenate([own for own, _ in blocks])
        values = {key: np.concatenate([each[key] for _, each in blocks]) for key in keys.values()}
        for key in values:
            if key.how == "count":
                values[key] = np.where(np.isnan(values[key]), np.nan, 1.0)
        words, remedy = causes[cause]
        words = f"{count(len(arms), 'row')} {words}"
        yield Strays("rows" if ids else "people", arms, named(values), words, remedy)
    if ids is None:
        return
    if (crossed := np.flatnonzero(rollup.person_arms == SEVERAL)).size:
        words = f"{count(crossed.size, 'person')} seen in more than one arm"
        arms = np.full(crossed.size, SEVERAL)
        yield Strays("people", arms, named(rollup.totals.of(crossed)), words, assignment)
    for people, likeness in (
        (ids.misspelt, "another spelling"),
        (ids.linked, f"the {quote(ids.second_column or '')}"),
    ):
        people = people[rollup.has_outcome(rollup.totals.of(people), people.size)]
        if people.size:
            words = f"{count(people.size, 'id')} with no arm, but with {likeness} of one that has"
            remedy = f"Give all of a person's rows the same {id_column}."
            arms = np.full(people.size, BLANK)
            yield Strays("rows", arms, named(rollup.totals.of(people)), words, remedy)
    arms = rollup.person_arms[chosen].astype(np.int64)
    if rollup.timeline.early_rows and (lag := _uneven_lag(rollup.timeline.leads[chosen], arms)):
        layout, grace = rollup.layout, _LAGS[lag] * times.SECOND
        early = arms[rollup.timeline.leads[chosen] <= grace]
        sizes = zip(layout.arms, np.bincount(early, minlength=len(layout.arms)), strict=True)
        lenient = Timeline(layout, rollup.timeline.exposures, grace)
        words = f"outcomes from up to {lag} before the exposure"
        yield Strays(
            "same people",
            arms,
            named(Rollup(sources, layout, rollup.numbers, lenient).totals.of(chosen)),
            f"{words}, which one arm has more of than chance explains",
            "Log the exposure at the same moment in every arm.",
            f"The arms differ by more than chance explains in the people who have {words}: "
            f"{', '.join(f'{size:,} in {quote(arm)}' for arm, size in sizes)}. One arm's "
            "exposures may be stamped late, which costs it outcomes.",
        )


def _uneven_lag(leads: Floats, arms: Ints) -> str | None:
    """Returns the lag within which the arms' shares of people with an early outcome differ most.

    No arm can change what came before it. So if the shares differ only by chance, by Pearson's
    test, those outcomes are ordinary history, and this returns None.
    """
    sizes = np.bincount(arms)
    chances = {}
    for lag, seconds in _LAGS.items():
        early = np.bincount(arms[leads <= seconds * times.SECOND], minlength=len(sizes))[sizes > 0]
        share = early.sum() / len(arms)
        if 0 < share < 1 and len(early) > 1:
            expected = share * sizes[sizes > 0]
            gaps = np.maximum(np.abs(early - expected) - 0.5, 0)  # Yates's correction
            chances[lag] = chdtrc(len(early) - 1, np.sum(gaps**2 / expected) / (1 - share))
    uneven = (lag for lag, chance in chances.items() if chance < _FALSE_ALARMS / len(_LAGS))
    return min(uneven, key=chances.__getitem__, default=None)
