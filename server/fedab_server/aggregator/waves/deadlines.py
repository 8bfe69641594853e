"""What the passing of time does to an experiment: it ends steps, and cuts waves."""

from sqlalchemy import Connection

from fedab_common.errors import OutOfStep
from fedab_common.secagg.step import Step
from fedab_server.aggregator.store import clock, experiments, waves
from fedab_server.aggregator.store.experiments import Experiment
from fedab_server.aggregator.store.waves import State, Wave
from fedab_server.aggregator.waves import cutting, lifecycle, pacing, rings

_OVERTIME = 9  # lengths of step 4, beyond its own, for which it waits for missing shares


def tick(connection: Connection, name: str) -> None:
    """Cuts a wave that is due, or closes a step whose time is up, unless the clock stands still."""
    experiment = experiments.get(connection, name, lock=True)
    wave, reading = experiment.running, clock.read(connection)
    if not reading.is_running:
        return
    if wave is None:
        cutting.cut_if_due(connection, experiment)
    elif wave.state == State.OPEN and not _stays_open(connection, experiment, wave, reading.time):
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


def _stays_open(connection: Connection, experiment: Experiment, wave: Wave, time: float) -> bool:
    """Whether a step has time left, or is step 4 and should wait longer for missing shares.

    The survivors are fixed by then, so waiting leaks nothing.
    """
    left = wave.left(time)
    if left and not wave.missing_shares:
        return True
    if wave.step != Step.REVEAL or (wave.missing_shares and not left):
        return False
    revealed = sum(arm.revealed for arm in waves.totals_by_arm(connection, wave))
    if wave.missing_shares and revealed == wave.revealed_by_then:
        return True
    missing = rings.missing_shares(connection, experiment, wave)
    waves.update(
        connection,
        wave,
        missing_shares=missing,
        revealed_by_then=revealed,
        seconds_left=left or _OVERTIME * pacing.length(experiment, Step.REVEAL),
        counted_until=time,
    )
    return missing > 0
