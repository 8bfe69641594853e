"""A device's logic without its network. Each change of state is stored before anything is sent."""

import math
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction

from fedab_client import membership, reporting, steps, timeline, values, waves, window
from fedab_client.policy import Policy, date_charges
from fedab_client.progress import SOON, Progress, Spent, progress_of
from fedab_client.state import Clocks, DeviceState, Ended, Enrolment, Withdrawal, parse_spec
from fedab_client.storage import Storage
from fedab_common import combine, credentials
from fedab_common.errors import Conflict, InvalidInput, NotFound, Refused
from fedab_common.spec import Spec
from fedab_common.wire.v1 import device_pb2
from fedab_common.wire.v1.rollout_pb2 import Rollout

_REPORT_AGAIN_SECONDS = 60.0  # if the server has taken none, and may yet
_OPTED_OUT = Progress("declined", reason=membership.OPTED_OUT.reason)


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
    opted_out: bool = False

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
            return device_pb2.EnrolRequest(
                experiment=name, credential_hash=hashed, arm=arm, accepts_uncounted=True
            )
        if arm not in (None, enrolment.arm):
            raise Conflict(f"This device is already in arm {enrolment.arm!r}, and stays there.")
        return enrolment.arm

    def consents(self, name: str, response: device_pb2.GetSpecResponse) -> bool:
        """Whether the device may apply for the experiment with this spec, or else is kept out."""
        membership.served_spec(name, response.spec)
        with self._storage.transaction() as state:
            enrolment, clocks = _applied_for(state, name), self._clocks(response.service_time)
            return bool(enrolment.arm) or membership.consents(
                state, enrolment, self._policy, response.spec, clocks
            )

    def _clocks(self, service_time: float) -> Clocks | None:
        """Both clocks at an answer that has just come; None if it does not give the server's."""
        return Clocks(self._now(), service_time) if 0 < service_time < math.inf else None

    def enrolled(self, name: str, response: device_pb2.EnrolResponse) -> str:
        """Checks and stores the server's answer to Enrol, and returns the device's arm.

        A device that does not consent to the spec stays out, and returns the arm that it shows.
        """
        spec = membership.served_spec(name, response.spec)
        if response.arm not in spec.arms:
            raise Refused("The server answered with another experiment's arm.")
        if spec.aggregation.trustee:
            reporting.check_binding(response)
        with self._storage.transaction() as state:
            enrolment, now = _applied_for(state, name), self._now()
            if enrolment.arm is None and membership.consents(
                state, enrolment, self._policy, response.spec, self._clocks(response.service_time)
            ):
                membership.join(enrolment, response, now)
                enrolment.pinned = bool(self._policy.trustees)
                window.apply_answer(enrolment, _window_left(response), now)
            enrolment.stop(response.show)
            return enrolment.arm or enrolment.show

    def apply_rollout(self, name: str, found: Rollout | None, denied: bool = False) -> bool:
        """Stores what a rollout says. See `membership.apply_rollout`."""
        with self._storage.transaction() as state:
            _applied_for(state, name)
            return membership.apply_rollout(state, name, found, denied)

    def arm_state(self, name: str) -> ArmState:
        """Returns what the device knows of its arm; nothing, for an unknown experiment."""
        with self._storage.transaction() as state:
            if not (enrolment := state.experiments.get(name)):
                return ArmState(opted_out=state.opted_out)
            unsent = enrolment.report is not None and not enrolment.report.version
            owes = unsent and enrolment.parsed.mode.takes_reports
            return ArmState(enrolment.arm, enrolment.shown, owes, state.opted_out)

    def needs_rollout_refresh(self, name: str) -> bool:
        """Whether the next step may make no call, so that no reply would tell of a stop."""
        with self._storage.transaction() as state:
            if state.opted_out:
                return False
            enrolment = _applied_for(state, name)
            return bool(
                enrolment.final or enrolment.show or (enrolment.ended and enrolment.ended.unwilling)
            )

    def record(self, name: str, recorded: values.Recorded) -> None:
        """Combines new outcomes with the stored ones. A device that is no member ignores them."""
        with self._storage.recording() as state:
            if state.opted_out or (enrolment := _applied_for(state, name)).arm is None:
                return
            pinned = enrolment.pinned or bool(self._policy.trustees)
            columns, now = enrolment.parsed.recordable, self._now()
            changes = values.to_changes(columns, recorded, distrusted=pinned)
            if _takes_records(enrolment):
                window.keep(
                    enrolment, values.merge(columns, window.latest(enrolment), changes), now
                )
                if enrolment.timeline:
                    timeline.keep(enrolment.timeline, columns, changes, now)

    def replay(self, name: str, combined: Mapping[str, float]) -> None:
        """Stores a person's combined values, also for windows that are yet to come."""
        with self._storage.transaction() as state:
            known = {key: combine.Running(x) for key, x in combined.items() if not math.isnan(x)}
            if _takes_records(enrolment := _applied_for(state, name)):
                window.keep(enrolment, known, self._now())

    def begin_step(self, name: str) -> Ticket | OutgoingReport | Progress:
        """Returns a ticket for asking for a task, a report to send, or why there is neither.

        The device's own copy of the spec decides which, and never what the server asks for.
        """
        with self._storage.transaction() as state:
            if state.opted_out:
                return _OPTED_OUT
            enrolment = _applied_for(state, name)
            if enrolment.final or enrolment.arm is None:
                return progress_of(enrolment)
            if enrolment.parsed.mode.among_peers:
                return _ticket(enrolment)
            request = reporting.next_version(enrolment, state.ledger, self._policy, self._now())
            return (
                OutgoingReport(request, enrolment.credential) if request else progress_of(enrolment)
            )

    def reported(
        self, name: str, sent: OutgoingReport, response: device_pb2.SendReportResponse
    ) -> tuple[Progress, bool]:
        """Stores the answer to a report. Returns the progress, and whether to send another now.

        That follows from version numbers and clocks, and never from the values.
        """
        with self._storage.transaction() as state:
            enrolment, now = _applied_for(state, name), self._now()
            if enrolment.credential != sent.credential:  # it has left the experiment meanwhile
                return progress_of(enrolment, _REPORT_AGAIN_SECONDS), False
            enrolment.stop(response.show)
            clock_jumped = window.apply_answer(enrolment, _window_left(response), now)
            date_charges(state.ledger, self._clocks(response.service_time))
            reporting.answered(enrolment, state.ledger, sent.request.version, response)
            left = window.seconds_left(enrolment, now)
            progress = progress_of(enrolment, min(left or math.inf, _REPORT_AGAIN_SECONDS))
            if enrolment.final:
                return progress, False
            if progress.done and left:
                progress = replace(progress, retry_after=left)
            return progress, clock_jumped or not progress.done

    def handle(
        self, name: str, ticket: Ticket, task: device_pb2.Task
    ) -> StepMessage | waves.Declined | Progress:
        """Acts on a task: returns the answer to send, a decline, or else the progress."""
        with self._storage.transaction() as state:
            enrolment = _applied_for(state, name)
            if enrolment.credential == ticket.credential:
                enrolment.stop(task.show)
            if ticket != _ticket(enrolment):
                # Another process moved the state on while this task was on its way.
                return progress_of(enrolment, SOON)
            window.apply_answer(enrolment, _window_left(task), self._now())
            outcome = waves.handle(enrolment, state.ledger, self._policy, task)
            date_charges(state.ledger, self._clocks(task.advertise.service_time))
            return (
                StepMessage(outcome, _ticket(enrolment)) if isinstance(outcome, tuple) else outcome
            )

    def accepted(self, name: str, task: device_pb2.Task) -> Progress:
        """Notes that the server took the answer to `task`. After step 4, that ends the wave."""
        with self._storage.transaction() as state:
            enrolment = _applied_for(state, name)
            if task.HasField("reveal") and enrolment.arm:
                waves.end(enrolment, state.ledger, Ended(task.collection, "reported", "", True))
            return progress_of(enrolment, task.retry_after_seconds)

    def forget(self, name: str) -> None:
        """Erases all that is stored for an experiment, except its charges in the ledger."""
        with self._storage.transaction() as state:
            _applied_for(state, name)
            membership.erase(state, name)

    def opt_out(self) -> None:
        """Ends every membership for good, and allows no other until `opt_in`."""
        with self._storage.transaction() as state:
            membership.opt_out(state)

    def opt_in(self) -> None:
        """Lets the device join experiments again, except those that it has left."""
        with self._storage.transaction() as state:
            state.opted_out = False

    def opted_out(self) -> bool:
        """Whether an opt-out stands."""
        with self._storage.transaction() as state:
            return state.opted_out

    def withdrawals(self) -> list[Withdrawal]:
        """Returns the reports that the server is still to erase."""
        with self._storage.transaction() as state:
            return list(state.withdrawals)

    def withdrawn(self, withdrawal: Withdrawal) -> None:
        """Notes that the server holds this report no more."""
        with self._storage.transaction() as state:
            state.withdrawals = [each for each in state.withdrawals if each != withdrawal]

    def arms(self) -> dict[str, str]:
        """Returns the arm to show, for each experiment that has one."""
        with self._storage.transaction() as state:
            return {name: e.shown for name, e in state.experiments.items() if e.shown}

    def spec(self, name: str) -> Spec:
        """Returns the spec that the device was served when it enrolled, or declined to."""
        with self._storage.transaction() as state:
            if not (enrolment := _applied_for(state, name)).spec:
                raise _not_enrolled(name)
            return enrolment.parsed

    def progress(self, name: str) -> Progress:
        """Returns where the device stands in an experiment, from its stored state alone."""
        with self._storage.transaction() as state:
            return _OPTED_OUT if state.opted_out else progress_of(_applied_for(state, name))

    def spent(self) -> Spent:
        """Adds up the ledger's ε and δ over all experiments."""
        with self._storage.transaction() as state:
            return Spent(
                sum((charge.epsilon for charge in state.ledger), Fraction(0)),
                sum((charge.delta for charge in state.ledger), Fraction(0)),
            )


def _applied_for(state: DeviceState, name: str) -> Enrolment:
    """The enrolment of a device that has called `enrol`, whatever came of that."""
    if name not in state.experiments:
        raise _not_enrolled(name)
    return state.experiments[name]


def _takes_records(enrolment: Enrolment) -> bool:
    return not (enrolment.final or enrolment.show or enrolment.window_closed)


def _not_enrolled(name: str) -> NotFound:
    return NotFound(f"This device is not enrolled in {name!r}. Enrol it first.")


def _window_left(
    answer: device_pb2.EnrolResponse | device_pb2.SendReportResponse | device_pb2.Task,
) -> float | None:
    left = answer.window_left_seconds
    return left if answer.HasField("window_left_seconds") and math.isfinite(left) else None


def _ticket(enrolment: Enrolment) -> Ticket:
    wave = enrolment.wave
    return Ticket(
        enrolment.credential, (wave.nonce, wave.protocol.step) if wave else (enrolment.ended,)
    )
