"""What `simulate` returns. Field names are those of `fedab simulate --json`."""

from pydantic import BaseModel, ConfigDict

from fedab_common.result import Guarantee
from fedab_common.spec import Analysis, MetricKind


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Performance(_Record):
    """How one method's intervals did. A figure is None if every interval was withheld."""

    coverage: float | None  # of the intervals given, the fraction that held the truth
    mean_width: float | None
    mean_estimate: float | None
    power: float  # the fraction of repeats whose interval left out 0
    withheld: float  # the fraction of repeats with no interval


class Baselines(_Record):
    non_private: Performance
    central: Performance  # a trusted server that adds Gaussian noise
    local: Performance  # every device protects itself, with one randomised bit


class SimulatedLift(Performance):
    truth: float


class SimulatedEffect(Performance):
    """One arm against the control, on one metric, as fedab would estimate it."""

    metric: str
    arm: str
    kind: MetricKind
    truth: float
    warned: float  # the fraction of repeats that warn of the normal approximation
    lift: SimulatedLift | None  # None if the control's true mean is 0
    baselines: Baselines


class SimulatedArm(_Record):
    name: str
    devices: int
    reported: int


class Simulation(_Record):
    """How an experiment's intervals behave over many repeats."""

    experiment: str
    privacy: Guarantee
    analysis: Analysis
    repeats: int
    seed: int
    arms: tuple[SimulatedArm, ...]
    effects: tuple[SimulatedEffect, ...]
    warnings: tuple[str, ...]
