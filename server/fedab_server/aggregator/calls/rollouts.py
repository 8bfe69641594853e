"""An experiment's rollout, and the analyst's calls that change it."""

from sqlalchemy import Connection

from fedab_common.errors import InvalidInput, OutOfStep
from fedab_common.wire.v1 import analyst_pb2 as pb
from fedab_common.wire.v1.rollout_pb2 import Rollout
from fedab_server.aggregator.calls import status
from fedab_server.aggregator.store import experiments, members
from fedab_server.aggregator.store.clock import now
from fedab_server.aggregator.store.experiments import Experiment
from fedab_server.aggregator.waves import cutting, deadlines


def of(experiment: Experiment) -> Rollout:
    return Rollout(
        experiment=experiment.name,
        arms=experiment.spec.arms,
        weights=experiment.spec.arm_weights,
        traffic=experiment.traffic,
        salt=experiment.salt,
        show=experiment.shown,
        enrolling=experiment.enrolling,
        arm_by_rule=experiment.arm_by_rule,
        created_at=experiment.created_at,
    )


def checked(traffic: float) -> float:
    if not 0 <= traffic <= 1:
        raise InvalidInput(
            f"The traffic must be a share from 0 to 1, such as 0.1: not {traffic:g}."
        )
    return traffic


def set_traffic(connection: Connection, request: pb.SetTrafficRequest) -> pb.Status:
    experiment = experiments.get(connection, request.experiment, lock=True)
    if not experiment.enrolling:
        raise OutOfStep(
            f"Experiment {experiment.name!r} admits no more devices, so it has no traffic to set. "
            "`stop --show` sets the arm that all devices show."
        )
    experiments.update(connection, experiment, traffic=checked(request.traffic))
    return status.of(connection, experiment.name)


def stop(connection: Connection, request: pb.StopRequest) -> pb.Status:
    experiment = experiments.get(connection, request.experiment, lock=True)
    arms = experiment.spec.arms
    if request.show and request.show not in arms:
        known = ", ".join(map(repr, arms))
        raise InvalidInput(f"The arm to show must be one of {known}: not {request.show!r:.140}.")
    show(connection, experiment, arms.index(request.show or arms[0]))
    if experiment.enrolling:
        cutting.close(connection, experiment)
        deadlines.tick(connection, experiment.name)
    return status.of(connection, experiment.name)


def show(connection: Connection, experiment: Experiment, arm: int) -> None:
    if experiment.show is None and experiment.window and not experiment.finished:
        first = members.first_in_window(connection, experiment, now(connection))
        experiments.update(connection, experiment, stopped_windows=experiment.enrolled - first)
    experiments.update(connection, experiment, show=arm)
