"""From the server's task to the device's answer, with the checks that come before each."""

import os
from typing import Any

from google.protobuf.message import DecodeError

from fedab_client.policy import Policy, check_crowd, check_spec
from fedab_client.state import Attempt, Charge, Enrolment
from fedab_common import encoding, privacy
from fedab_common.errors import Refused
from fedab_common.plan import ArmPlan, rules
from fedab_common.secagg import device as protocol
from fedab_common.secagg import keys
from fedab_common.secagg.group import Group
from fedab_common.spec import Spec
from fedab_common.wire import convert, rpcs
from fedab_common.wire.v1 import device_pb2, plan_pb2

Answer = tuple[rpcs.Rpc[Any, device_pb2.Accepted], rpcs.StepRequest]
_STEPS = {"advertise": 1, "share": 2, "upload": 3, "reveal": 4}


def answer(
    name: str, enrolment: Enrolment, ledger: list[Charge], policy: Policy, task: device_pb2.Task
) -> Answer:
    """Moves the state on by one step. Asked for the same step again, it gives the same answer."""
    step = _STEPS[task.WhichOneof("kind")]
    if enrolment.attempt is None:
        if step > 1:
            raise Refused("This device holds no keys for the collection that is under way.")
        enrolment.attempt = _join(name, enrolment, ledger, policy, task.collection)
        enrolment.ended = None
    attempt = enrolment.attempt
    state = attempt.protocol
    if step == 2 and isinstance(state, protocol.Advertised):
        arm = _arm_plan(task.share.plan)
        rules.check_arm(Spec.parse(enrolment.spec), arm)
        check_crowd(policy, arm)
        if arm.name != enrolment.arm:
            raise Refused("The plan is for another arm.")
        context = keys.context(attempt.collection, arm.name, enrolment.spec, task.share.plan)
        state = protocol.share(
            state,
            Group.of(arm, context),
            task.share.position,
            task.share.neighbour_keys,
            os.urandom,
        )
        attempt.plan = task.share.plan
    elif step == 3 and isinstance(state, protocol.Shared):
        sample = privacy.mechanism(Spec.parse(enrolment.spec)).sample
        counts = list(map(sample, _arm_plan(attempt.plan).noise.channels, attempt.encoded))
        state = protocol.upload(state, task.upload.present, task.upload.mail, counts)
        attempt.encoded = []
    elif step == 4 and isinstance(state, protocol.Uploaded | protocol.Revealed):
        state = protocol.reveal(state, task.reveal.asks)
        enrolment.revealed = True
    elif step != state.step:
        raise Refused(f"The server asks for step {step}, and this device is at step {state.step}.")
    attempt.protocol = state
    rpc, request = _message(state)
    request.experiment, request.collection = name, attempt.collection
    return rpc, request


def _join(
    name: str, enrolment: Enrolment, ledger: list[Charge], policy: Policy, collection: bytes
) -> Attempt:
    if enrolment.revealed or any(charge.is_for(name, collection) for charge in ledger):
        raise Refused("This device has already contributed, and does not do so twice.")
    spec = Spec.parse(enrolment.spec)
    check_spec(policy, spec, ledger)
    encoded = encoding.encode(spec, enrolment.values)
    if encoded is None:
        raise Refused("An outcome has not been recorded, and its metric has no `missing` rule.")
    cost = rules.exact(spec.privacy.epsilon), rules.exact(spec.privacy.delta)
    ledger.append(Charge(name, collection, *cost))
    return Attempt(collection, encoded, protocol.advertise(os.urandom))


def _arm_plan(serialised: bytes) -> ArmPlan:
    try:
        return convert.arm_plan_from_wire(plan_pb2.ArmPlan.FromString(serialised))
    except DecodeError:
        raise Refused("The plan cannot be decoded.") from None


def _message(state: protocol.State) -> Answer:
    match state:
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
                context=state.group.context, masked=state.masked, rejected=state.rejected
            )
        case protocol.Revealed():
            return rpcs.REVEAL_SHARES, device_pb2.RevealSharesRequest(
                context=state.group.context, shares=state.shares
            )
