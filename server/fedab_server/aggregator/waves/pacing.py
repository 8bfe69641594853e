"""When a waiting device should ask again: soon after a change, and ever more rarely from then on.

A device may sleep a quarter less or more than it is told. It then polls at most 30 times in a step
of any length. A step that opens while devices may be asleep is lengthened, so that each of them
wakes with half of it left.
"""

import math

from fedab_common.secagg.step import Step
from fedab_server.aggregator.store.experiments import Experiment
from fedab_server.aggregator.store.members import Member
from fedab_server.aggregator.store.waves import State, Wave

_SOONEST = 0.5
_POLLS_PER_SECOND = 500  # of all of an experiment's devices together
_GROWING_POLLS = 9  # after which the pause has reached its longest
_STEADY_POLLS = 8
_JITTER = 0.25


def length(experiment: Experiment, step: int) -> float:
    return experiment.spec.aggregation.step_seconds[Step(step).place]


def lengthened(experiment: Experiment, step: Step, asleep: float) -> float:
    """How long a step stays open, if some devices may sleep for so many seconds yet."""
    return max(length(experiment, step), asleep + length(experiment, step) / 2)


def retry_after(experiment: Experiment, member: Member, time: float) -> float:
    wave, schedule = experiment.running, experiment.spec.waves
    if wave is None:
        pause = _between_waves(experiment, member.enrolled_at, time)
    elif wave.state == State.OPEN:
        following = length(experiment, _next_step(wave))
        pause = min(_in_step(experiment, wave, time), wave.left(time) + following / 10)
    else:
        pause = _growing(experiment, time - wave.since, length(experiment, _next_step(wave)))
    unready = member.enrolled_at + schedule.window_seconds - time if schedule else 0.0
    return max(pause, (1 - _JITTER) * unready)


def asleep_after_step(experiment: Experiment, wave: Wave, time: float) -> float:
    """For how long a device may yet sleep, on what it was told in the open step."""
    pause, following = _in_step(experiment, wave, time), length(experiment, _next_step(wave))
    return min((1 + _JITTER) * pause, wave.left(time) + _JITTER * pause + following / 8)


def asleep_at_cut(experiment: Experiment, time: float) -> float:
    """For how long a ready device may yet sleep when a wave is cut.

    That follows from what it was told since the last wave's last step opened.
    """
    wave, schedule, due = experiment.wave, experiment.spec.waves, experiment.due
    asleep = wave.seconds_left - (time - wave.since) if wave else 0.0
    if schedule:
        relaxed = _growing(experiment, time - _idle_since(experiment), schedule.every_seconds)
        # Enrolment sets a look's time, and closing brings it forward: devices were not told it.
        if schedule.looks or (due is not None and experiment.closed):
            asleep = max(asleep, relaxed)
        elif due is not None and time < due:
            asleep = max(asleep, min(relaxed, due - time))
    return max(asleep, 0.0)


def _next_step(wave: Wave) -> Step:
    return Step.ADVERTISE if wave.outcome else Step.after(wave.step)


def _in_step(experiment: Experiment, wave: Wave, time: float) -> float:
    waited = time - wave.since
    span = max(waited + wave.left(time), length(experiment, wave.step))
    return _growing(experiment, waited, span)


def _idle_since(experiment: Experiment) -> float:
    return experiment.wave.since if experiment.wave else experiment.created_at


def _between_waves(experiment: Experiment, enrolled_at: float, time: float) -> float:
    waited, schedule = time - max(enrolled_at, _idle_since(experiment)), experiment.spec.waves
    pause = _growing(experiment, waited, length(experiment, Step.ADVERTISE))
    if not schedule or (experiment.due is None and not schedule.looks):
        return pause
    left = math.inf if experiment.due is None else experiment.due - time
    relaxed = min(_growing(experiment, waited, schedule.every_seconds), left)
    return max(pause, (1 - _JITTER) * relaxed)


def _growing(experiment: Experiment, waited: float, span: float) -> float:
    longest = span / _STEADY_POLLS
    soonest = min(max(_SOONEST, experiment.enrolled / _POLLS_PER_SECOND), longest)
    growth = ((longest / soonest) ** (1 / _GROWING_POLLS) - 1) / (1 - _JITTER)
    return float(min(soonest + growth * max(waited, 0), longest))
