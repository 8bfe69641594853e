"""Every change of a wave's step or state. The caller holds the experiment's lock.

    "peers"    cut → open 1 → decide, route → open 2 → decide, route → open 3 → decide, route
                   → open 4 → unmask → erase → scrub → ended
    "both"     the same, with submit → open between unmask and erase
    "trustee"  cut → take, submit → open → erase → scrub → ended

An abort jumps from anywhere to erase.
"""

from collections.abc import Sequence

from sqlalchemy import Connection, func, select

from fedab_common.errors import Aborted, Cause
from fedab_common.privacy import impossible
from fedab_common.secagg.step import Step
from fedab_server.aggregator.store import experiments, queue, receipts, schema, sweeping, waves
from fedab_server.aggregator.store.clock import now
from fedab_server.aggregator.store.experiments import Experiment
from fedab_server.aggregator.store.queue import Job, Kind
from fedab_server.aggregator.store.sweeping import Sweep
from fedab_server.aggregator.store.waves import NO_STEP, Outcome, State, Wave
from fedab_server.aggregator.waves import pacing, release
from fedab_server.database import transactions

_SLOTS_PER_JOB = 64_000  # an arc's mail is then about 5 MB
_ERASED_PER_JOB = 2_000
_LAST_WAVES = 3  # one that aborts without spending its devices is cut again, but not for ever


def start(
    connection: Connection, experiment: Experiment, nonce: bytes, invited: Sequence[int], last: bool
) -> None:
    time, of_reports = now(connection), experiment.spec.mode.takes_reports
    asleep = pacing.asleep_at_cut(experiment, time)
    beginning = _opened(connection, experiment, Step.ADVERTISE, asleep)
    if of_reports:
        beginning |= {"step": NO_STEP, "state": State.WORKING, "seconds_left": 0}
    inserted = schema.waves.insert().values(
        experiment=experiment.id,
        number=experiment.wave.number + 1 if experiment.wave else 1,
        nonce=nonce,
        reason="",
        last=last,
        **beginning,
    )
    number = connection.execute(inserted.returning(schema.waves.c.id)).scalar_one()
    nobody = dict.fromkeys(("advertised", "shared", "counted", "revealed"), 0)
    rows = [nobody | {"wave": number, "arm": arm, "invited": n} for arm, n in enumerate(invited)]
    connection.execute(schema.totals.insert(), rows)
    if of_reports:
        queue.add(connection, (Job(number, NO_STEP, Kind.TAKE, arm) for arm in range(len(rows))))


def close_step(connection: Connection, experiment: Experiment, wave: Wave) -> None:
    _stop_step(connection, experiment, wave)
    if wave.step != Step.REVEAL:
        queue.add(connection, [Job(wave.id, wave.step, Kind.DECIDE)])
        return
    for arm, planned in experiment.planned.items():
        ring = planned.group.ring
        add_arc_jobs(connection, wave, Kind.UNMASK, arm, ring.size, ring.degree)


def _stop_step(connection: Connection, experiment: Experiment, wave: Wave) -> None:
    time = now(connection)
    asleep = pacing.asleep_after_step(experiment, wave, time)
    waves.update(
        connection, wave, state=State.WORKING, since=time, seconds_left=asleep, missing_shares=0
    )


