"""Where an experiment stands, for the analyst."""

import hashlib
from collections.abc import Iterator

from sqlalchemy import Connection, bindparam, func, or_, select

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
_RUN_AGAIN = (
    "The experiment has ended, and nothing was released. Run it again under a new name, and stop "
    "it only once every arm has enough devices: `fedab plan` says how many."
)

_wave, _totals = schema.waves.c, schema.totals.c
_OWN = _wave.experiment == bindparam("id")
_JOINED = schema.totals.join(schema.waves)
_COUNTED = (
    select(_totals.arm, func.sum(_totals.counted), func.max(_wave.ended_at))
    .select_from(_JOINED)
    .where(_OWN, _wave.outcome == Outcome.RELEASED, _wave.state == State.ENDED)
    .group_by(_totals.arm)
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
    select(_wave.number, *(func.sum(_totals[column]).label(column) for column in _FAULTS))
    .select_from(_JOINED)
    .where(_OWN, or_(*(_totals[column] > 0 for column in _FAULTS)))
    .group_by(_wave.number)
)


def of(connection: Connection, name: str, *, with_waves: bool = True) -> pb.Status:
    experiment = experiments.get(connection, name)
    spec, wave, own = experiment.spec, experiment.wave, {"id": experiment.id}
    released = sorted(map(tuple, connection.execute(_COUNTED, own)))
    counted = {arm: count for arm, count, _ in released}
    enrolled = [arm.enrolled for arm in experiments.by_arm(connection, experiment)]
    mismatch = sample_ratio.mismatch(spec, enrolled)
    status = pb.Status(
        name=name,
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
        waves=_waves(connection, experiment) if with_waves else (),
        warnings=filter(None, (mismatch, *_faults(connection, experiment))),
        result_version=_result_version(experiment, released, bool(mismatch)),
    )
    if experiment.due is not None:
        held = experiment.held_until if spec.mode.takes_reports else 0.0
        status.next_wave_seconds = max(max(experiment.due, held) - now(connection), 0)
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
            status.seconds_left = wave.left(now(connection))
        for arm in waves.totals_by_arm(connection, wave):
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
    rows = connection.execute(_WAVES, {"id": experiment.id}).all()
    for number, state, outcome, code, reason, invited, counted in rows:
        yield pb.WaveStatus(
            number=number,
            state=outcome if state == State.ENDED else "running",
            invited=invited,
            reported=counted if outcome == Outcome.RELEASED else 0,
            code=code,
            reason=reason,
        )


def _faults(connection: Connection, experiment: Experiment) -> Iterator[str]:
    faulty = connection.execute(_FAULTY, {"id": experiment.id}).all()
    for column, words in _FAULTS.items():
        if found := {wave.number: n for wave in faulty if (n := getattr(wave, column))}:
            where = "in wave" if len(found) == 1 else f"in {len(found):,} waves, last in wave"
            yield f"{words}: {sum(found.values()):,}, {where} {max(found)}."
