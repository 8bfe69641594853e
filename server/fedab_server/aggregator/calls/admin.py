"""What an analyst can do to an experiment. Each function is one transaction's work."""

import secrets
from collections.abc import Callable
from typing import Any

from sqlalchemy import Connection, select

from fedab_common import encoding, limits
from fedab_common.errors import Aborted, Cause, Conflict, InvalidInput, OutOfStep, Unavailable
from fedab_common.secagg.keys import KEY_BYTES, check_public
from fedab_common.secagg.step import Step
from fedab_common.spec import Spec, check_size
from fedab_common.wire import rpcs
from fedab_common.wire.v1 import analyst_pb2 as pb
from fedab_common.wire.v1 import estimator_pb2, release_pb2
from fedab_server import sample_ratio
from fedab_server.aggregator.calls import rollouts, signed_tokens, status
from fedab_server.aggregator.store import experiments, reports, schema, sweeping, waves
from fedab_server.aggregator.store.clock import now
from fedab_server.aggregator.store.experiments import Experiment
from fedab_server.aggregator.store.sweeping import Sweep
from fedab_server.aggregator.store.waves import Outcome
from fedab_server.aggregator.waves import cutting, deadlines, lifecycle, reasons, release
from fedab_server.database.dialects import insert_if_new


def deployable(request: pb.CreateExperimentRequest) -> Spec:
    spec = Spec.parse(request.spec)
    # An `Analyst` sends the stored form, in which all is settled; other text is as it was written.
    if spec.to_json() != request.spec:
        spec = spec.as_written()
    spec.check_guardrails()
    spec.check_deployable()
    check_size(spec.for_devices().to_json())
    encoding.layout(spec)  # refuses more channels than a message can hold
    if spec.aggregation.trustee:
        check_public("The trustee's key", bytes.fromhex(spec.aggregation.trustee))
    return spec


def create(connection: Connection, asked: tuple[Spec, pb.CreateExperimentRequest]) -> pb.Status:
    spec, request = asked
    traffic = rollouts.checked(request.traffic) if request.HasField("traffic") else 1.0
    signers = signed_tokens.checked(request.signers) if request.signers else None
    whole, served = spec.to_json(), spec.for_devices().to_json()
    insert = insert_if_new(connection, schema.experiments).values(
        name=spec.name,
        spec_json=served,
        whole_spec=None if whole == served else whole,
        enrolled=0,
        tokens_only=bool(signers),
        signers=signers,
        salt=secrets.token_hex(16),
        traffic=traffic,
        cancelled=False,
        created_at=now(connection),
        due=now(connection) + spec.waves.every_seconds if spec.waves and not spec.looks else None,
        verification_key=secrets.token_bytes(KEY_BYTES) if spec.aggregation.trustee else None,
    )
    if number := connection.scalar(insert.returning(schema.experiments.c.id)):
        arms = [{"experiment": number, "arm": arm, "enrolled": 0} for arm in range(len(spec.arms))]
        connection.execute(schema.arms.insert(), arms)
        return status.of(connection, spec.name)
    existing = experiments.get(connection, spec.name)
    if existing.spec != Spec.parse(spec.to_json()) or existing.cancelled:
        how = "and was cancelled" if existing.cancelled else "with another spec"
        raise Conflict(f"Experiment {spec.name!r} exists, {how}. Choose a new name.")
    if existing.sweep == Sweep.EVERYTHING:
        raise Unavailable(f"Experiment {spec.name!r} is still being deleted.")
    if (request.HasField("traffic") and traffic != existing.traffic) or (
        signers and signers != existing.signers
    ):
        raise Conflict(
            f"Experiment {spec.name!r} exists, with another traffic or other signers. "
            "`traffic` and `tokens` change them."
        )
    return status.of(connection, spec.name)


def list_page(
    connection: Connection, request: pb.ListExperimentsRequest
) -> pb.ListExperimentsResponse:
    page = experiments.page(connection, request.after)
    return pb.ListExperimentsResponse(experiments=status.of_each(connection, page))


def get_status(connection: Connection, request: pb.GetStatusRequest) -> pb.Status:
    return status.of(connection, request.experiment)


