"""Whether a device takes part in an experiment, and which arm it shows.

    applicant   has a credential, and nothing to show yet
    kept out    shows the control or a stop's arm: by the traffic, its policy, or an opt-out
    member      shows its own arm until a stop

Only `enrol` makes a member. Only an opt-out, `forget`, or a new experiment of the same name ends
a membership.
"""

import sys
from contextlib import suppress

from fedab_client import reporting, waves
from fedab_client.policy import Policy, check_budget, check_renewal, check_spec, date_charges
from fedab_client.state import (
    Clocks,
    DeviceState,
    Ended,
    Enrolment,
    Reading,
    Timeline,
    Withdrawal,
    parse_spec,
)
from fedab_common import credentials, rollout
from fedab_common.errors import InvalidInput, Refused
from fedab_common.spec import Spec, check_size
from fedab_common.wire.v1.device_pb2 import EnrolResponse
from fedab_common.wire.v1.rollout_pb2 import Rollout

OPTED_OUT = Ended(b"", "declined", "This device's owner has opted out.", final=True)
_UNCOUNTED = Ended(b"", "left-out", "This person has enrolled with another device.", final=True)


def served_spec(name: str, text: str) -> Spec:
    """Parses the spec that a server gave for an experiment, or refuses it."""
    try:
        check_size(text)
    except InvalidInput as error:
        raise Refused(str(error)) from None
    spec = parse_spec(sys.intern(text))
    if spec.name != name:
        raise Refused("The server answered with another experiment's spec.")
    spec.check_deployable()  # or one that lacks a `missing` rule could show who has a value
    return spec


def consents(
    state: DeviceState, enrolment: Enrolment, policy: Policy, text: str, now: Clocks | None
) -> bool:
    """Whether a device may join the experiment with this spec. If not, it is kept out."""
    spec = parse_spec(text)
    if state.opted_out or enrolment.final:
        enrolment.show = enrolment.show or spec.arms[0]
        return False
    enrolment.applied_at = now
    date_charges(state.ledger, now)
    try:
        check_spec(policy, spec)
        check_budget(policy, spec, state.ledger, now, _still_to_charge(state))
        if enrolment.renewed:
            check_renewal(policy, spec, state.ledger)
    except Refused as refusal:
        enrolment.ended = Ended(b"", "declined", str(refusal), final=False, unwilling=True)
        enrolment.spec, enrolment.show = text, enrolment.show or spec.arms[0]
        return False
    enrolment.ended = None
    for each in state.experiments.values():  # what was promised to them fits as of these clocks
        each.applied_at = now or each.applied_at
    return True


def _still_to_charge(state: DeviceState) -> list[Spec]:
    """The experiments that the device has joined, and whose cost is not yet in its ledger."""
    specs = []
    for each in state.experiments.values():
        charged = each.wave or (each.report and each.report.version)
        deleted = each.show and not each.stopped
        if each.arm and not (charged or deleted or each.final):
            with suppress(InvalidInput):  # a spec that cannot be read is never charged
                specs.append(each.parsed)
    return specs


def join(enrolment: Enrolment, response: EnrolResponse, now: float) -> None:
    """Makes a member of a device that the server has admitted."""
    enrolment.arm, enrolment.spec = response.arm, sys.intern(response.spec)  # a fleet shares it
    enrolment.show, enrolment.stopped, enrolment.created_at = "", False, response.created_at
    spec = enrolment.parsed
    if response.uncounted:
        enrolment.ended = _UNCOUNTED
        return
    if spec.aggregation.trustee:
        enrolment.report = reporting.open_report(response)
    if spec.waves and spec.waves.window_seconds:
        enrolment.frozen_from = now + spec.waves.window_seconds
    if spec.recordable.windows:
        enrolment.timeline = Timeline(Reading(now, 0.0))


def apply_rollout(state: DeviceState, name: str, found: Rollout | None, denied: bool) -> bool:
    """Updates the arm to show, and returns whether a device that is no member should apply.

    `found` is None if the server knows no such experiment. `denied` says that the server has just
    refused the device's credential.
    """
    enrolment = state.experiments[name]
    if found and found.arms:
        if 0 < found.created_at < enrolment.created_at:  # a proxy's copy, of a deleted experiment
            return False
        if _is_another_experiment(enrolment, found, denied):
            erase(state, name)
            enrolment = Enrolment(credentials.new_token(), show=found.arms[0], renewed=True)
            state.experiments[name] = enrolment
    invited = False
    if enrolment.arm is None and found and found.arms:
        hashed = credentials.digest(enrolment.credential)
        invited = rollout.admits(found.salt, hashed, found.traffic) and not found.show
        invited &= found.enrolling or not enrolment.show
        # An app that shows the control goes on doing so, until its `enrol` has made a member.
        if enrolment.show or not invited:
            enrolment.show, enrolment.stopped = found.arms[0], False
        enrolment.created_at = found.created_at
    elif enrolment.arm and not enrolment.stopped:
        # It may be only a wrong database, so this can be undone.
        enrolment.show = "" if found else enrolment.parsed.arms[0]
    enrolment.stop(found.show if found else "")
    return invited and not enrolment.final


def _is_another_experiment(enrolment: Enrolment, found: Rollout, denied: bool) -> bool:
    """Whether the experiment that the device knows was deleted, and its name used again."""
    if enrolment.created_at:
        return found.created_at > enrolment.created_at
    return denied and found.enrolling and enrolment.arm is not None


def opt_out(state: DeviceState) -> None:
    """Ends every membership for good, and notes which reports the server is to erase."""
    state.opted_out = True
    for name, member in list(state.experiments.items()):
        if member.arm is None:
            continue
        if member.report and member.report.version and not member.final:
            state.withdrawals.append(Withdrawal(name, member.credential))
        erase(state, name)
        control = member.arm
        with suppress(InvalidInput):  # an unreadable spec must not stop an opt-out
            control = member.parsed.arms[0]
        state.experiments[name] = Enrolment(
            credentials.new_token(),
            ended=OPTED_OUT,
            show=member.show or control,
            stopped=member.stopped,
            created_at=member.created_at,
        )


def erase(state: DeviceState, name: str) -> None:
    """Removes all that is stored for an experiment, except its charges in the ledger."""
    waves.end(state.experiments.pop(name), state.ledger, Ended(b"", "left-out", "", True))
