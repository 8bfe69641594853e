"""A device without its network: every change of state, each kept before anything is sent."""

import math
import sys
from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Literal, SupportsFloat

from fedab_client import steps
from fedab_client.policy import Policy
from fedab_client.state import DeviceState, Ended, Ending, Enrolment
from fedab_client.storage import Storage
from fedab_common import credentials
from fedab_common.errors import Conflict, InvalidInput, NotFound, Refused
from fedab_common.spec import Spec
from fedab_common.wire.v1 import device_pb2

_Over = device_pb2.Task.Over
_ENDINGS: dict[int, Ending] = {
    _Over.OUTCOME_REPORTED: "reported",
    _Over.OUTCOME_LEFT_OUT: "left-out",
}


@dataclass(frozen=True)
class Progress:
    """Where a device stands in an experiment.

    `state` is "waiting" until the device's part is over. It is then "reported", "left-out" (it
    missed a step), "declined" (by its own checks) or "aborted", with the cause in `reason`.
    `step` is the last one it has answered, while waiting; `retry_after` is in seconds.
    """

    state: Literal["waiting", "reported", "left-out", "declined", "aborted"]
    step: int = 0
    retry_after: float = 0.0
    reason: str = ""

    @property
    def done(self) -> bool:
        return self.state != "waiting"


@dataclass(frozen=True)
class Spent:
    """The ledger's exact total, with what is set aside for collections under way."""

    epsilon: Fraction
    delta: Fraction


@dataclass(frozen=True, slots=True, repr=False)
class Ticket:
    credential: str
    asked_in: tuple[object, ...]  # the state in which the task is asked for


class Participant:
    def __init__(self, storage: Storage, policy: Policy) -> None:
        self._storage = storage
        self._policy = policy

    def enrol_request(self, name: str, arm: str | None) -> device_pb2.EnrolRequest | str:
        """What to send; or the arm, if this device is already enrolled."""
        with self._storage.transaction() as state:
            if name not in state.experiments:
                state.experiments[name] = Enrolment(credentials.new_token())
            enrolment = state.experiments[name]
        if enrolment.arm is None:
            hashed = credentials.digest(enrolment.credential)
            return device_pb2.EnrolRequest(experiment=name, credential_hash=hashed, arm=arm)
        if arm not in (None, enrolment.arm):
            raise Conflict(f"This device is already in arm {enrolment.arm!r}, and stays there.")
        return enrolment.arm

    def enrolled(self, name: str, response: device_pb2.EnrolResponse) -> str:
        spec = Spec.parse(response.spec)
        if spec.name != name or response.arm not in spec.arms:
            raise Refused("The server answered with another experiment's spec or arm.")
        with self._storage.transaction() as state:
            enrolment = state.experiments[name]
            if enrolment.arm is None:
                enrolment.arm, enrolment.spec = response.arm, response.spec
            return enrolment.arm

    def record(self, name: str, values: Mapping[str, SupportsFloat | None]) -> None:
        with self._storage.transaction() as state:
            enrolment = _enrolment(state, name)
            columns = Spec.parse(enrolment.spec).columns
            numbers = {column: _number(column, value, columns) for column, value in values.items()}
            if not (enrolment.ended and enrolment.ended.final):
                merged = enrolment.values | numbers
                enrolment.values = {c: x for c, x in merged.items() if not math.isnan(x)}

    def ticket(self, name: str) -> Ticket | Progress:
        """What is needed to ask for a task; or the ending, if none can come."""
        with self._storage.transaction() as state:
            enrolment = _enrolment(state, name)
            if enrolment.ended and enrolment.ended.final:
                return _standing(enrolment)
            return _ticket(enrolment)

    def handle(self, name: str, ticket: Ticket, task: device_pb2.Task) -> steps.Answer | Progress:
        with self._storage.transaction() as state:
            enrolment = _enrolment(state, name)
            if ticket != _ticket(enrolment):
                # Another process moved the state on while this task was on its way.
                return replace(_standing(enrolment), retry_after=0.01)
            if enrolment.attempt and enrolment.attempt.collection != task.collection:
                _end(state, name, enrolment.attempt.collection, "aborted", "It was started anew.")
            kind = task.WhichOneof("kind")
            if kind == "over" and (enrolment.attempt or task.over.final):
                ending = _ENDINGS.get(task.over.outcome, "aborted")
                return _end(state, name, task.collection, ending, task.over.reason, task.over.final)
            if kind == "over" and task.over.outcome == _Over.OUTCOME_LEFT_OUT:
                return Progress("left-out", reason=task.over.reason)
            if kind in (None, "wait", "over"):
                return _waiting(enrolment, task)
            ended = enrolment.ended
            if kind != "advertise" and ended and ended.collection == task.collection:
                return _standing(enrolment)
            try:
                return steps.answer(name, enrolment, state.ledger, self._policy, task)
            except Refused as refusal:
                return _end(state, name, task.collection, "declined", str(refusal))

    def accepted(self, name: str, task: device_pb2.Task) -> Progress:
        with self._storage.transaction() as state:
            if task.HasField("reveal"):
                return _end(state, name, task.collection, "reported", "")
            return _waiting(_enrolment(state, name), task)

    def forget(self, name: str) -> None:
        with self._storage.transaction() as state:
            if name not in state.experiments:
                raise NotFound(f"This device knows no experiment {name!r}.")
            _end(state, name, b"", "left-out", "")
            del state.experiments[name]

    def arms(self) -> dict[str, str]:
        with self._storage.transaction() as state:
            return {name: e.arm for name, e in state.experiments.items() if e.arm is not None}

    def spec(self, name: str) -> Spec:
        with self._storage.transaction() as state:
            return Spec.parse(_enrolment(state, name).spec)

    def progress(self, name: str) -> Progress:
        with self._storage.transaction() as state:
            return _standing(_enrolment(state, name))

    def spent(self) -> Spent:
        with self._storage.transaction() as state:
            return Spent(
                sum((charge.epsilon for charge in state.ledger), Fraction(0)),
                sum((charge.delta for charge in state.ledger), Fraction(0)),
            )


