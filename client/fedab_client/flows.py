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
from fedab_client.participant import Participant, Ticket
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
    Refused,
    Unavailable,
)
from fedab_common.secagg.step import Step
from fedab_common.wire import rpcs
from fedab_common.wire.v1.device_pb2 import (
    DeclineRequest,
    GetTaskRequest,
    RevealSharesRequest,
    SendReportRequest,
)
from fedab_common.wire.v1.rollout_pb2 import GetRolloutRequest


class Call(NamedTuple):
    """An RPC that a flow wants made. With `try_seconds`, each replica gets one try of that long."""

    rpc: rpcs.Rpc[Any, Any]
    request: Message
    token: str | None
    try_seconds: float = 0.0


Out = TypeVar("Out")
Flow = Generator[Call | float, Any, Out]  # a float is a pause, in seconds

BRIEF_SECONDS = 2.0  # for a call that an app's first screen waits for
STEP_SECONDS = 10.0  # for one from an app's timer, which may carry a report over a slow link
_RETRY_SECONDS = 10.0
_TOO_LATE = Progress("waiting", retry_after=SOON, reason="The step closed before the answer came.")


def join(
    device: Participant, name: str, token: str | None, arm: str | None, due: Callable[[], bool]
) -> Flow[str]:
    """Enrols the device if need be, and returns the arm that its app should show.

    `due` says whether a member should ask for the rollout again.
    """
    arms = device.arm_state(name)
    if arms.opted_out:
        raise Refused("This device's owner has opted out. Give `enrol` a fallback.")
    applies = arms.shown is None
    if arms.kept_out or (arms.own and due()):
        applies = yield from refresh_rollout(device, name)
        arms = device.arm_state(name)
    if applies:
        yield from _apply(device, name, token, arm)
        arms = device.arm_state(name)
    elif arms.own and (arms.owes_first_report or arm not in (None, arms.own)):
        yield from enrol(device, name, token, arm)
        arms = device.arm_state(name)
    assert arms.shown
    return arms.shown


def _apply(device: Participant, name: str, token: str | None, arm: str | None) -> Flow[None]:
    """Enrols the device, unless its policy or the experiment's rollout keeps it out."""
    try:
        if (yield from _consents(device, name, token, arm)):
            yield from enrol(device, name, token, arm)
        else:
            yield from refresh_rollout(device, name)  # the experiment may have been stopped
    except (OutOfStep, AccessDenied):
        invited = yield from refresh_rollout(device, name)
        if invited or not device.arm_state(name).kept_out:
            raise


def _consents(device: Participant, name: str, token: str | None, arm: str | None) -> Flow[bool]:
    """Reads the spec before enrolling, so that a device that declines it is in no count."""
    request = device.enrol_request(name, arm)
    if isinstance(request, str):  # another process has enrolled it meanwhile
        return True
    try:
        response = yield Call(rpcs.GET_SPEC, request, _checked(token))
    except (Unavailable, AccessDenied):
        raise
    except FedabError:  # an aggregator before 0.4 lacks the call, and Enrol gives the spec too
        return True
    return device.consents(name, response)


def _checked(token: str | None) -> str | None:
    return token and check_token("enrolment token", token)


def refresh_rollout(device: Participant, name: str, denied: bool = False) -> Flow[bool]:
    """Fetches and applies the rollout, and returns whether the device should apply to enrol.

    If no server answers, nothing changes.
    """
    try:
        found = yield Call(
            rpcs.GET_ROLLOUT, GetRolloutRequest(experiment=name), None, BRIEF_SECONDS
        )
    except NotFound:
        found = None
    except FedabError:
        return False
    return device.apply_rollout(name, found, denied)


def with_rollout_refresh(device: Participant, name: str, flow: Flow[Progress]) -> Flow[Progress]:
    """Runs `flow`, and refreshes the rollout wherever its replies would not tell of a stop."""
    if device.needs_rollout_refresh(name):
        yield from refresh_rollout(device, name)
    try:
        return (yield from flow)
    except (NotFound, AccessDenied) as error:  # the experiment may have been deleted
        yield from refresh_rollout(device, name, isinstance(error, AccessDenied))
        if device.arm_state(name).kept_out:  # and its name used again
            return device.progress(name)
        raise


def step_all(device: Participant) -> Flow[dict[str, Progress]]:
    """Steps every experiment that has an arm to show. A failure becomes that one's `reason`."""
    yield from withdraw(device)
    found = {}
    for name in device.arms():
        try:
            found[name] = yield from with_rollout_refresh(device, name, step(device, name))
        except Unavailable as error:
            found[name] = Progress("waiting", retry_after=_RETRY_SECONDS, reason=str(error))
        except FedabError as error:
            found[name] = Progress("left-out", reason=str(error))
    return found


def opt_out(device: Participant) -> Flow[bool]:
    """Leaves every experiment, and returns whether the server has confirmed each withdrawal."""
    device.opt_out()
    return (yield from withdraw(device))


def withdraw(device: Participant) -> Flow[bool]:
    """Has the server erase the reports that an opt-out took back. True once none is left."""
    confirmed = True
    for withdrawal in device.withdrawals():
        request = SendReportRequest(experiment=withdrawal.experiment, withdraw=True)
        try:
            # A server that does not know the device holds no report of it.
            with suppress(NotFound, AccessDenied):
                yield Call(rpcs.SEND_REPORT, request, withdrawal.credential, STEP_SECONDS)
        except FedabError:
            confirmed = False
        else:
            device.withdrawn(withdrawal)
    return confirmed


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
    return device.enrolled(name, (yield Call(rpcs.ENROL, request, _checked(token))))


def step(
    device: Participant, name: str, until: float = 0.0, last: int = Step.REVEAL
) -> Flow[Progress]:
    """Asks for a task, and answers it; or, with masks = "trustee", sends a report.

    The server may hold a call for the next task, up to `until` on the monotonic clock. The device
    then carries on for as long as replies bring tasks, or until it has answered step `last`.
    """
    # An answer may call for a second report, and no server can make the device send more.
    for _ in range(2):
        begun = device.begin_step(name)
        if isinstance(begun, Progress):
            return begun
        if isinstance(begun, Ticket):
            return (yield from _answer(device, name, begun, until, last))
        response = yield Call(rpcs.SEND_REPORT, begun.request, begun.credential)
        progress, again = device.reported(name, begun, response)
        if not again:
            break
    return progress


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


def briefly(flow: Flow[Out], seconds: float) -> Flow[Out]:
    """Runs a flow with no retries: each of its calls gets one try of `seconds` at each replica."""
    try:
        wanted = next(flow)
        while True:
            if isinstance(wanted, Call) and not wanted.try_seconds:
                wanted = wanted._replace(try_seconds=seconds)
            try:
                reply = yield wanted
            except FedabError as error:
                wanted = flow.throw(error)
            else:
                wanted = flow.send(reply)
    except StopIteration as end:
        result: Out = end.value
        return result


def jittered(seconds: float) -> float:
    """Varies a pause by up to a quarter, so that devices do not all come back at once."""
    return seconds * random.uniform(0.75, 1.25)


def _hold(until: float) -> float:
    return min(max(until - time.monotonic(), 0.0), limits.MAX_HOLD_SECONDS) if until else 0.0