def add_arc_jobs(
    connection: Connection, wave: Wave, kind: Kind, arm: int, size: int, degree: int
) -> None:
    arcs = queue.ranges(size, min(_SLOTS_PER_JOB // degree, 2_000))
    queue.add(connection, (Job(wave.id, wave.step, kind, arm, *arc) for arc in arcs))


def after_job(connection: Connection, name: str, job: Job) -> None:
    """Moves the wave on to its next stage, if this was its last pending job."""
    if queue.any_pending(connection, job.wave):
        return
    experiment = experiments.get(connection, name)
    wave = experiment.wave
    assert wave
    if job.kind == Kind.ROUTE:
        opened = _opened(connection, experiment, Step.after(wave.step), wave.seconds_left)
        waves.update(connection, wave, **opened)
    elif job.kind == Kind.UNMASK and experiment.spec.mode.has_trustee:
        arms = experiment.planned
        queue.add(connection, (Job(wave.id, wave.step, Kind.TAKE, arm) for arm in arms))
    elif job.kind in (Kind.TAKE, Kind.SUBMIT):
        queue.add(connection, [Job(wave.id, wave.step, Kind.OPEN)])
    elif job.kind in (Kind.UNMASK, Kind.OPEN):
        _release(connection, experiment, wave)
    elif job.kind == Kind.ERASE:
        queue.add(connection, [Job(wave.id, wave.step, Kind.SCRUB)])
    else:
        since, ended_at = now(connection), transactions.now(connection)
        waves.update(connection, wave, state=State.ENDED, since=since, ended_at=ended_at)
        _after_wave(connection, experiment, wave)


def abort(connection: Connection, experiment: Experiment, wave: Wave, error: Aborted) -> None:
    if wave.state == State.OPEN:
        _stop_step(connection, experiment, wave)
    queue.drop(connection, wave.id)
    totals = schema.totals
    connection.execute(totals.update().where(totals.c.wave == wave.id).values(sums=None))
    if wave.last and wave.took_reports:
        sweeping.begin(connection, experiment, Sweep.WAITING_REPORTS)
    _conclude(connection, experiment, wave, Outcome.ABORTED, error.code, str(error))


def _release(connection: Connection, experiment: Experiment, wave: Wave) -> None:
    if reason := impossible(experiment.spec, release.of_wave(connection, experiment, wave)):
        _conclude(connection, experiment, wave, Outcome.SET_ASIDE, Cause.IMPOSSIBLE_SUMS, reason)
    else:
        _conclude(connection, experiment, wave, Outcome.RELEASED, "", "")


def _conclude(
    connection: Connection,
    experiment: Experiment,
    wave: Wave,
    outcome: Outcome,
    code: str,
    reason: str,
) -> None:
    waves.update(connection, wave, outcome=outcome, code=code, reason=reason)
    if wave.spends_devices:
        used = "uploaded" if experiment.spec.mode.takes_reports else "counted"
        spent = {arm.arm: getattr(arm, used) for arm in waves.totals_by_arm(connection, wave)}
        experiments.count(connection, experiment, spent, "retired")
    if wave.took_reports and outcome == Outcome.ABORTED:
        spans = queue.ranges(experiment.ready, _ERASED_PER_JOB)
    else:
        spans = receipts.spans(connection, wave, Step.ADVERTISE, _ERASED_PER_JOB)
    queue.add(connection, (Job(wave.id, wave.step, Kind.ERASE, 0, *span) for span in spans))


def _after_wave(connection: Connection, experiment: Experiment, wave: Wave) -> None:
    if not wave.last:
        return
    c = schema.waves.c
    tries = connection.scalar(select(func.count()).where(c.experiment == experiment.id, c.last))
    reopens = not (experiment.spec.waves or experiment.shown)  # and waits for the next `collect`
    if wave.spends_devices or (not reopens and (tries or 0) >= _LAST_WAVES):
        experiments.update(connection, experiment, finished=True, due=None)
        sweeping.begin(connection, experiment, Sweep.WAITING_REPORTS)
    elif reopens:
        experiments.update(connection, experiment, closed=False, due=None)
    elif not experiment.cancelled:
        experiments.update(connection, experiment, due=now(connection))


def _opened(
    connection: Connection, experiment: Experiment, step: Step, asleep: float
) -> dict[str, object]:
    time = now(connection)
    return {
        "step": step,
        "state": State.OPEN,
        "seconds_left": pacing.lengthened(experiment, step, asleep),
        "counted_until": time,
        "since": time,
        "declined": 0,
    }
