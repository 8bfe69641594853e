"""What an analyst can do to an experiment. Each function is one transaction's work."""

import numpy as np
from sqlalchemy import Connection, select

from fedab_common import limits
from fedab_common.errors import Aborted, Conflict, InvalidInput, OutOfStep
from fedab_common.plan import rules
from fedab_common.secagg.group import WORD
from fedab_common.spec import Spec
from fedab_common.wire.v1 import analyst_pb2 as pb
from fedab_common.wire.v1 import estimator_pb2, plan_pb2, release_pb2
from fedab_server import sample_ratio
from fedab_server.aggregator.store import experiments, schema
from fedab_server.aggregator.store.experiments import COUNTS, Experiment, Outcome, Stage
from fedab_server.aggregator.waves import life
from fedab_server.database.transactions import insert_if_new

_PAGE = 100


def create(connection: Connection, request: pb.CreateExperimentRequest) -> pb.Status:
    spec = Spec.parse(request.spec)
    insert = insert_if_new(connection, schema.experiments).values(
        name=spec.name, spec=spec.to_json(), enrolled=0, tokens_only=False, cancelled=False
    )
    if number := connection.scalar(insert.returning(schema.experiments.c.id)):
        arms = [{"experiment": number, "arm": arm, "enrolled": 0} for arm in range(len(spec.arms))]
        connection.execute(schema.arms.insert(), arms)
    elif (existing := experiments.get(connection, spec.name)).spec != spec or existing.cancelled:
        how = "and was cancelled" if existing.cancelled else "with another spec"
        raise Conflict(f"Experiment {spec.name!r} exists, {how}. Choose a new name.")
    return status(connection, spec.name)


def list_page(
    connection: Connection, request: pb.ListExperimentsRequest
) -> pb.ListExperimentsResponse:
    name = schema.experiments.c.name
    query = select(name).where(name > request.after.replace("\0", "")).order_by(name).limit(_PAGE)
    names = connection.scalars(query).all()
    return pb.ListExperimentsResponse(experiments=[status(connection, name) for name in names])


def get_status(connection: Connection, request: pb.GetStatusRequest) -> pb.Status:
    return status(connection, request.experiment)


def issue_tokens(connection: Connection, request: pb.IssueTokensRequest) -> pb.Status:
    hashes = request.token_hashes
    if not 1 <= len(hashes) <= limits.MAX_TOKENS_PER_CALL or any(len(h) != 32 for h in hashes):
        raise InvalidInput(
            f"Send 1 to {limits.MAX_TOKENS_PER_CALL:,} hashes of 32 bytes in a call."
        )
    experiment = experiments.get(connection, request.experiment, lock=True)
    if not experiment.can_collect:
        raise OutOfStep(f"Experiment {experiment.name!r} is not enrolling, so it needs no tokens.")
    rows = [{"experiment": experiment.id, "token_hash": hashed} for hashed in hashes]
    connection.execute(insert_if_new(connection, schema.tokens), rows)
    _set(connection, experiment, tokens_only=True)
    return status(connection, experiment.name)


def start_collection(connection: Connection, request: pb.StartCollectionRequest) -> pb.Status:
    if len(request.collection) != 16:
        raise InvalidInput("collection must be 16 random bytes.")
    experiment = experiments.get(connection, request.experiment, lock=True)
    attempts = schema.collections.c
    nonces = connection.scalars(select(attempts.nonce).where(attempts.experiment == experiment.id))
    if request.collection not in nonces.all():
        if not experiment.can_collect:
            raise OutOfStep(f"Experiment {experiment.name!r} {_why_not(experiment)}")
        enrolled = experiments.enrolled_by_arm(connection, experiment)
        try:
            rules.make_plan(experiment.spec, enrolled)
        except InvalidInput as error:
            mismatch = sample_ratio.mismatch(experiment.spec, enrolled) or ""
            raise InvalidInput(f"{error} No collection was started. {mismatch}".strip()) from None
        life.start(connection, experiment, request.collection)
    return status(connection, experiment.name)


