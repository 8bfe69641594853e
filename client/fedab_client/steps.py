"""From the server's task to the device's answer, with the checks that come before each."""

import os
from typing import Any

from google.protobuf.message import DecodeError

from fedab_client.policy import Policy, charge, check_crowd, check_spec
from fedab_client.state import Charge, Enrolment, JoinedWave
from fedab_common import encoding, privacy
from fedab_common.errors import Refused
from fedab_common.plan import ArmPlan, rules
from fedab_common.secagg import device as protocol
from fedab_common.secagg import keys
from fedab_common.secagg.group import Group
from fedab_common.secagg.step import STEP_TABLE, Step
from fedab_common.trustee import masks
from fedab_common.wire import convert, rpcs
from fedab_common.wire.v1 import device_pb2, plan_pb2

Message = tuple[rpcs.Rpc[Any, device_pb2.Accepted], rpcs.StepRequest]
_STEPS = {STEP_TABLE[step].task: step for step in Step}


def asked(task: device_pb2.Task) -> Step | None:
    """The step that a task asks for, if it asks for one."""
    return _STEPS.get(task.WhichOneof("kind") or "")


def answer(
    enrolment: Enrolment, ledger: list[Charge], policy: Policy, task: device_pb2.Task
) -> Message:
    """Moves the state on by one step. Asked for the same step again, it gives the same answer."""
    step = asked(task)
    if enrolment.wave is None:
        if step is not Step.ADVERTISE:
            raise Refused("This device holds no keys for the wave that is under way.")
        enrolment.wave = _join(enrolment, ledger, policy, task.collection)
        enrolment.ended = None
    wave = enrolment.wave
    state = wave.protocol
    if step is Step.SHARE and isinstance(state, protocol.Advertised):
        state = _share(enrolment, wave, state, policy, task.share)
    elif step is Step.UPLOAD and isinstance(state, protocol.Shared):
        state = _upload(enrolment, wave, state, task.upload)
    elif step is Step.REVEAL and isinstance(state, protocol.Uploaded | protocol.Revealed):
        state = protocol.reveal(state, task.reveal.asks)
        enrolment.revealed = True
    elif step != state.step:
        raise Refused(f"The server asks for step {step}, and this device is at step {state.step}.")
    wave.protocol = state
    rpc, request = _message(wave)
    request.experiment, request.collection = enrolment.parsed.name, wave.nonce
    return rpc, request


def _join(enrolment: Enrolment, ledger: list[Charge], policy: Policy, nonce: bytes) -> JoinedWave:
    spec = enrolment.parsed
    if enrolment.revealed or any(entry.is_for(spec.name, nonce) for entry in ledger):
        raise Refused("This device has already contributed, and does not do so twice.")
    check_spec(policy, spec)
    encoded = encoding.encode(spec, enrolment.combined())
    if encoded is None:
        raise Refused("An outcome has not been recorded, and its metric has no `missing` rule.")
    charge(policy, spec, ledger, enrolment.applied_at, nonce)
    return JoinedWave(nonce, encoded, protocol.advertise(os.urandom))


def _share(
    enrolment: Enrolment,
    wave: JoinedWave,
    state: protocol.Advertised,
    policy: Policy,
    task: device_pb2.Task.Share,
) -> protocol.Shared:
    arm = _arm_plan(task.plan)
    rules.check_arm(enrolment.parsed, arm)
    check_crowd(policy, arm)
    if arm.name != enrolment.arm:
        raise Refused("The plan is for another arm.")
    group = Group.of(arm, keys.context(wave.nonce, arm.name, enrolment.spec, task.plan))
    wave.plan = task.plan
    return protocol.share(state, group, task.position, task.neighbour_keys, os.urandom)


def _upload(
    enrolment: Enrolment, wave: JoinedWave, state: protocol.Shared, task: device_pb2.Task.Upload
) -> protocol.Uploaded:
    sample = privacy.mechanism(enrolment.parsed).sample
    counts = list(map(sample, _arm_plan(wave.plan).noise.channels, wave.encoded))
    wave.encoded = []
    if report := enrolment.report:
        context = state.group.context
        counts, wave.for_trustee = masks.add(enrolment.binding, context, report.id, counts)
    return protocol.upload(state, task.present, task.mail, counts)


def _arm_plan(serialised: bytes) -> ArmPlan:
    try:
        return convert.arm_plan_from_wire(plan_pb2.ArmPlan.FromString(serialised))
    except DecodeError:
        raise Refused("The plan cannot be decoded.") from None


def _message(wave: JoinedWave) -> Message:
    match state := wave.protocol:
        case protocol.Advertised():
            return rpcs.ADVERTISE_KEYS, device_pb2.AdvertiseKeysRequest(
                seal_key=state.seal_key, mask_key=state.mask_key, commitment=state.commitment
            )
        case protocol.Shared():
            return rpcs.SEND_SHARES, device_pb2.SendSharesRequest(
                context=state.group.context, sealed=state.sealed
            )
        case protocol.Uploaded():
            return rpcs.UPLOAD_COUNTS, device_pb2.UploadCountsRequest(
                context=state.group.context,
                masked=state.masked,
                rejected=state.rejected,
                for_trustee=wave.for_trustee,
            )
        case protocol.Revealed():
            return rpcs.REVEAL_SHARES, device_pb2.RevealSharesRequest(
                context=state.group.context, shares=state.shares
            )