def _enrolment(state: DeviceState, name: str) -> Enrolment:
    enrolment = state.experiments.get(name)
    if enrolment is None or enrolment.arm is None:
        raise NotFound(f"This device is not enrolled in {name!r}. Enrol it first.")
    return enrolment


def _ticket(enrolment: Enrolment) -> Ticket:
    attempt = enrolment.attempt
    moment = (attempt.collection, attempt.protocol.step) if attempt else (enrolment.ended,)
    return Ticket(enrolment.credential, moment)


def _number(column: str, value: SupportsFloat | None, columns: tuple[str, ...]) -> float:
    if column not in columns:
        known = ", ".join(map(repr, columns))
        raise InvalidInput(f"The experiment has no value called {column!r}. It has {known}.")
    if value is None:
        return math.nan
    if not hasattr(value, "__float__") or isinstance(value, str):
        raise InvalidInput(f"The value of {column!r} must be a number, or None for missing.")
    # Infinities are clipped like any other value, but JSON cannot hold them.
    return min(max(float(value), -sys.float_info.max), sys.float_info.max)


def _standing(enrolment: Enrolment) -> Progress:
    if enrolment.attempt:
        return Progress("waiting", enrolment.attempt.protocol.step)
    if enrolment.ended:
        return Progress(enrolment.ended.ending, reason=enrolment.ended.reason)
    return Progress("waiting")


def _waiting(enrolment: Enrolment, task: device_pb2.Task) -> Progress:
    step = enrolment.attempt.protocol.step if enrolment.attempt else 0
    seconds = task.retry_after_seconds
    return Progress("waiting", step, min(seconds, 86_400.0) if seconds > 0.01 else 0.01)


def _end(
    state: DeviceState,
    name: str,
    collection: bytes,
    ending: Ending,
    reason: str,
    final: bool = False,
) -> Progress:
    """Forgets the collection's secrets. Its charge is returned only if no count was ever made."""
    enrolment = state.experiments[name]
    if enrolment.attempt and enrolment.attempt.protocol.step < 3:
        unused = enrolment.attempt.collection
        state.ledger = [charge for charge in state.ledger if not charge.is_for(name, unused)]
    enrolment.attempt = None
    enrolment.ended = Ended(collection, ending, reason, final or enrolment.revealed)
    if enrolment.ended.final:
        enrolment.values = {}
    return _standing(enrolment)
