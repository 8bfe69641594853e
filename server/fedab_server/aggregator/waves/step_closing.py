"""The decisions after a step that need a whole arm: the plan and the ring, then who goes on."""

import os
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from sqlalchemy import Connection

from fedab_common.errors import Aborted, Cause, InvalidInput
from fedab_common.plan import rules
from fedab_common.secagg import survivors
from fedab_common.secagg.ring import Flags, Indexes
from fedab_common.secagg.step import Step
from fedab_common.wire import convert
from fedab_server.aggregator.store import (
    experiments,
    members,
    receipts,
    reports,
    ring_positions,
    waves,
)
from fedab_server.aggregator.store.experiments import Experiment
from fedab_server.aggregator.store.queue import Kind
from fedab_server.aggregator.store.waves import Wave
from fedab_server.aggregator.waves import lifecycle, rings

Commit = Callable[[Connection], None]


def decide(connection: Connection, experiment: Experiment, wave: Wave) -> Commit:
    if wave.step == Step.ADVERTISE:
        return _close_roster(connection, experiment, wave)
    if wave.step == Step.SHARE:
        return _close_sharing(connection, experiment, wave)
    return _close_uploads(connection, experiment, wave)


def about_arm(experiment: Experiment, arm: int, error: Aborted) -> Aborted:
    """Puts the arm's name in front of a reason from the protocol, which knows no names."""
    return Aborted(f"Arm {experiment.spec.arms[arm]!r} {error}.", error.code)


def _close_roster(connection: Connection, experiment: Experiment, wave: Wave) -> Commit:
    spec = experiment.spec
    counts = waves.totals_by_arm(connection, wave)
    for name, arm in zip(spec.arms, counts, strict=True):
        unprotected = rules.allowance(spec, arm.advertised)[1] < rules.FEWEST_HONEST
        if arm.invited and (unprotected or arm.advertised < spec.min_devices):
            floor = f", and min_devices is {spec.min_devices:,}" if spec.min_devices else ""
            raise Aborted(
                f"Arm {name!r} is too small to protect: {arm.advertised:,} of its "
                f"{arm.invited:,} devices had an outcome, agreed, and answered in time{floor}.",
                Cause.TOO_FEW_DEVICES,
            )
    try:
        plan = rules.make_plan(spec, [arm.advertised for arm in counts])
    except InvalidInput as error:
        raise Aborted(str(error), Cause.NO_PLAN) from None
    drawn = {}
    for arm_plan in plan.arms:
        index = spec.arms.index(arm_plan.name)
        ring = np.zeros(arm_plan.devices, ring_positions.SEAT)
        ring["device"] = _shuffled(receipts.answered(connection, wave, Step.ADVERTISE, index))
        drawn[index] = ring, arm_plan.neighbours

    def commit(connection: Connection) -> None:
        waves.update(connection, wave, plan=convert.plan_to_wire(plan).SerializeToString())
        for index, (ring, degree) in drawn.items():
            _seat(connection, wave, index, ring, degree)

    return commit


def _close_sharing(connection: Connection, experiment: Experiment, wave: Wave) -> Commit:
    seats = {}
    for arm, planned in experiment.planned.items():
        ring = seats[arm] = ring_positions.load(connection, wave.id, arm)
        ring["shared"] = rings.answered(connection, wave, arm, ring)
        try:
            survivors.check_count(planned.group, ring["shared"])
        except Aborted as error:
            raise about_arm(experiment, arm, error) from None

    def commit(connection: Connection) -> None:
        for arm, ring in seats.items():
            _seat(connection, wave, arm, ring, experiment.planned[arm].group.ring.degree)

    return commit


@dataclass(frozen=True)
class _Survival:
    """What became of one arm's uploads."""

    ring: ring_positions.Seats
    left_out: list[int]  # devices that uploaded
    garblers: list[int]
    disputes: int
    failure: Aborted | None


def _close_uploads(connection: Connection, experiment: Experiment, wave: Wave) -> Commit:
    """All arms pass before any is routed, so an abort here has requested no share."""
    arms = {arm: _survival(connection, experiment, wave, arm) for arm in experiment.planned}

    def commit(connection: Connection) -> None:
        for arm, found in arms.items():
            for device in found.left_out:
                receipts.exclude_upload(connection, wave, device)
                reports.drop(connection, experiment.id, device, device + 1)
            for device in found.garblers:
                bar(connection, experiment, wave, arm, device)
            counted = int(found.ring["survivor"].sum())
            waves.set_totals(connection, wave, arm, counted=counted, disputes=found.disputes)
        if failure := next((found.failure for found in arms.values() if found.failure), None):
            lifecycle.abort(connection, experiment, wave, failure)
            return
        for arm, found in arms.items():
            _seat(connection, wave, arm, found.ring, experiment.planned[arm].group.ring.degree)

    return commit


def _survival(connection: Connection, experiment: Experiment, wave: Wave, arm: int) -> _Survival:
    planned, ring = experiment.planned[arm], ring_positions.load(connection, wave.id, arm)
    group, uploaded = planned.group, rings.answered(connection, wave, arm, ring)
    accusers = rings.accusers(connection, wave, group, ring)
    ring["survivor"] = survivors.select(group, uploaded, accusers)
    left_out = ring["device"][uploaded & ~ring["survivor"]].tolist()
    guilty = survivors.garblers(group, ring["survivor"], accusers, planned.colluders)
    garblers = ring["device"][guilty].tolist()

    def failure_of(kept: Flags, disputes: survivors.Accusers) -> Aborted | None:
        try:
            survivors.check(group, ring["shared"], kept, disputes)
        except Aborted as error:
            return error
        return None

    failure = failure_of(ring["survivor"], accusers)
    if failure and not failure_of(uploaded, {}):
        cause = f"as {len(left_out):,} were left out over boxes that a faulty device garbled"
        failure = Aborted(f"{failure}, {cause}", Cause.DISPUTES)
    failure = failure and about_arm(experiment, arm, failure)
    return _Survival(ring, left_out, garblers, sum(map(len, accusers.values())), failure)


def bar(connection: Connection, experiment: Experiment, wave: Wave, arm: int, device: int) -> None:
    """Keeps a device that is not a survivor out of all later waves."""
    if members.bar(connection, wave, device):
        waves.count(connection, wave, {arm: 1}, "barred")
        experiments.count(connection, experiment, {arm: 1}, "retired")


def _seat(
    connection: Connection, wave: Wave, arm: int, ring: ring_positions.Seats, degree: int
) -> None:
    ring_positions.save(connection, wave.id, arm, ring)
    lifecycle.add_arc_jobs(connection, wave, Kind.ROUTE, arm, len(ring), degree)


def _shuffled(devices: Indexes) -> Indexes:
    """Shuffles by 128 secure random bits each, so that no device can choose its place."""
    keys = np.frombuffer(os.urandom(16 * len(devices)), np.uint64).reshape(2, -1)
    return devices[np.lexsort(keys)]
