"""What waves have released, as the estimator takes it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sqlalchemy import Connection, Row

from fedab_common import release
from fedab_common.secagg.group import WORD
from fedab_common.wire import convert
from fedab_common.wire.v1 import plan_pb2
from fedab_server.aggregator.store import experiments, waves
from fedab_server.aggregator.store.experiments import Experiment
from fedab_server.aggregator.store.waves import Outcome, State, Wave


def so_far(connection: Connection, experiment: Experiment) -> release.Release:
    ended = [
        (w, arms) for w, arms in waves.history(connection, experiment.id) if w.state == State.ENDED
    ]
    return release.Release(
        tuple(wave(experiment, *each) for each in ended),
        tuple(arm.enrolled for arm in experiments.by_arm(connection, experiment)),
        finished=experiment.finished or experiment.cancelled,
        ended_at=ended[-1][0].ended_at if ended else 0.0,
        without_token=experiment.enrolled - experiment.with_token,
        outage_windows=experiment.outage_windows,
        outage_seconds=experiment.outage_seconds,
        stopped_windows=experiment.stopped_windows,
        show=experiment.shown,
        cancelled=experiment.cancelled,
    )


def wave(experiment: Experiment, stored: Wave, arms: Sequence[Row[Any]]) -> release.WaveRelease:
    totals = tuple(
        release.ArmTotals(
            experiment.spec.arms[arm.arm],
            enrolled=arm.invited,
            advertised=arm.advertised,
            shared=arm.shared,
            reported=arm.counted,
            revealed=arm.revealed,
            sums=tuple(np.frombuffer(arm.sums or b"", WORD).tolist()),
            invalid=arm.invalid,
            spent=arm.spent,
            retired=arm.barred + arm.counted * stored.spends_devices,
            by_arrival=tuple(arm.by_arrival or ()),
        )
        for arm in arms
    )
    if stored.outcome == Outcome.ABORTED:
        return release.WaveRelease(stored.number, None, totals, stored.reason)
    plan = convert.plan_from_wire(plan_pb2.Plan.FromString(stored.plan or b""))
    return release.WaveRelease(stored.number, plan, totals, last=stored.last)