def issue_tokens(connection: Connection, request: pb.IssueTokensRequest) -> pb.Status:
    hashes = request.token_hashes
    if not 1 <= len(hashes) <= limits.MAX_TOKENS_PER_CALL or any(len(h) != 32 for h in hashes):
        raise InvalidInput(
            f"Send 1 to {limits.MAX_TOKENS_PER_CALL:,} hashes of 32 bytes in a call."
        )
    experiment = experiments.get(connection, request.experiment, lock=True)
    if not experiment.enrolling:
        raise OutOfStep(f"Experiment {experiment.name!r} is not enrolling, so it needs no tokens.")
    rows = [{"experiment": experiment.id, "token_hash": hashed} for hashed in hashes]
    connection.execute(insert_if_new(connection, schema.tokens), rows)
    experiments.update(connection, experiment, tokens_only=True)
    return status.of(connection, experiment.name)


def set_signers(connection: Connection, request: pb.SetSignersRequest) -> pb.Status:
    experiment = experiments.get(connection, request.experiment, lock=True)
    signers = signed_tokens.checked(request.signers)
    experiments.update(connection, experiment, signers=signers, tokens_only=True)
    return status.of(connection, experiment.name)


def cut_wave(connection: Connection, request: pb.StartCollectionRequest) -> pb.Status:
    if len(request.collection) != 16:
        raise InvalidInput("collection must be 16 random bytes.")
    experiment = experiments.get(connection, request.experiment, lock=True)
    c = schema.waves.c
    repeated = select(c.id).where(c.experiment == experiment.id, c.nonce == request.collection)
    if not connection.scalar(repeated):
        if not experiment.can_collect:
            raise OutOfStep(f"Experiment {experiment.name!r} {_why_not(connection, experiment)}")
        try:
            cutting.cut(connection, experiment, request.collection)
        except InvalidInput as error:
            raise _too_few(connection, experiment, f"{error} Nothing has changed.") from None
    return status.of(connection, experiment.name)


def close_enrolment(connection: Connection, request: pb.CloseEnrolmentRequest) -> pb.Status:
    experiment = experiments.get(connection, request.experiment, lock=True)
    if experiment.enrolling:
        try:
            cutting.check_closing(connection, experiment)
        except InvalidInput as error:
            stays = "There could be no result, so enrolment stays open; `stop` ends it."
            raise _too_few(connection, experiment, f"{error} {stays}") from None
        cutting.close(connection, experiment)
        deadlines.tick(connection, experiment.name)
    return status.of(connection, experiment.name)


def close_step(connection: Connection, request: pb.CloseStepRequest) -> pb.Status:
    experiment = experiments.get(connection, request.experiment, lock=True)
    wave = experiment.wave
    if wave and wave.number == request.attempt and wave.is_open(request.step):
        deadlines.advance(connection, experiment, wave, request.force)
    return status.of(connection, experiment.name)


def cancel(connection: Connection, request: pb.CancelRequest) -> pb.Status:
    if not (request.for_good or request.HasField("attempt")):
        raise InvalidInput("Say what to cancel: set attempt, or for_good.")
    experiment = experiments.get(connection, request.experiment, lock=True)
    wave = experiment.wave
    if wave and wave.outcome == Outcome.RELEASED and (wave.last or experiment.finished):
        raise OutOfStep(f"Experiment {experiment.name!r} is released, which cannot be undone.")
    reports.await_uploads(connection, experiment)
    if wave and not wave.outcome and (request.for_good or request.attempt == wave.number):
        cancelled = Aborted("The analyst cancelled the wave.", Cause.CANCELLED)
        lifecycle.abort(connection, experiment, wave, cancelled)
    if request.for_good:
        experiments.update(connection, experiment, cancelled=True, due=None)
        rollouts.show(connection, experiment, 0)
        sweeping.begin(connection, experiment, Sweep.WAITING_REPORTS)
    return status.of(connection, experiment.name)


