"""Where an experiment stands, for the analyst."""

import hashlib
from collections.abc import Iterator, Sequence
from operator import attrgetter
from typing import Any, NamedTuple

from sqlalchemy import BindParameter, Connection, Row, bindparam, func, or_, select

from fedab_common.errors import Cause
from fedab_common.wire.v1 import analyst_pb2 as pb
from fedab_server import sample_ratio
from fedab_server.aggregator.store import experiments, schema, waves
from fedab_server.aggregator.store.clock import now
from fedab_server.aggregator.store.experiments import Experiment
from fedab_server.aggregator.store.waves import Outcome, State
from fedab_server.aggregator.waves import reasons

_STEPS = ("invited", "declined", "advertised", "shared", "uploaded", "revealed")
_FAULTS = {
    "disputes": "Boxes of shares that their recipients could not use",
    "barred": "Devices that clearly caused a fault, and are kept out of later waves",
    "false_shares": "False shares that were found and corrected",
    "invalid": "Invalid reports that were dropped",
    "spent": "Reports that were counted before the aggregator was restored, and cannot count again",
}
# The fields of an experiment that move between results. Any other field changes `result_version`.
_UNVERSIONED = {"enrolled", "with_token", "ready", "wave", "due", "delay", "held_until", "sweep"}
_UNVERSIONED |= {"ended_at", "erased"}
_RUN_AGAIN = (
    "The experiment has ended, and nothing was released. Run it again under a new name, and stop "
    "it only once every arm has enough devices: `fedab plan` says how many."
)

_wave, _totals = schema.waves.c, schema.totals.c
_IDS: BindParameter[list[int]] = bindparam("ids", expanding=True)
_OWN = _wave.experiment.in_(_IDS)
_JOINED = schema.totals.join(schema.waves)
_ENROLLED = select(schema.arms).where(schema.arms.c.experiment.in_(_IDS))
_COUNTED = (
    select(_wave.experiment, _totals.arm, func.sum(_totals.counted), func.max(_wave.ended_at))
    .select_from(_JOINED)
    .where(_OWN, _wave.outcome == Outcome.RELEASED, _wave.state == State.ENDED)
    .group_by(_wave.experiment, _totals.arm)
)
_PROGRESS = (
    select(_wave.experiment, _totals.arm, _totals.counted, *(_totals[step] for step in _STEPS))
    .select_from(_JOINED)
    .where(_wave.id.in_(_IDS))
)
_SHOWN = (_wave.number, _wave.state, _wave.outcome, _wave.code, _wave.reason)
_WAVES = (
    select(*_SHOWN, func.sum(_totals.invited), func.sum(_totals.counted))
    .select_from(_JOINED)
    .where(_OWN)
    .group_by(*_SHOWN)
    .order_by(_wave.number)
)
_FAULTY = (
    select(_wave.experiment, _wave.number, *(func.sum(_totals[c]).label(c) for c in _FAULTS))
    .select_from(_JOINED)
    .where(_OWN, or_(*(_totals[column] > 0 for column in _FAULTS)))
    .group_by(_wave.experiment, _wave.number)
)


class _Rows(NamedTuple):
    """What a status needs of one experiment from the other tables."""

    arms: list[Row[Any]]
    released: list[Row[Any]]  # for each arm
    faulty: list[Row[Any]]  # for each wave with a fault
    progress: list[Row[Any]]  # of the latest wave, for each arm


def of(connection: Connection, name: str) -> pb.Status:
    experiment = experiments.get(connection, name)
    [status] = of_each(connection, [experiment])
    status.waves.extend(_waves(connection, experiment))
    return status


def of_each(connection: Connection, listed: Sequence[Experiment]) -> list[pb.Status]:
    """The statuses of these experiments, without their lists of waves, in a few queries for all."""
    found = {experiment.id: _Rows([], [], [], []) for experiment in listed}
    ids, latest = list(found), [experiment.wave.id for experiment in listed if experiment.wave]
    asked = (_ENROLLED, ids), (_COUNTED, ids), (_FAULTY, ids), (_PROGRESS, latest)
    for place, (query, keys) in enumerate(asked):
        for row in connection.execute(query, {"ids": keys}).all() if keys else ():
            found[row.experiment][place].append(row)
    time = now(connection)
    return [_status(experiment, found[experiment.id], time) for experiment in listed]