def close_step(connection: Connection, request: pb.CloseStepRequest) -> pb.Status:
    experiment = experiments.get(connection, request.experiment, lock=True)
    collection = experiment.collection
    if collection and collection.attempt == request.attempt and collection.is_open(request.step):
        life.close_step(connection, experiment, collection)
    return status(connection, experiment.name)


def cancel(connection: Connection, request: pb.CancelRequest) -> pb.Status:
    if not (request.for_good or request.HasField("attempt")):
        raise InvalidInput("Say what to cancel: set attempt, or for_good.")
    experiment = experiments.get(connection, request.experiment, lock=True)
    collection = experiment.collection
    if collection and collection.outcome == Outcome.RELEASED:
        raise OutOfStep(f"Experiment {experiment.name!r} is released, which cannot be undone.")
    if (
        collection
        and not collection.outcome
        and (request.for_good or request.attempt == collection.attempt)
    ):
        life.abort(connection, experiment, collection, "The analyst cancelled the collection.")
    if request.for_good:
        _set(connection, experiment, cancelled=True)
    return status(connection, experiment.name)


def release(connection: Connection, request: pb.GetResultRequest) -> estimator_pb2.EstimateRequest:
    experiment = experiments.get(connection, request.experiment)
    collection = experiment.collection
    if experiment.cancelled:
        raise Aborted(f"Experiment {experiment.name!r} was cancelled. Nothing was released.")
    if collection and collection.outcome == Outcome.ABORTED:
        raise Aborted(collection.reason)
    if not (collection and collection.outcome and collection.plan):
        remedy = "Wait for the collection to end." if collection else "Collect it first."
        raise OutOfStep(f"Experiment {experiment.name!r} has no result yet. {remedy}")
    totals = [
        release_pb2.ArmTotals(
            name=experiment.spec.arms[arm.arm],
            sums=np.frombuffer(arm.sums or b"", WORD).tolist(),
            **{count: getattr(arm, count) for count in COUNTS},
        )
        for arm in experiments.totals_by_arm(connection, collection)
    ]
    plan = plan_pb2.Plan.FromString(collection.plan)
    return estimator_pb2.EstimateRequest(
        spec=experiment.spec_json, plan=plan, totals=totals, analysis=request.analysis
    )


def status(connection: Connection, name: str) -> pb.Status:
    experiment = experiments.get(connection, name)
    spec, collection = experiment.spec, experiment.collection
    enrolled = experiments.enrolled_by_arm(connection, experiment)
    message = pb.Status(
        name=name,
        state="enrolling",
        can_collect=experiment.can_collect,
        arms=[
            pb.ArmStatus(name=arm, enrolled=n) for arm, n in zip(spec.arms, enrolled, strict=True)
        ],
    )
    if any(enrolled) and (mismatch := sample_ratio.mismatch(spec, enrolled)):
        message.warnings.append(mismatch)
    if collection:
        ended = collection.stage == Stage.ENDED
        message.state = collection.outcome if ended and collection.outcome else "collecting"
        message.attempt, message.step = collection.attempt, collection.step
        message.reason = collection.reason
        if collection.stage == Stage.OPEN:
            message.seconds_left = collection.seconds_left
        for arm in experiments.totals_by_arm(connection, collection):
            message.arms[arm.arm].MergeFrom(
                pb.ArmStatus(**{c: getattr(arm, c) for c in COUNTS[1:]})
            )
    if experiment.cancelled:
        message.state = "cancelled"
    return message


def _why_not(experiment: Experiment) -> str:
    collection = experiment.collection
    if experiment.cancelled or collection is None:
        return "was cancelled."
    if collection.outcome == Outcome.RELEASED:
        return "has been collected, which happens only once. Ask for its result."
    if collection.stage != Stage.ENDED:
        return "is being collected already. Watch its status."
    return "had shares requested in its last attempt, so collecting again could leak more."


def _set(connection: Connection, experiment: Experiment, **values: bool) -> None:
    table = schema.experiments
    connection.execute(table.update().where(table.c.id == experiment.id).values(values))
