"""What the passing of time does to an experiment: it ends steps, and cuts waves."""

from dataclasses import replace

from sqlalchemy import Connection

from fedab_common.errors import OutOfStep
from fedab_common.secagg.step import Step
from fedab_server.aggregator.store import experiments, waves
from fedab_server.aggregator.store.clock import now
from fedab_server.aggregator.store.experiments import Experiment
from fedab_server.aggregator.store.waves import State, Wave
from fedab_server.aggregator.waves import cutting, lifecycle, pacing, rings

_OVERTIME = 9  # lengths of step 4, beyond its own, for which it waits for missing shares


def tick(connection: Connection, name: str, witnessed: float) -> None:
    """Runs the open step's clock, by no more than the time for which this replica was serving.

    Time in which no replica could take answers is thereby never counted against the devices.
    """
    experiment = experiments.get(connection, name, lock=True)
    wave = experiment.running
    if wave is None:
        cutting.cut_if_due(connection, experiment)
    elif wave.state == State.OPEN:
        time = now(connection)
        left = max(wave.seconds_left - min(max(time - wave.counted_until, 0), witnessed), 0)
        waves.update(connection, wave, seconds_left=left, counted_until=time)
        wave = replace(wave, seconds_left=left)
        if (left == 0 or wave.missing_shares) and not _stays_open(connection, experiment, wave):
            lifecycle.close_step(connection, experiment, wave)


def advance(connection: Connection, experiment: Experiment, wave: Wave, force: bool) -> None:
    """Ends the open step before its deadline."""
    guarded = wave.step == Step.REVEAL and not force
    if guarded and (missing := rings.missing_shares(connection, experiment, wave)):
        raise OutOfStep(
            f"Step 4 is {missing:,} shares short, so ending it now would lose the wave for "
            "good. Wait for more devices to answer, or give --force to lose it."
        )
    lifecycle.close_step(connection, experiment, wave)


def _stays_open(connection: Connection, experiment: Experiment, wave: Wave) -> bool:
    """Whether step 4 should wait longer for missing shares.

    The survivors are fixed by then, so waiting leaks nothing.
    """
    if wave.step != Step.REVEAL or (wave.missing_shares and wave.seconds_left == 0):
        return False
    revealed = sum(arm.revealed for arm in waves.totals_by_arm(connection, wave))
    if wave.missing_shares and revealed == wave.revealed_by_then:
        return True
    missing = rings.missing_shares(connection, experiment, wave)
    left = wave.seconds_left or _OVERTIME * pacing.length(experiment, Step.REVEAL)
    waves.update(
        connection, wave, missing_shares=missing, revealed_by_then=revealed, seconds_left=left
    )
    return missing > 0
