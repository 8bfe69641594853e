"""A device's logic without its network. Each change of state is stored before anything is sent."""

import math
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction

from fedab_client import reporting, steps, values, waves
from fedab_client.policy import Policy
from fedab_client.progress import SOON, Progress, Spent, progress_of
from fedab_client.state import DeviceState, Ended, Enrolment, parse_spec
from fedab_client.storage import Storage
from fedab_common import combine, credentials, rollout
from fedab_common.errors import Conflict, InvalidInput, NotFound, Refused
from fedab_common.spec import Spec, check_size
from fedab_common.wire.v1 import device_pb2
from fedab_common.wire.v1.rollout_pb2 import Rollout

_REPORT_AGAIN_SECONDS = 60.0  # if the server has taken none, and may yet


@dataclass(frozen=True, slots=True, repr=False)
class Ticket:
    """The credential with which to ask for a task, and the device's state when it asked."""

    credential: str
    asked_in: tuple[object, ...]  # the state in which the task is asked for


@dataclass(frozen=True, slots=True)
class StepMessage:
    """A device's answer to a step, ready to be sent."""

    message: steps.Message
    ticket: Ticket  # for the task that the reply may carry


@dataclass(frozen=True, slots=True, repr=False)
class OutgoingReport:
    """One version of a device's report, ready to be sent."""

    request: device_pb2.SendReportRequest
    credential: str


@dataclass(frozen=True, slots=True)
class ArmState:
    """A device's own arm and the arm that it shows, as far as it knows without a call."""

    own: str | None = None  # its arm, once it is enrolled
    shown: str | None = None  # None until it has an arm, or knows that it is kept out
    owes_first_report: bool = False

    @property
    def kept_out(self) -> bool:
        """Whether the device has an arm to show without being enrolled."""
        return self.shown is not None and self.own is None


def _wall_clock() -> float:
    return time.time()


