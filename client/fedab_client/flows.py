"""What a device says to the server, and when. Each flow yields its calls and pauses.

Whoever runs one sends back each call's reply, or throws in its error. So `Device`, `AsyncDevice`
and the fleet share one logic, and no flow holds a lock while it waits.
"""

import math
import random
import time
from collections.abc import Callable, Generator
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

from google.protobuf.message import Message

from fedab_client import steps
from fedab_client.participant import OutgoingReport, Participant, Ticket
from fedab_client.progress import SOON, Progress
from fedab_client.waves import Declined
from fedab_common import limits
from fedab_common.credentials import check_token
from fedab_common.errors import (
    AccessDenied,
    FedabError,
    InvalidInput,
    NotFound,
    OutOfStep,
    Unavailable,
)
from fedab_common.secagg.step import Step
from fedab_common.wire import rpcs
from fedab_common.wire.v1.device_pb2 import DeclineRequest, GetTaskRequest, RevealSharesRequest
from fedab_common.wire.v1.rollout_pb2 import GetRolloutRequest


class Call(NamedTuple):
    """An RPC that a flow wants made. A `hasty` one gets a single short try at each replica."""

    rpc: rpcs.Rpc[Any, Any]
    request: Message
    token: str | None
    hasty: bool = False


Out = TypeVar("Out")
Flow = Generator[Call | float, Any, Out]  # a float is a pause, in seconds

_TOO_LATE = Progress("waiting", retry_after=SOON, reason="The step closed before the answer came.")


def join(
    device: Participant, name: str, token: str | None, arm: str | None, due: Callable[[], bool]
) -> Flow[str]:
    """Enrols the device if need be, and returns the arm that its app should show.

    `due` says whether it is time to ask for the rollout again.
    """
    arms = device.arm_state(name)
    if (arms.shown and due()) or arms.kept_out:
        yield from refresh_rollout(device, name)
        arms = device.arm_state(name)
    settled = arms.own and arm in (None, arms.own) and not arms.owes_first_report
    if not (settled or arms.kept_out):
        try:
            yield from enrol(device, name, token, arm)
        except (OutOfStep, AccessDenied):
            yield from refresh_rollout(device, name)
            if not device.arm_state(name).kept_out:
                raise
        arms = device.arm_state(name)
    assert arms.shown
    return arms.shown


def refresh_rollout(device: Participant, name: str) -> Flow[None]:
    """Fetches the experiment's rollout and applies it. If no server answers, nothing changes."""
    try:
        found = yield Call(rpcs.GET_ROLLOUT, GetRolloutRequest(experiment=name), None, hasty=True)
    except NotFound:
        found = None
    except FedabError:
        return
    device.apply_rollout(name, found)


def with_rollout_refresh(device: Participant, name: str, flow: Flow[Out]) -> Flow[Out]:
    """Runs `flow`, and refreshes the rollout wherever its replies would not tell of a stop."""
    if device.needs_rollout_refresh(name):
        yield from refresh_rollout(device, name)
    try:
        return (yield from flow)
    except (NotFound, AccessDenied):  # the experiment, or its devices, may have been deleted
        yield from refresh_rollout(device, name)
        raise


def enrol(device: Participant, name: str, token: str | None, arm: str | None) -> Flow[str]:
    """Registers the device, sends its first report if one is due, and returns its own arm."""
    assigned = yield from register(device, name, token, arm)
    if device.arm_state(name).owes_first_report:
        # The app needs its arm whatever becomes of this report, and the next step sends another.
        with suppress(Unavailable):
            yield from step(device, name)
    return assigned


def register(device: Participant, name: str, token: str | None, arm: str | None) -> Flow[str]:
    """Makes the Enrol call unless the device is enrolled already, and returns its own arm."""
    request = device.enrol_request(name, arm)
    if isinstance(request, str):
        return request
    token = token and check_token("enrolment token", token)
    return device.enrolled(name, (yield Call(rpcs.ENROL, request, token)))


def step(
    device: Participant, name: str, until: float = 0.0, last: int = Step.REVEAL
) -> Flow[Progress]:
    """Asks for a task, and answers it; or, with masks = "trustee", sends a report.

    The server may hold a call for the next task, up to `until` on the monotonic clock. The device
    then carries on for as long as replies bring tasks, or until it has answered step `last`.
    """
    begun = device.begin_step(name)
    if isinstance(begun, Progress):
        return begun
    if isinstance(begun, OutgoingReport):
        response = yield Call(rpcs.SEND_REPORT, begun.request, begun.credential)
        return device.reported(name, begun, response)
    return (yield from _answer(device, name, begun, until, last))


def _answer(
    device: Participant, name: str, ticket: Ticket, until: float, last: int
) -> Flow[Progress]:
    asking = GetTaskRequest(experiment=name, wait_seconds=_hold(until))
    task = yield Call(rpcs.GET_TASK, asking, ticket.credential)
    answered = 0
    while True:
        outcome = device.handle(name, ticket, task)
        if isinstance(outcome, Progress):
            return outcome
        if isinstance(outcome, Declined):
            # A courtesy, which older servers do not know: the step ends by its deadline without it.
            with suppress(FedabError):
                declining = DeclineRequest(experiment=name, collection=task.collection)
                yield Call(rpcs.DECLINE, declining, ticket.credential)
            return outcome.progress
        (rpc, request), ticket = outcome.message, outcome.ticket
        asked = steps.asked(task) or 0
        # Steps only rise, so no server can keep a device from its pauses.
        carry_on, answered = answered < asked < last, asked
        if carry_on and not isinstance(request, RevealSharesRequest):
            request.wait_seconds = _hold(until)
        try:
            reply = yield Call(rpc, request, ticket.credential)
        except OutOfStep:
            return _TOO_LATE
        if not (carry_on and until and reply.HasField("next")):
            return device.accepted(name, task)
        task = reply.next


def participate(device: Participant, name: str, timeout: float | None) -> Flow[Progress]:
    """Steps and pauses until the device's part is over, or `timeout` seconds have passed."""
    if timeout is not None and math.isnan(timeout):
        raise InvalidInput("The timeout must be a number of seconds, or None.")
    give_up = math.inf if timeout is None else time.monotonic() + timeout
    while True:
        progress = yield from step(device, name, give_up)
        left = give_up - time.monotonic()
        if progress.done or left <= 0:
            return progress
        yield min(jittered(progress.retry_after), left)


def jittered(seconds: float) -> float:
    """Varies a pause by up to a quarter, so that devices do not all come back at once."""
    return seconds * random.uniform(0.75, 1.25)


def _hold(until: float) -> float:
    return min(max(until - time.monotonic(), 0.0), limits.MAX_HOLD_SECONDS) if until else 0.0
