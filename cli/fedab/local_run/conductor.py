"""Takes a fleet through an experiment as fast as it can go, with no regard for any clock."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from fedab.analyst import Analyst
from fedab.planning.schedule import equal_parts
from fedab.printable import Result, Status
from fedab.views.status import COUNTS
from fedab_common.errors import Aborted, InvalidInput, OutOfStep
from fedab_common.spec import Spec
from fedab_fleet import supervisor
from fedab_fleet.worker_messages import FleetSettings

_POLL_SECONDS = 0.1
_DEVICES_PER_POLL = 4_000  # a larger wave lasts longer, and is looked at less often


def conduct(
    analyst: Analyst,
    settings: FleetSettings,
    processes: int | None = None,
    progress: Callable[[Status], object] | None = None,
) -> Result:
    """Creates the experiment, and cuts a wave after each part of the fleet has arrived."""
    settings = replace(settings, parts=settings.parts or equal_parts(1))
    name, parts = analyst.create(settings.spec).name, len(settings.parts)

    pause = _POLL_SECONDS * min(max(len(settings.crowd) / parts / _DEVICES_PER_POLL, 1), 5)

    def look() -> Status:
        time.sleep(pause)
        status = analyst.status(name)
        if progress:
            progress(status)
        return status

    with supervisor.launch(settings, processes) as fleet:
        for part in range(1, parts + 1):
            fleet.call_next_part()
            while fleet.tally().parts < part:
                look()
            _cut(analyst, settings, last=part == parts)
            while _is_busy(status := look(), settings.spec):
                if status.seconds_left is not None:
                    answered = sum(getattr(arm, COUNTS[status.step]) for arm in status.arms)
                    if answered >= fleet.tally().due(status.step):
                        analyst.advance(name, step=status.step, force=True)
    try:
        result = analyst.result(name, trust_enrolment=True)
    except Aborted as error:
        # The server's remedy is for an analyst who can wait, and collect again.
        raise Aborted(status.waves[-1].reason if status.waves else str(error), error.code) from None
    if status.attempt < parts:
        fewer = (
            f"Only {status.attempt:,} of the {parts:,} waves could be cut: a part with too few "
            "devices in an arm waits for the next, and at the end is never counted. Ask for fewer "
            "waves, or leave --waves out for a file that is not in order of time."
        )
        return result.model_copy(update={"warnings": (*result.warnings, fewer)})
    return result


def _is_busy(status: Status, spec: Spec) -> bool:
    due = bool(spec.looks) and status.next_wave_seconds is not None
    return due or status.state == "collecting"


def _cut(analyst: Analyst, settings: FleetSettings, *, last: bool) -> None:
    spec = settings.spec
    if spec.looks:
        # The server cuts these itself, but waits a while for reports that here cannot come.
        if spec.mode.takes_reports and analyst.status(spec.name).next_wave_seconds is not None:
            with suppress(InvalidInput, OutOfStep):
                analyst.collect(spec.name)
        return
    if last and spec.waves:
        analyst.close_enrolment(spec.name)
        return
    try:
        analyst.collect(spec.name)
    except InvalidInput:  # an arm is short, and the next part may fill it
        if last:
            raise