class Participant:
    """Reads and changes one device's stored state. `flows` makes the calls in between."""

    __slots__ = ("_now", "_policy", "_storage")

    def __init__(
        self, storage: Storage, policy: Policy, now: Callable[[], float] = _wall_clock
    ) -> None:
        self._storage = storage
        self._policy = policy
        self._now = now
        with storage.transaction() as state:
            for enrolment in state.experiments.values():
                if enrolment.spec:
                    with suppress(InvalidInput):  # one unreadable spec must not stop the others
                        parse_spec(enrolment.spec)  # now, so that `record` need not

    def enrol_request(self, name: str, arm: str | None) -> device_pb2.EnrolRequest | str:
        """Returns the Enrol request to send; or the device's arm, if it is already enrolled."""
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
        """Checks and stores the server's answer to Enrol, and returns the device's arm."""
        try:
            check_size(response.spec)
        except InvalidInput as error:
            raise Refused(str(error)) from None
        text = sys.intern(response.spec)  # a fleet's devices then share it
        spec = parse_spec(text)
        if spec.name != name or response.arm not in spec.arms:
            raise Refused("The server answered with another experiment's spec or arm.")
        spec.check_deployable()  # or one that lacks a `missing` rule could show who has a value
        report = reporting.open_report(response) if spec.aggregation.trustee else None
        with self._storage.transaction() as state:
            enrolment = _known(state, name)
            if enrolment.arm is None:
                enrolment.show, enrolment.stopped = "", False
                enrolment.arm, enrolment.spec, enrolment.report = response.arm, text, report
                enrolment.pinned = bool(self._policy.trustees)
                if spec.waves and spec.waves.window_seconds:
                    enrolment.frozen_from = self._now() + spec.waves.window_seconds
            enrolment.stop(response.show)
            return enrolment.arm

    def apply_rollout(self, name: str, found: Rollout | None) -> None:
        """Updates the arm to show. `found` is None if the server knows no such experiment."""
        with self._storage.transaction() as state:
            enrolment = _known(state, name)
            if enrolment.arm is None:
                if found and found.arms:
                    hashed = credentials.digest(enrolment.credential)
                    admitted = rollout.admits(found.salt, hashed, found.traffic)
                    admitted &= found.enrolling or not enrolment.show
                    enrolment.show, enrolment.stopped = "" if admitted else found.arms[0], False
            elif not enrolment.stopped:  # it may be only a wrong database, so this can be undone
                enrolment.show = "" if found else enrolment.parsed.arms[0]
            enrolment.stop(found.show if found else "")

    def arm_state(self, name: str) -> ArmState:
        """Returns what the device knows of its arm; nothing, for an unknown experiment."""
        with self._storage.transaction() as state:
            if not (enrolment := state.experiments.get(name)):
                return ArmState()
            unsent = enrolment.report is not None and not enrolment.report.version
            owes = unsent and enrolment.parsed.mode.takes_reports
            return ArmState(enrolment.arm, enrolment.shown, owes)

    def needs_rollout_refresh(self, name: str) -> bool:
        """Whether the next step may make no call, so that no reply would tell of a stop."""
        with self._storage.transaction() as state:
            enrolment = _enrolled_or_kept_out(state, name)
            return bool(
                enrolment.final or enrolment.show or (enrolment.ended and enrolment.ended.unwilling)
            )

    def record(self, name: str, recorded: values.Recorded) -> None:
        """Combines new outcomes with the stored ones. They are ignored once those are frozen."""
        with self._storage.recording() as state:
            enrolment = _enrolled_or_kept_out(state, name)
            if enrolment.arm is None:
                return
            pinned = enrolment.pinned or bool(self._policy.trustees)
            merged = values.merge(enrolment.parsed, enrolment.values, recorded, distrusted=pinned)
            self._keep(enrolment, merged)

    def replay(self, name: str, combined: Mapping[str, float]) -> None:
        """Stores a person's combined values, as if all their records had been made here."""
        with self._storage.transaction() as state:
            known = {key: combine.Running(x) for key, x in combined.items() if not math.isnan(x)}
            self._keep(_enrolment(state, name), known)

    def _keep(self, enrolment: Enrolment, merged: dict[str, combine.Running]) -> None:
        frozen = enrolment.frozen_from is not None and self._now() >= enrolment.frozen_from
        if not (frozen or enrolment.final or enrolment.show):
            enrolment.values = merged

    def begin_step(self, name: str) -> Ticket | OutgoingReport | Progress:
        """Returns a ticket for asking for a task, a report to send, or why there is neither.

        The device's own copy of the spec decides which, and never what the server asks for.
        """
        with self._storage.transaction() as state:
            enrolment = _enrolled_or_kept_out(state, name)
            if enrolment.final or enrolment.arm is None:
                return progress_of(enrolment)
            if enrolment.parsed.mode.among_peers:
                return _ticket(enrolment)
            request = reporting.next_version(enrolment, state.ledger, self._policy)
            return (
                OutgoingReport(request, enrolment.credential) if request else progress_of(enrolment)
            )

    def reported(
        self, name: str, sent: OutgoingReport, response: device_pb2.SendReportResponse
    ) -> Progress:
        """Stores the server's answer to a report, and returns the device's progress."""
        with self._storage.transaction() as state:
            enrolment = _enrolment(state, name)
            enrolment.stop(response.show)
            if enrolment.credential == sent.credential:  # or it was forgotten meanwhile
                reporting.answered(enrolment, state.ledger, response)
            return progress_of(enrolment, _REPORT_AGAIN_SECONDS)

    def handle(
        self, name: str, ticket: Ticket, task: device_pb2.Task
    ) -> StepMessage | waves.Declined | Progress:
        """Acts on a task: returns the answer to send, a decline, or else the progress."""
        with self._storage.transaction() as state:
            enrolment = _enrolment(state, name)
            enrolment.stop(task.show)
            if ticket != _ticket(enrolment):
                # Another process moved the state on while this task was on its way.
                return progress_of(enrolment, SOON)
            outcome = waves.handle(enrolment, state.ledger, self._policy, task)
            return (
                StepMessage(outcome, _ticket(enrolment)) if isinstance(outcome, tuple) else outcome
            )

    def accepted(self, name: str, task: device_pb2.Task) -> Progress:
        """Notes that the server took the answer to `task`. After step 4, that ends the wave."""
        with self._storage.transaction() as state:
            enrolment = _enrolment(state, name)
            if task.HasField("reveal"):
                waves.end(enrolment, state.ledger, Ended(task.collection, "reported", "", True))
            return progress_of(enrolment, task.retry_after_seconds)

    def forget(self, name: str) -> None:
        """Erases all that is stored for an experiment, except its charges in the ledger."""
        with self._storage.transaction() as state:
            waves.end(_known(state, name), state.ledger, Ended(b"", "left-out", "", True))
            del state.experiments[name]

    def arms(self) -> dict[str, str]:
        """Returns the arm to show, for each experiment that has one."""
        with self._storage.transaction() as state:
            return {name: e.shown for name, e in state.experiments.items() if e.shown}

    def spec(self, name: str) -> Spec:
        """Returns the spec that the device was served when it enrolled."""
        with self._storage.transaction() as state:
            return _enrolment(state, name).parsed

    def progress(self, name: str) -> Progress:
        """Returns where the device stands in an experiment, from its stored state alone."""
        with self._storage.transaction() as state:
            return progress_of(_enrolled_or_kept_out(state, name))

    def spent(self) -> Spent:
        """Adds up the ledger's ε and δ over all experiments."""
        with self._storage.transaction() as state:
            return Spent(
                sum((charge.epsilon for charge in state.ledger), Fraction(0)),
                sum((charge.delta for charge in state.ledger), Fraction(0)),
            )


def _known(state: DeviceState, name: str) -> Enrolment:
    if name not in state.experiments:
        raise NotFound(f"This device knows no experiment {name!r}.")
    return state.experiments[name]


def _enrolment(state: DeviceState, name: str) -> Enrolment:
    enrolment = state.experiments.get(name)
    if enrolment is None or enrolment.arm is None:
        raise NotFound(f"This device is not enrolled in {name!r}. Enrol it first.")
    return enrolment


def _enrolled_or_kept_out(state: DeviceState, name: str) -> Enrolment:
    """The enrolment of a device that has an arm to show, whether or not it was admitted."""
    enrolment = state.experiments.get(name)
    return enrolment if enrolment and enrolment.show else _enrolment(state, name)


def _ticket(enrolment: Enrolment) -> Ticket:
    wave = enrolment.wave
    return Ticket(
        enrolment.credential, (wave.nonce, wave.protocol.step) if wave else (enrolment.ended,)
    )