def delete(connection: Connection, request: pb.DeleteRequest) -> pb.DeleteResponse:
    experiment = experiments.get(connection, request.experiment, lock=True)
    wave = experiment.wave
    ending = wave and wave.last and wave.outcome and wave.spends_devices
    if not (experiment.finished or experiment.cancelled or ending):
        # Without [waves], enrolment opens again if the wave aborts, unless it has been stopped.
        closed = experiment.shown or (experiment.closed and experiment.spec.waves)
        raise OutOfStep(
            f"Experiment {experiment.name!r} has not ended. "
            f"{'Wait' if closed else 'Stop it, and wait'} for its last wave. "
            "`cancel` ends it sooner, and shows the control until you repeat `stop --show`."
        )
    if experiment.running:  # it ended a moment ago, and its wave is being erased
        return pb.DeleteResponse(done=False)
    what = Sweep.DEVICES if request.keep_result else Sweep.EVERYTHING
    return pb.DeleteResponse(done=sweeping.begin(connection, experiment, what))


def estimate_request(
    connection: Connection, request: pb.GetResultRequest
) -> estimator_pb2.EstimateRequest:
    message = estimator_pb2.EstimateRequest(analysis=request.analysis)
    message.spec = _released(connection, request.experiment, message.release)
    if request.trust_enrolment:
        message.release.without_token = 0
    latest = next(wave for wave in reversed(message.release.waves) if wave.HasField("plan"))
    message.MergeFrom(estimator_pb2.EstimateRequest(plan=latest.plan, totals=latest.totals))
    return message


def export(connection: Connection, request: pb.ExportRequest) -> pb.ExportResponse:
    message = pb.ExportResponse()
    message.spec = _released(connection, request.experiment, message.release)
    return message


def _released(connection: Connection, name: str, message: release_pb2.Release) -> str:
    """Fills the message, and returns the whole spec. Raises if no wave has sums."""
    experiment = experiments.get(connection, name)
    release.fill(message, connection, experiment)
    if not any(wave.HasField("plan") for wave in message.waves):
        raise _no_result(experiment)
    return experiment.whole_spec or experiment.spec_json


def _no_result(experiment: Experiment) -> Aborted | OutOfStep:
    name, wave = experiment.name, experiment.wave
    if experiment.cancelled:
        return Aborted(f"Experiment {name!r} was cancelled. Nothing was released.")
    if wave and wave.outcome == Outcome.ABORTED:
        reason = reasons.explained(experiment, wave)
        if experiment.finished or not (experiment.spec.waves or experiment.shown):
            return Aborted(reason)
        return OutOfStep(f"Experiment {name!r} has no result yet. In wave {wave.number}: {reason}")
    if experiment.finished:
        return Aborted(f"Experiment {name!r} ended without a wave. {experiment.delay}".strip())
    if wave or experiment.spec.waves or experiment.closed:
        remedy = "Wait for a wave to end."
    else:
        remedy = "Collect it first, with `fedab experiment collect`, which ends its enrolment."
    return OutOfStep(f"Experiment {name!r} has no result yet. {remedy}")


def _too_few(connection: Connection, experiment: Experiment, problem: str) -> InvalidInput:
    enrolled = [arm.enrolled for arm in experiments.by_arm(connection, experiment)]
    return InvalidInput(
        f"{problem} {sample_ratio.mismatch(experiment.spec, enrolled) or ''}".strip()
    )


def _why_not(connection: Connection, experiment: Experiment) -> str:
    wave = experiment.wave
    if experiment.cancelled:
        return "was cancelled."
    if experiment.running:
        return "is being collected already. Watch its status."
    if waves.any_released(connection, experiment.id):
        if experiment.spec.waves:
            return "has had its last wave. Ask for its result."
        return "has been collected, which happens only once. Ask for its result."
    if wave and wave.step == Step.REVEAL and not experiment.spec.waves:
        return "had shares requested in its wave, so collecting again could leak more."
    return "has ended, and nothing was released. Its status says why."


Operations = dict[rpcs.Rpc[Any, Any], Callable[[Connection, Any], Any]]
READING: Operations = {
    rpcs.LIST_EXPERIMENTS: list_page,
    rpcs.GET_STATUS: get_status,
    rpcs.EXPORT: export,
}
WRITING: Operations = {
    rpcs.ISSUE_TOKENS: issue_tokens,
    rpcs.SET_SIGNERS: set_signers,
    rpcs.SET_TRAFFIC: rollouts.set_traffic,
    rpcs.STOP: rollouts.stop,
    rpcs.DELETE: delete,
    rpcs.START_COLLECTION: cut_wave,
    rpcs.CLOSE_ENROLMENT: close_enrolment,
    rpcs.CLOSE_STEP: close_step,
    rpcs.CANCEL: cancel,
}
