"""What `simulate` returns. Field names are those of `fedab simulate --json`."""

from fedab_common.record import Record
from fedab_common.result import Guarantee
from fedab_common.spec import Analysis, MetricKind


class Performance(Record):
    """How one method's intervals did. A figure is None if every interval was withheld."""

    coverage: float | None  # of the repeats with an interval, those in which every look covered
    mean_width: float | None  # at the last look, as are the estimate, `power` and `withheld`
    mean_estimate: float | None
    power: float  # the fraction of repeats whose interval left out 0
    power_any_look: float
    withheld: float  # the fraction of repeats with no interval


class Baselines(Record):
    """How three other methods did on the same devices."""

    non_private: Performance
    central: Performance  # a trusted server that adds Gaussian noise
    local: Performance  # every device protects itself, with one randomised bit


class SimulatedLift(Performance):
    """How the lift's intervals did, and its true value."""

    truth: float


class SimulatedGuardrail(Record):
    """The fractions of repeats in which some look called it held, and broken."""

    tolerated: float
    held: float
    broken: float
    relative: float | None = None  # for a relative guardrail, its share of the control's level


class SimulatedEffect(Performance):
    """One arm against the control, on one metric, as fedab would estimate it."""

    metric: str
    arm: str
    kind: MetricKind
    bounds: tuple[float, float]
    truth: float
    warned: float  # the fraction of repeats that warn of the normal approximation
    lift: SimulatedLift | None  # None if the control's true mean is 0
    baselines: Baselines
    guardrail: SimulatedGuardrail | None


class SimulatedSegment(Performance):
    """One arm against the control, on one metric, among the devices of one segment."""

    segment: str
    value: str
    metric: str
    arm: str
    truth: float | None  # None if an arm has nobody in it


class SimulatedSegmentTest(Record):
    """How often an effect was found to differ between a segment's values."""

    segment: str
    metric: str
    arm: str
    power: float  # the fraction of repeats in which some look found that the effects differ


class SimulatedVerdict(Record):
    """The fractions of repeats that end in each verdict. The rest are not yet known."""

    arm: str
    ship: float
    do_not_ship: float


class SimulatedArm(Record):
    """One arm's size in every repeat."""

    name: str
    devices: int
    reported: int  # those counted


class Simulation(Record):
    """How an experiment's intervals behave over many repeats."""

    experiment: str
    privacy: Guarantee
    analysis: Analysis
    repeats: int
    seed: int
    waves: int
    planned: int  # the devices over which the looks spend their risk; 0 without waves
    arms: tuple[SimulatedArm, ...]
    verdicts: tuple[SimulatedVerdict, ...]  # none unless a metric has a goal
    effects: tuple[SimulatedEffect, ...]
    segments: tuple[SimulatedSegment, ...]
    segment_tests: tuple[SimulatedSegmentTest, ...]
    warnings: tuple[str, ...]
