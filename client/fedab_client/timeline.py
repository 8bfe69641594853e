"""Which records fall within each metric's own window, although the device's clock may jump.

Each answer of the server says how long ago the device enrolled. A record waits for the next answer,
and is then placed between that one and the one before. `client/web/src/timeline.ts` does the same,
and `docs/protocol/protocol.md` has the rule.
"""

from bisect import bisect_right
from collections.abc import Iterable
from itertools import pairwise

from fedab_client.state import Batch, Reading, Timeline
from fedab_client.values import Change
from fedab_common import combine
from fedab_common.combine import Running
from fedab_common.spec.metrics import Columns

_MOST_BATCHES = 16  # beyond that, the two that are closest in time are joined
_NO_BATCH = Batch(0.0, {}, [])
_NO_VALUE = Running(0.0)


def keep(timeline: Timeline, columns: Columns, changes: Iterable[Change], now: float) -> None:
    """Adds a record's changes to those that wait for the next answer."""
    batch = Batch(now, {}, [])
    for key, how, value in (change for change in changes if change.key in columns.windows):
        if value is None:
            batch.taken_back.append(key)
        else:
            batch.values[key] = combine.add(how, None, value)
    if batch.values or batch.taken_back:
        timeline.waiting = _compacted([*timeline.waiting, batch], timeline.last, columns)


def after_answer(timeline: Timeline, columns: Columns, answer: Reading) -> Timeline:
    """Returns the timeline with every waiting record combined into the windows that hold it.

    The server chooses how many windows there are, and can time what follows its answer. So this
    does the same work however many records wait, and wherever they fall.
    """
    values = dict(timeline.values)
    most = max(_MOST_BATCHES, len(columns.edges) + 1)  # batches are not joined across an edge
    for batch in timeline.waiting + [_NO_BATCH] * (most - len(timeline.waiting)):
        elapsed = _place(batch.time, timeline.last, answer)
        for key, (how, windows) in columns.windows.items():
            for windowed, (start, end) in windows.items():
                within = start <= elapsed < end
                if key in batch.taken_back and within:
                    values.pop(windowed, None)
                joined = combine.join(how, values.get(windowed), batch.values.get(key, _NO_VALUE))
                if key in batch.values and within:
                    values[windowed] = joined
    return Timeline(answer, values)


def by_own_clock(timeline: Timeline, columns: Columns, now: float) -> dict[str, Running]:
    """The windows' values if the device's clock has run true since the last answer."""
    return after_answer(timeline, columns, Reading(now, timeline.last.elapsed_at(now))).values


def _place(time: float, before: Reading, after: Reading) -> float:
    """How long after enrolment a record was made, at this time of the device's clock.

    It counts from the answer that puts the record between the two; if both or neither do, from the
    nearer one.
    """

    def doubt(answer: Reading) -> tuple[bool, float]:
        between = before.elapsed <= answer.elapsed_at(time) <= after.elapsed
        return not between, abs(time - answer.clock)

    return min(max(min(before, after, key=doubt).elapsed_at(time), before.elapsed), after.elapsed)


def _compacted(batches: list[Batch], last: Reading, columns: Columns) -> list[Batch]:
    """Joins two neighbours if there are too many, but never across a window's start or end."""
    if len(batches) <= _MOST_BATCHES:
        return batches
    periods = [bisect_right(columns.edges, last.elapsed_at(batch.time)) for batch in batches]
    gaps = [
        (abs(later.time - earlier.time), place)
        for place, (earlier, later) in enumerate(pairwise(batches))
        if periods[place] == periods[place + 1]
    ]
    if not gaps:
        return batches
    place = min(gaps)[1]
    both = _joined(batches[place], batches[place + 1], columns)
    return [*batches[:place], both, *batches[place + 2 :]]


def _joined(earlier: Batch, later: Batch, columns: Columns) -> Batch:
    values = {key: x for key, x in earlier.values.items() if key not in later.taken_back}
    for key, running in later.values.items():
        values[key] = combine.join(columns.windows[key][0], values.get(key), running)
    return Batch(later.time, values, sorted({*earlier.taken_back, *later.taken_back}))
