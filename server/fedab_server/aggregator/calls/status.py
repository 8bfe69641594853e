"""Where an experiment stands, for the analyst."""

from collections.abc import Iterator, Sequence
from typing import Any

from sqlalchemy import Connection, Row

from fedab_common.wire.v1 import analyst_pb2 as pb
from fedab_server import sample_ratio
from fedab_server.aggregator.store import experiments, waves
from fedab_server.aggregator.store.experiments import Experiment
from fedab_server.aggregator.store.waves import Outcome, State, Wave
from fedab_server.aggregator.waves import reasons
from fedab_server.database.transactions import now

History = Sequence[tuple[Wave, Sequence[Row[Any]]]]
_STEPS = ("invited", "declined", "advertised", "shared", "uploaded", "revealed")
_FAULTS = {
    "disputes": "Boxes of shares that their recipients could not use",
    "barred": "Devices that clearly caused a fault, and are kept out of later waves",
    "false_shares": "False shares that were found and corrected",
    "invalid": "Invalid reports that were dropped",
}


def of(connection: Connection, name: str) -> pb.Status:
    experiment = experiments.get(connection, name)
    spec, wave = experiment.spec, experiment.wave
    history = waves.history(connection, experiment.id)
    released = [arms for each, arms in history if _state(each) == Outcome.RELEASED]
    enrolled = [arm.enrolled for arm in experiments.by_arm(connection, experiment)]
    status = pb.Status(
        name=name,
        state=_experiment_state(experiment, bool(released)),
        can_collect=experiment.can_collect,
        masks=spec.aggregation.masks,
        planned=spec.waves.devices if spec.waves else 0,
        closed=not experiment.enrolling,
        arms=[
            pb.ArmStatus(name=arm, enrolled=n, counted=sum(each[i].counted for each in released))
            for i, (arm, n) in enumerate(zip(spec.arms, enrolled, strict=True))
        ],
        waves=[_wave(*each) for each in history],
        warnings=filter(None, (sample_ratio.mismatch(spec, enrolled), *_faults(history))),
    )
    if experiment.due is not None:
        status.next_wave_seconds = max(experiment.due - now(connection), 0)
    if experiment.delay and experiment.can_collect:
        status.warnings.append(f"The next wave is due, and waits. {experiment.delay}")
    if wave:
        status.attempt, status.step = wave.number, wave.step
        status.missing_shares = wave.missing_shares
        if wave.outcome:
            status.code, status.reason = wave.code, reasons.explained(experiment, wave)
        elif wave.reason:
            status.warnings.append(wave.reason)
        if wave.state == State.OPEN:
            status.seconds_left = wave.seconds_left
        for arm in history[-1][1]:
            counts = {count: getattr(arm, count) for count in _STEPS}
            status.arms[arm.arm].MergeFrom(pb.ArmStatus(reported=arm.counted, **counts))
    return status


def _experiment_state(experiment: Experiment, has_release: bool) -> str:
    if experiment.cancelled:
        return "cancelled"
    if experiment.finished:
        return "released" if has_release else "aborted"
    if experiment.running or experiment.closed:
        return "collecting"
    return "aborted" if experiment.wave and not experiment.spec.waves else "enrolling"


def _state(wave: Wave) -> str:
    return wave.outcome if wave.outcome and wave.state == State.ENDED else "running"


def _wave(wave: Wave, arms: Sequence[Row[Any]]) -> pb.WaveStatus:
    return pb.WaveStatus(
        number=wave.number,
        state=_state(wave),
        invited=sum(arm.invited for arm in arms),
        reported=sum(arm.counted for arm in arms) if wave.outcome == Outcome.RELEASED else 0,
        code=wave.code,
        reason=wave.reason,
    )


def _faults(history: History) -> Iterator[str]:
    for column, words in _FAULTS.items():
        found = {w.number: n for w, arms in history if (n := sum(getattr(a, column) for a in arms))}
        if found:
            where = "in wave" if len(found) == 1 else f"in {len(found):,} waves, last in wave"
            yield f"{words}: {sum(found.values()):,}, {where} {max(found)}."