def _status(experiment: Experiment, rows: _Rows, time: float) -> pb.Status:
    spec, wave = experiment.spec, experiment.wave
    released: list[tuple[Any, ...]] = sorted(tuple(row[1:]) for row in rows.released)
    counted = {arm: count for arm, count, _ in released}
    enrolled = [arm.enrolled for arm in sorted(rows.arms, key=attrgetter("arm"))]
    mismatch = sample_ratio.mismatch(spec, enrolled)
    status = pb.Status(
        name=experiment.name,
        state=_experiment_state(experiment, bool(counted)),
        can_collect=experiment.can_collect,
        masks=spec.mode.name,
        planned=spec.waves.devices if spec.waves else 0,
        closed=not experiment.enrolling,
        traffic=experiment.traffic,
        show=experiment.shown,
        arms=[
            pb.ArmStatus(name=arm, enrolled=enrolled[index], counted=counted.get(index, 0))
            for index, arm in enumerate(spec.arms)
        ],
        warnings=filter(None, (mismatch, *_faults(rows.faulty))),
        result_version=_result_version(experiment, released, bool(mismatch)),
    )
    if experiment.due is not None:
        held = experiment.held_until if spec.mode.takes_reports else 0.0
        status.next_wave_seconds = max(max(experiment.due, held) - time, 0)
    elif experiment.enrolling:
        status.next_look = experiment.next_look or 0
    if experiment.delay and experiment.can_collect:
        status.warnings.append(f"The next wave is due, and waits. {experiment.delay}")
    if wave:
        status.attempt, status.step = wave.number, waves.public_step(wave.step)
        status.missing_shares = wave.missing_shares
        if wave.outcome:
            status.code, status.reason = wave.code, reasons.explained(experiment, wave)
        elif wave.reason:
            status.warnings.append(wave.reason)
        if wave.state == State.OPEN:
            status.seconds_left = wave.left(time)
        for arm in rows.progress:
            counts = {count: getattr(arm, count) for count in _STEPS}
            status.arms[arm.arm].MergeFrom(pb.ArmStatus(reported=arm.counted, **counts))
    if status.state == "aborted" and experiment.finished and experiment.delay:
        status.code = status.code or Cause.TOO_FEW_DEVICES
        status.reason = f"The last wave could not begin. {experiment.delay} {_RUN_AGAIN}"
    return status


def _result_version(experiment: Experiment, released: object, mismatch: bool) -> str:
    """A hash of all that a result depends on, in which enrolment counts only by what it decides.

    The experiment's random salt tells it from an earlier one of the same name.
    """
    row = [value for field, value in vars(experiment).items() if field not in _UNVERSIONED]
    ended = experiment.wave.number - bool(experiment.running) if experiment.wave else 0
    inputs = row, ended, released, mismatch, experiment.enrolled > experiment.with_token
    return hashlib.sha256(repr(inputs).encode()).hexdigest()[:32]


def _experiment_state(experiment: Experiment, has_release: bool) -> str:
    if experiment.cancelled:
        return "cancelled"
    if experiment.finished:
        return "released" if has_release else "aborted"
    if experiment.running or experiment.closed:
        return "collecting"
    return "aborted" if experiment.wave and not experiment.spec.waves else "enrolling"


def _waves(connection: Connection, experiment: Experiment) -> Iterator[pb.WaveStatus]:
    rows = connection.execute(_WAVES, {"ids": [experiment.id]}).all()
    for number, state, outcome, code, reason, invited, counted in rows:
        yield pb.WaveStatus(
            number=number,
            state=outcome if state == State.ENDED else "running",
            invited=invited,
            reported=counted if outcome == Outcome.RELEASED else 0,
            code=code,
            reason=reason,
        )


def _faults(faulty: Sequence[Row[Any]]) -> Iterator[str]:
    for column, words in _FAULTS.items():
        if found := {wave.number: n for wave in faulty if (n := getattr(wave, column))}:
            where = "in wave" if len(found) == 1 else f"in {len(found):,} waves, last in wave"
            yield f"{words}: {sum(found.values()):,}, {where} {max(found)}."
