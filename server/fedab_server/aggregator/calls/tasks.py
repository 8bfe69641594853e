"""Tells each device what to do now."""

from collections.abc import Callable

from sqlalchemy import Connection

from fedab_common.errors import AccessDenied, FedabError
from fedab_common.wire.v1.device_pb2 import Task
from fedab_server.aggregator.store import experiments, members
from fedab_server.aggregator.store.experiments import Collection, Experiment, Outcome, Stage
from fedab_server.aggregator.store.mail import FOR_DEVICES
from fedab_server.aggregator.store.members import Member

_POLLS_PER_SECOND = 500
_Over = Task.Over


def stranger() -> AccessDenied:
    return AccessDenied("The device's credential is missing, wrong, or not for this experiment.")


def get_tasks(connection: Connection, name: str, hashes: list[bytes]) -> list[Task | FedabError]:
    experiment = experiments.get(connection, name)
    known = members.find(connection, experiment.id, hashes)
    task_for = _tasks(connection, experiment, list(known.values()))
    common = Task(
        collection=experiment.collection.nonce if experiment.collection else b"",
        retry_after_seconds=_retry_after(experiment),
    )
    answers: list[Task | FedabError] = []
    for hashed in hashes:
        if member := known.get(hashed):
            task = task_for(member.device)
            task.MergeFrom(common)
            answers.append(task)
        else:
            answers.append(stranger())
    return answers


def _retry_after(experiment: Experiment) -> float:
    """Spreads waiting devices thinly, yet gives each about ten chances to see any step."""
    relaxed = max(experiment.enrolled / _POLLS_PER_SECOND, 0.5 if experiment.collection else 2.0)
    return min(relaxed, min(experiment.spec.aggregation.step_seconds) / 10)


def _tasks(
    connection: Connection, experiment: Experiment, asking: list[Member]
) -> Callable[[int], Task]:
    collection = experiment.collection
    if collection and collection.outcome == Outcome.RELEASED:
        uploads = members.find_receipts(connection, collection.id, 3, asking)
        counted = {device for device, receipt in uploads.items() if not receipt.excluded}
        reported = _Over(outcome=_Over.OUTCOME_REPORTED, final=True)
        return lambda device: Task(over=reported if device in counted else _left_out(final=True))
    if experiment.cancelled:
        cancelled = "The experiment was cancelled."
        return lambda _: Task(
            over=_Over(outcome=_Over.OUTCOME_ABORTED, reason=cancelled, final=True)
        )
    if collection and collection.outcome:
        aborted = _Over(
            outcome=_Over.OUTCOME_ABORTED,
            reason=collection.reason,
            final=collection.shares_requested,
        )
        return lambda _: Task(over=aborted)
    if collection and collection.stage == Stage.OPEN:
        return _open_step(connection, collection, asking)
    return lambda _: Task(wait=Task.Wait())


def _open_step(
    connection: Connection, collection: Collection, asking: list[Member]
) -> Callable[[int], Task]:
    step = collection.step
    answered = members.find_receipts(connection, collection.id, step, asking)
    due = [member.device for member in asking if member.device not in answered]
    inboxes = FOR_DEVICES.get(connection, collection.id, step, due) if step > 1 else {}

    def task_for(device: int) -> Task:
        if device in answered:
            return Task(wait=Task.Wait())
        if step == 1:
            return Task(advertise=Task.Advertise())
        if device in inboxes:
            return Task.FromString(inboxes[device])
        return Task(over=_left_out(final=collection.shares_requested))

    return task_for


def _left_out(final: bool) -> Task.Over:
    reason = "The collection went on without this device, which missed a step or disputed shares."
    return _Over(outcome=_Over.OUTCOME_LEFT_OUT, reason=reason, final=final)
