"""Why a wave came to nothing, with the remedy that follows from its code."""

from fedab_common.errors import Cause
from fedab_server.aggregator.store.experiments import Experiment
from fedab_server.aggregator.store.waves import Wave

# The server cannot tell this cause from any other, so it names it wherever devices are too few.
STAYING_OUT = (
    "Devices also stay out if their policy or privacy budget forbids the experiment: see "
    "docs/developers/apps.md."
)
_ONLY_TRUSTEE = 'With masks = "trustee", a faulty device is dropped by itself.'
_REMEDIES: dict[str, str] = {
    Cause.TOO_FEW_DEVICES: f"More devices must be ready, and online during step 1. {STAYING_OUT}",
    Cause.TOO_MANY_DROPOUTS: "A new experiment can have a higher max_dropout or step_seconds.",
    Cause.DISPUTES: "A device that clearly caused this is barred from the experiment.",
    Cause.MISSING_SHARES: "A new experiment can give more devices time, with a longer step 4.",
    Cause.FALSE_SHARES: f"A faulty device is the cause. {_ONLY_TRUSTEE}",
    Cause.FALSE_SEED: f"A faulty device is the cause. {_ONLY_TRUSTEE}",
    Cause.TRUSTEE_REFUSED: "Ask whether either server's database was changed or restored.",
    Cause.IMPOSSIBLE_SUMS: _ONLY_TRUSTEE,
}


def explained(experiment: Experiment, wave: Wave) -> str:
    if not wave.code:  # it is released; or it was stored in format 1, with its remedy
        return wave.reason
    lost = "Nothing was released." if wave.code != Cause.IMPOSSIBLE_SUMS else ""
    parts = wave.reason, lost, _REMEDIES.get(wave.code), _outlook(experiment, wave)
    return " ".join(filter(None, parts))


def _outlook(experiment: Experiment, wave: Wave) -> str:
    """What follows a failed wave. It promises or advises another only if one can be cut."""
    if experiment.cancelled:
        return ""
    if wave.spends_devices and not experiment.spec.waves:
        return "Its devices have been used, so this experiment cannot be collected again."
    if experiment.finished:
        return "Its devices are lost, and the experiment has ended."
    if wave.spends_devices:
        return "Its devices are lost."
    if not experiment.can_collect:  # the wave is being erased, and may prove to be the last
        return ""
    if experiment.spec.waves or experiment.shown:  # the next is cut without being asked for
        return "Its devices may go again."
    return "Collect again."
