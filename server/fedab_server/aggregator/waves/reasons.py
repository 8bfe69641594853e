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
    Cause.TOO_MANY_DROPOUTS: "A higher max_dropout or step_seconds would allow for more dropouts.",
    Cause.DISPUTES: "A device that clearly caused this is kept out of later waves.",
    Cause.MISSING_SHARES: "A longer step 4 would give more devices time to answer.",
    Cause.FALSE_SHARES: f"A faulty device is the cause. {_ONLY_TRUSTEE}",
    Cause.FALSE_SEED: f"A faulty device is the cause. {_ONLY_TRUSTEE}",
    Cause.TRUSTEE_REFUSED: "Ask whether either server's database was changed or restored.",
    Cause.IMPOSSIBLE_SUMS: _ONLY_TRUSTEE,
}


def explained(experiment: Experiment, wave: Wave) -> str:
    if not wave.code:  # it is released; or it was stored in format 1, with its remedy
        return wave.reason
    if experiment.cancelled:
        outlook = ""
    elif experiment.spec.waves:
        outlook = "Its devices are lost." if wave.spends_devices else "Its devices may go again."
    elif wave.spends_devices:
        outlook = "Its devices have been used, so this experiment cannot be collected again."
    else:
        outlook = "Collect again."
    lost = "Nothing was released." if wave.code != Cause.IMPOSSIBLE_SUMS else ""
    return " ".join(filter(None, (wave.reason, lost, _REMEDIES.get(wave.code), outlook)))
