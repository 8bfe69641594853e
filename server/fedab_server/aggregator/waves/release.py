"""What waves have released, as the estimator and an export take it.

A year's plans can hold a million channels, so they go from the database into the message whole.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sqlalchemy import Connection, Row

from fedab_common.release import WaveRelease
from fedab_common.secagg.group import WORD
from fedab_common.wire import convert
from fedab_common.wire.v1 import release_pb2 as pb
from fedab_server.aggregator.store import experiments, waves
from fedab_server.aggregator.store.experiments import Experiment
from fedab_server.aggregator.store.waves import Outcome, State, Wave


def fill(release: pb.Release, connection: Connection, experiment: Experiment) -> None:
    """Writes all that is released so far into an empty message, such as a field of another."""
    for stored, arms in waves.history(connection, experiment.id):
        if stored.state == State.ENDED:
            _fill(release.waves.add(), experiment, stored, arms)
            release.ended_at = stored.ended_at
    release.MergeFrom(
        pb.Release(
            enrolled=[arm.enrolled for arm in experiments.by_arm(connection, experiment)],
            finished=experiment.finished or experiment.cancelled,
            without_token=experiment.enrolled - experiment.with_token,
            outage_windows=experiment.outage_windows,
            outage_seconds=experiment.outage_seconds,
            stopped_windows=experiment.stopped_windows,
            show=experiment.shown,
            cancelled=experiment.cancelled,
        )
    )


def of_wave(connection: Connection, experiment: Experiment, wave: Wave) -> WaveRelease:
    message = pb.Wave()
    _fill(message, experiment, wave, waves.totals_by_arm(connection, wave))
    return convert.wave_from_wire(message)


def _fill(message: pb.Wave, experiment: Experiment, stored: Wave, arms: Sequence[Row[Any]]) -> None:
    names, message.number = experiment.spec.arms, stored.number
    for arm in arms:
        message.totals.add(
            name=names[arm.arm],
            enrolled=arm.invited,
            advertised=arm.advertised,
            shared=arm.shared,
            reported=arm.counted,
            revealed=arm.revealed,
            sums=np.frombuffer(arm.sums or b"", WORD).tolist(),
            invalid=arm.invalid,
            spent=arm.spent,
            retired=arm.barred + arm.counted * stored.spends_devices,
            by_arrival=arm.by_arrival,
        )
    if stored.outcome == Outcome.ABORTED:
        message.reason = stored.reason
    else:
        message.plan.MergeFromString(stored.plan or b"")
        message.last = stored.last
