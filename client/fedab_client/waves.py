"""A device's way through waves: which task it answers, and how each wave ends for it."""

from dataclasses import dataclass, replace
from fractions import Fraction

from fedab_client import steps
from fedab_client.policy import Policy
from fedab_client.progress import Progress, progress_of
from fedab_client.state import Charge, Ended, Ending, Enrolment
from fedab_common.errors import Refused
from fedab_common.secagg.step import Step
from fedab_common.wire.v1.device_pb2 import Task

_ENDINGS: dict[int, Ending] = {
    Task.Over.OUTCOME_REPORTED: "reported",
    Task.Over.OUTCOME_LEFT_OUT: "left-out",
}


@dataclass(frozen=True, slots=True)
class Declined:
    """The device declines the open step, and should tell the server not to wait for it."""

    progress: Progress


def handle(
    enrolment: Enrolment, ledger: list[Charge], policy: Policy, task: Task
) -> steps.Message | Declined | Progress:
    """Answers a task, declines it, or notes that a wave has ended. It changes the enrolment."""

    def end_as(ending: Ending, reason: str, final: bool = False, unwilling: bool = False) -> None:
        end(enrolment, ledger, Ended(task.collection, ending, reason, final, unwilling))

    if enrolment.wave and enrolment.wave.nonce != task.collection:
        overtaken = Ended(enrolment.wave.nonce, "aborted", "A later wave has begun.", False)
        end(enrolment, ledger, overtaken)
    step, ended, pause = steps.asked(task), enrolment.ended, task.retry_after_seconds
    if task.HasField("over") and (enrolment.wave or task.over.final):
        end_as(_ENDINGS.get(task.over.outcome, "aborted"), task.over.reason, task.over.final)
        return progress_of(enrolment, pause)
    if enrolment.final:
        return progress_of(enrolment)
    if task.over.outcome == Task.Over.OUTCOME_LEFT_OUT:
        if ended and (ended.nonce, ended.ending) == (task.collection, "declined"):
            return progress_of(enrolment, pause)
        if enrolment.parsed.waves:
            return replace(_waiting(enrolment, pause), reason=task.over.reason)
        return Progress("left-out", reason=task.over.reason)
    if step is None:
        return _waiting(enrolment, pause)
    if step is Step.ADVERTISE or not ended or ended.nonce != task.collection:
        try:
            return steps.answer(enrolment, ledger, policy, task)
        except Refused as refusal:
            end_as("declined", str(refusal), unwilling=step is Step.ADVERTISE)
    progress = progress_of(enrolment, pause)
    return progress if step is Step.REVEAL else Declined(progress)


def _waiting(enrolment: Enrolment, pause: float) -> Progress:
    """The progress of a device that waits for the next wave, however its last one ended."""
    progress = progress_of(enrolment, pause)
    return progress_of(replace(enrolment, ended=None), pause) if progress.done else progress


def end(enrolment: Enrolment, ledger: list[Charge], ended: Ended) -> None:
    """Forgets the wave's secrets. A device that has revealed shares never joins another.

    If no count was ever made, only the graph's risk stays charged: the device's keys may have
    been given a place on a ring, and it cannot tell.
    """
    wave, enrolment.wave = enrolment.wave, None
    if wave and wave.protocol.step < Step.UPLOAD:
        spec = enrolment.parsed
        ledger[:] = [
            replace(entry, epsilon=Fraction(0), delta=Fraction(spec.privacy.graph_risk))
            if entry.is_for(spec.name, wave.nonce)
            else entry
            for entry in ledger
        ]
    enrolment.ended = replace(ended, final=True) if enrolment.revealed else ended
    if enrolment.final:
        enrolment.values, enrolment.late, enrolment.timeline = {}, [], None
