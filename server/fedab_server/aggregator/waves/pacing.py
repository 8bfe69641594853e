"""When a waiting device should ask again: soon after a change, and ever more rarely from then on.

A device may sleep a quarter less or more than it is told. It then polls at most 30 times in a step
of any length, and still finds the next step open.
"""

from fedab_common.secagg.step import Step
from fedab_server.aggregator.store.experiments import Experiment
from fedab_server.aggregator.store.members import Member
from fedab_server.aggregator.store.waves import State, Wave

_SOONEST = 0.5
_POLLS_PER_SECOND = 500  # of all of an experiment's devices together
_GROWING_POLLS = 9  # after which the pause has reached its longest
_STEADY_POLLS = 8
_JITTER = 0.25


def length(experiment: Experiment, step: Step) -> float:
    return experiment.spec.aggregation.step_seconds[step - 1]


def retry_after(experiment: Experiment, member: Member, time: float) -> float:
    wave = experiment.running
    waiting_for = _next_step(wave)
    if wave is None or member.device >= experiment.ready:
        return _until_invited(experiment, member, time)
    if wave.state == State.OPEN:
        pause = _growing(experiment, time - wave.since, length(experiment, wave.step))
        return min(pause, wave.seconds_left + length(experiment, waiting_for) / 10)
    return _growing(experiment, time - wave.since, length(experiment, waiting_for))


def extension(experiment: Experiment, wave: Wave, time: float) -> float:
    """What to add to the next step, so that a device told to wait has half of it left."""
    following = length(experiment, _next_step(wave))
    pause = _growing(experiment, time - wave.since, length(experiment, wave.step))
    asleep = min((1 + _JITTER) * pause, wave.seconds_left + _JITTER * pause + following / 8)
    return max(asleep - following / 2, 0.0)


def _next_step(wave: Wave | None) -> Step:
    goes_on = wave and not wave.outcome and wave.step != Step.REVEAL
    return Step(wave.step + 1) if wave and goes_on else Step.ADVERTISE


def _until_invited(experiment: Experiment, member: Member, time: float) -> float:
    first, schedule = length(experiment, Step.ADVERTISE), experiment.spec.waves
    waited = time - max(member.enrolled_at, experiment.wave.since if experiment.wave else 0)
    pause = _growing(experiment, waited, first)
    if not schedule or experiment.due is None:
        return pause
    # A wave that is cut by hand, ahead of its time, finds only those who happen to look.
    unready = member.enrolled_at + schedule.window_seconds - time
    relaxed = min(_growing(experiment, waited, schedule.every_seconds), experiment.due - time)
    return max(pause, (1 - _JITTER) * max(unready, relaxed))


def _growing(experiment: Experiment, waited: float, span: float) -> float:
    longest = span / _STEADY_POLLS
    soonest = min(max(_SOONEST, experiment.enrolled / _POLLS_PER_SECOND), longest)
    growth = ((longest / soonest) ** (1 / _GROWING_POLLS) - 1) / (1 - _JITTER)
    return float(min(soonest + growth * max(waited, 0), longest))
