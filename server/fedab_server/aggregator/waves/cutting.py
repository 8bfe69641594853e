"""When a wave is cut, and whom it invites. The caller holds the experiment's lock."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace

from sqlalchemy import Connection

from fedab_common.errors import InvalidInput, TooFewDevices
from fedab_common.plan import rules
from fedab_common.secagg.keys import WAVE_NONCE_BYTES
from fedab_common.spec import Spec
from fedab_server.aggregator.store import experiments, members, reports, sweeping, waves
from fedab_server.aggregator.store.clock import now
from fedab_server.aggregator.store.experiments import Experiment
from fedab_server.aggregator.store.sweeping import Sweep
from fedab_server.aggregator.waves import lifecycle, reasons

_LONGEST_WAIT = 60.0  # between tries at a wave that is short of devices; and for a first report
_FEWEST_REPORTS = 2  # an arm's variance needs as many


def cut(connection: Connection, experiment: Experiment, nonce: bytes) -> None:
    """Cuts a wave now, or raises `InvalidInput` with the reason why it would come to nothing."""
    schedule, wait, time = experiment.spec.waves, experiment.ready_after, now(connection)
    # Without a window everyone is ready, even if the clock has gone back.
    ready = members.make_ready(connection, experiment, time - wait if wait else float("inf"))
    experiment = replace(experiment, ready=ready, closed=experiment.closed or not schedule)
    last = experiment.closed and ready == experiment.enrolled
    if last:
        reports.await_uploads(connection, experiment)
    invited = [arm.ready - arm.retired for arm in experiments.by_arm(connection, experiment)]
    _check(connection, experiment, invited, last)
    lifecycle.start(connection, experiment, nonce, invited, last)
    due = None if last else _next_due(connection, experiment, time)
    experiments.update(connection, experiment, closed=experiment.closed, due=due, delay="")


def cut_if_due(connection: Connection, experiment: Experiment) -> None:
    time, schedule = now(connection), experiment.spec.waves
    if not experiment.can_collect or experiment.due is None or time < experiment.due:
        return
    catching_up = experiment.spec.mode.takes_reports and time < experiment.held_until
    if catching_up or _awaits_first_reports(connection, experiment, time):
        return
    try:
        cut(connection, experiment, os.urandom(WAVE_NONCE_BYTES))
    except InvalidInput as error:
        experiment = experiments.get(connection, experiment.name)  # more may be ready by now
        if experiment.closed and experiment.ready == experiment.enrolled:
            experiments.update(connection, experiment, finished=True, due=None, delay=str(error))
            sweeping.begin(connection, experiment, Sweep.WAITING_REPORTS)
        elif experiment.spec.looks:  # this one is passed over, and its devices join the next
            experiments.update(connection, experiment, due=_look_due(connection, experiment))
        elif schedule:
            wait = min(schedule.every_seconds / 10, _LONGEST_WAIT)
            experiments.update(connection, experiment, due=time + wait, delay=str(error))


def after_enrolment(connection: Connection, experiment: Experiment) -> None:
    """With planned looks, brings a wave due when enough have enrolled, and closes at the last."""
    schedule = experiment.spec.waves
    if schedule and experiment.enrolled >= (experiment.next_look or math.inf):
        due, closed = _look_due(connection, experiment), experiment.enrolled >= schedule.devices
        experiments.update(connection, experiment, due=due, closed=closed)


def check_closing(connection: Connection, experiment: Experiment) -> None:
    """Raises `InvalidInput` if, with no more devices, the experiment could never have a result."""
    arms = experiments.by_arm(connection, experiment)
    if not (experiment.running or waves.any_released(connection, experiment.id)):
        everyone = replace(experiment, ready=experiment.enrolled)
        _check(connection, everyone, [arm.enrolled - arm.retired for arm in arms], last=True)


def close(connection: Connection, experiment: Experiment) -> None:
    """Ends enrolment."""
    ready = _all_ready(connection, experiment)
    experiments.update(connection, experiment, closed=True, due=min(experiment.due or ready, ready))


def _all_ready(connection: Connection, experiment: Experiment) -> float:
    last = members.enrolment_time(connection, experiment, experiment.enrolled)
    return last + experiment.ready_after


def _look_due(connection: Connection, experiment: Experiment) -> float | None:
    """When the next planned look is due; None until enough have enrolled."""
    if (count := experiment.next_look) and count <= experiment.enrolled:
        return members.enrolment_time(connection, experiment, count) + experiment.ready_after
    return _all_ready(connection, experiment) if experiment.closed else None


def _awaits_first_reports(connection: Connection, experiment: Experiment, time: float) -> bool:
    """Whether a look should wait briefly for the first reports of its last devices."""
    count = min(experiment.next_look or 0, experiment.enrolled)
    if not (count and experiment.spec.mode.takes_reports):
        return False
    if time >= members.enrolment_time(connection, experiment, count) + _LONGEST_WAIT:
        return False
    used = sum(arm.retired for arm in experiments.by_arm(connection, experiment))
    return used + sum(reports.waiting(connection, replace(experiment, ready=count))) < count


def _next_due(connection: Connection, experiment: Experiment, time: float) -> float | None:
    if experiment.spec.looks:
        return _look_due(connection, experiment)
    assert experiment.spec.waves and experiment.due is not None
    every = experiment.spec.waves.every_seconds
    # Waves keep their beat, unless this one was cut by hand or is very late.
    due = (experiment.due if time - every / 2 < experiment.due <= time else time) + every
    return min(due, _all_ready(connection, experiment)) if experiment.closed else due


def _check(
    connection: Connection, experiment: Experiment, invited: Sequence[int], last: bool
) -> None:
    spec = experiment.spec
    if experiment.spec.mode.among_peers:
        if spec.waves:
            _require(spec, invited, spec.min_devices, "devices that are ready and not yet counted")
        try:
            rules.make_plan(spec, invited)
        except TooFewDevices as error:
            raise InvalidInput(f"{error} {reasons.STAYING_OUT}") from None
        return
    waiting = reports.waiting(connection, experiment)
    if not (last and waves.any_released(connection, experiment.id)):
        _require(spec, waiting, max(spec.min_devices, _FEWEST_REPORTS), "reports")
    elif not any(waiting):  # the last of several waves leaves no report behind, however few
        raise InvalidInput("No report is waiting.")


def _require(spec: Spec, counts: Sequence[int], least: int, what: str) -> None:
    """Raises if an arm has too few. Without [waves], an empty treatment arm may be left out."""
    for arm, (name, count) in enumerate(zip(spec.arms, counts, strict=True)):
        left_out = arm and not count and any(counts[1:]) and not spec.waves
        if count < least and not left_out:
            raise InvalidInput(
                f"Arm {name!r} has {count:,} {what}, and a wave needs {least:,}. "
                f"{reasons.STAYING_OUT}"
            )
