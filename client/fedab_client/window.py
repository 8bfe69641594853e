"""Which records fall within a device's window, although its clock may jump.

Each answer of the server says how much of the window is left, and so where it ends on the device's
clock. A record that this clock puts beyond the end is kept aside, and is judged by the next answer.
The same answers drive `timeline`, for the metrics that have a window of their own.
"""

from fedab_client import timeline
from fedab_client.state import Enrolment, LateRecord, Reading
from fedab_common.combine import Running

_MOST_LATE = 16  # records kept aside; any further one is joined to the last
_LATENCY_SECONDS = 1.0  # by which an answer may move the end, with both clocks right


def is_over(enrolment: Enrolment, now: float) -> bool:
    """Whether the server has closed the window, or the device's clock is beyond its end."""
    end = enrolment.frozen_from
    return enrolment.window_closed or (end is not None and now >= end)


def seconds_left(enrolment: Enrolment, now: float) -> float | None:
    """The time until the window ends; None if it is over, or there is none."""
    end = enrolment.frozen_from
    return None if end is None or is_over(enrolment, now) else end - now


def latest(enrolment: Enrolment) -> dict[str, Running]:
    """The combined values with every record so far, also those that are kept aside."""
    return enrolment.late[-1].values if enrolment.late else enrolment.values


def keep(enrolment: Enrolment, values: dict[str, Running], now: float) -> None:
    """Stores the combined values after one more record, or keeps them aside."""
    if not is_over(enrolment, now):
        enrolment.values, enrolment.late = values, []
    else:
        enrolment.late = [*enrolment.late[: _MOST_LATE - 1], LateRecord(now, values)]


def combined_by_clock(enrolment: Enrolment, now: float) -> dict[str, float]:
    """The combined values for a report, which is made before the answer that could correct them.

    The records kept aside count from now on, if the device's clock has come back within the window.
    """
    if not is_over(enrolment, now):
        keep(enrolment, latest(enrolment), now)
    if line := enrolment.timeline:
        return enrolment.combined(timeline.by_own_clock(line, enrolment.parsed.recordable, now))
    return enrolment.combined()


def apply_answer(enrolment: Enrolment, left: float | None, now: float) -> bool:
    """Moves the window's end to where an answer puts it, and judges the records kept aside.

    `left` is None from a server that does not say. Returns whether a report that was made by the
    device's clock should be replaced. That follows from the clocks alone, and not from any record.
    """
    late, enrolment.late = enrolment.late, []
    before = enrolment.frozen_from
    if left is None or before is None or enrolment.window_closed:
        return False
    end = enrolment.frozen_from = now + left
    enrolment.window_closed = left <= 0
    for record in late:
        if min(record.time, now) < end:  # no record is later than the answer that follows it
            enrolment.values = record.values
    if enrolment.timeline and (waves := enrolment.parsed.waves):
        answer, columns = Reading(now, waves.window_seconds - left), enrolment.parsed.recordable
        enrolment.timeline = timeline.after_answer(enrolment.timeline, columns, answer)
        return abs(end - before) > _LATENCY_SECONDS
    return before <= now and end > before + _LATENCY_SECONDS
