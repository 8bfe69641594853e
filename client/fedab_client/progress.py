"""What a device tells its app."""

from dataclasses import dataclass
from fractions import Fraction
from typing import Literal

from fedab_client.state import Enrolment

SOON = 0.01  # seconds
_LATEST = 90 * 86_400.0


@dataclass(frozen=True)
class Progress:
    """Where a device stands in an experiment.

    `state` is "waiting" until the device's part is over. It is then "reported", "left-out" (it
    missed a step, or was never admitted), "declined" (by its own checks) or "aborted", with the
    cause in `reason`. With [waves], a device that a later wave can take is "waiting" still, and
    `reason` says why.
    `step` is the last one it has answered, while waiting; `retry_after` is in seconds. On a
    device that has reported, it is the time until its window ends, when it should step once more.
    """

    state: Literal["waiting", "reported", "left-out", "declined", "aborted"]
    step: int = 0
    retry_after: float = 0.0
    reason: str = ""

    @property
    def done(self) -> bool:
        """Whether the device's part is over: its state is anything but "waiting"."""
        return self.state != "waiting"


@dataclass(frozen=True)
class Spent:
    """The ledger's exact total, with what is set aside for waves under way."""

    epsilon: Fraction
    delta: Fraction


def progress_of(enrolment: Enrolment, retry_after: float | None = None) -> Progress:
    """Describes an enrolment to the app.

    `retry_after` is the pause that the server gave, if any.
    """
    pause = (
        0.0 if retry_after is None else min(retry_after, _LATEST) if retry_after > SOON else SOON
    )
    ended = enrolment.ended
    if enrolment.arm is None and ended:
        return Progress(ended.ending, reason=ended.reason)
    if enrolment.arm is None and not enrolment.show:
        return Progress("left-out", reason="The device has not been able to enrol.")
    if enrolment.arm is None:
        why = "was stopped before this device came" if enrolment.stopped else "does not admit it"
        return Progress("left-out", reason=f"The experiment {why}.")
    if enrolment.wave:
        return Progress("waiting", int(enrolment.wave.protocol.step), pause)
    if enrolment.report and enrolment.report.accepted:
        return Progress("reported", reason=ended.reason if ended else "")
    if ended is None:
        return Progress("waiting", 0, pause)
    if ended.final or ended.unwilling or not enrolment.parsed.waves:
        return Progress(ended.ending, reason=ended.reason)
    return Progress("waiting", 0, pause, ended.reason)
