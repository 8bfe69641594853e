"""Tells each device what to do now."""

from collections.abc import Callable

from sqlalchemy import Connection

from fedab_common.errors import FedabError, InvalidInput
from fedab_common.secagg.step import Step
from fedab_common.wire.v1.device_pb2 import Task
from fedab_server.aggregator.store import experiments, members, receipts, waves
from fedab_server.aggregator.store.clock import now
from fedab_server.aggregator.store.experiments import Experiment
from fedab_server.aggregator.store.mail import FOR_DEVICES
from fedab_server.aggregator.store.members import Member
from fedab_server.aggregator.store.waves import Outcome, State, Wave
from fedab_server.aggregator.waves import pacing, reasons

_Over = Task.Over
_MISSED = "The wave went on without this device, which missed a step or disputed shares."
_BARRED = "This device sent shares that its neighbours could not use, and is kept out."
_ERASED = "The experiment has ended, and the server no longer knows which devices it counted."


def get_tasks(connection: Connection, name: str, hashes: list[bytes]) -> list[Task | FedabError]:
    experiment, time = experiments.get(connection, name), now(connection)
    if experiment.spec.mode.takes_reports:
        raise InvalidInput('With masks = "trustee" there are no tasks. Send a report.')
    known = members.find(connection, experiment.id, hashes)
    retiring = {m.retired_by for m in known.values() if m.retired_by is not None}
    past = waves.by_id(connection, retiring) if retiring else {}
    task_for = _tasks(connection, experiment, [m for m in known.values() if m.retired_by is None])
    nonce = experiment.wave.nonce if experiment.wave else b""
    tasks: list[Task | FedabError] = []
    for member in map(known.get, hashes):
        if member is None:
            tasks.append(members.credential_denied())
            continue
        if member.retired_by is None:
            task = task_for(member)
            task.collection = nonce
            task.retry_after_seconds = pacing.retry_after(experiment, member, time)
        else:
            task = _retired(experiment, past[member.retired_by], member)
        task.show = experiment.shown
        if task.HasField("advertise"):
            task.advertise.service_time = time
        if (left := member.window_left(experiment.window, time)) is not None:
            task.window_left_seconds = left
        tasks.append(task)
    return tasks


def after_erasure(experiment: Experiment) -> Task:
    """The task of every device, once the experiment's rows for single devices are erased."""
    task = _over(_Over.OUTCOME_LEFT_OUT, _ERASED, final=True)
    task.show = experiment.shown
    return task


def _retired(experiment: Experiment, wave: Wave, member: Member) -> Task:
    if member.barred:
        task = _over(_Over.OUTCOME_LEFT_OUT, _BARRED, final=True)
    elif wave.outcome == Outcome.RELEASED:
        task = _over(_Over.OUTCOME_REPORTED, "", final=True)
    else:
        task = _over(_Over.OUTCOME_ABORTED, reasons.explained(experiment, wave), final=True)
    task.collection = wave.nonce
    return task


def _tasks(
    connection: Connection, experiment: Experiment, asking: list[Member]
) -> Callable[[Member], Task]:
    """Returns a function that gives the task of each of these devices, none of them retired."""
    wave, running = experiment.wave, experiment.running
    if running and running.state == State.OPEN:
        return _open_step(connection, experiment, running, asking)
    if running:  # its survivors are retired before it ends
        return _wait
    if experiment.cancelled:
        return lambda _: _over(_Over.OUTCOME_ABORTED, "The experiment was cancelled.", final=True)
    if wave and wave.outcome == Outcome.ABORTED:
        reason = reasons.explained(experiment, wave)
        return lambda _: _over(_Over.OUTCOME_ABORTED, reason, final=experiment.finished)
    if experiment.finished:
        return lambda _: _over(_Over.OUTCOME_LEFT_OUT, _MISSED, final=True)
    if wave is None:
        return _wait
    # Those still on the wave's ring must hear that it is over. The rest wait for the next.
    roster = receipts.find(connection, wave, Step.ADVERTISE, asking)
    return lambda member: _left_out(wave) if member.device in roster else _wait(member)


def _open_step(
    connection: Connection, experiment: Experiment, wave: Wave, asking: list[Member]
) -> Callable[[Member], Task]:
    answered = receipts.find(connection, wave, wave.step, asking)
    due = [member.device for member in asking if member.device not in answered]
    first = wave.step == Step.ADVERTISE
    inboxes = {} if first else FOR_DEVICES.get(connection, wave.id, wave.step, due)

    def task_for(member: Member) -> Task:
        if member.device in answered or not member.is_invited(experiment):
            return _wait(member)
        if first:
            return Task(advertise=Task.Advertise())
        if member.device in inboxes:
            return Task.FromString(inboxes[member.device])
        return _left_out(wave)

    return task_for


def _wait(_: Member) -> Task:
    return Task(wait=Task.Wait())


def _left_out(wave: Wave) -> Task:
    return _over(_Over.OUTCOME_LEFT_OUT, _MISSED, final=wave.last and wave.spends_devices)


def _over(outcome: _Over.Outcome, reason: str, *, final: bool) -> Task:
    return Task(over=_Over(outcome=outcome, reason=reason, final=final))
