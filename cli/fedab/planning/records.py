"""What `plan` returns. Field names are those of `fedab plan --json`."""

from pydantic import BaseModel, ConfigDict

from fedab_common.plan import Term
from fedab_common.result import Guarantee
from fedab_common.spec import Analysis, MetricKind


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class PlannedChannel(_Record):
    metric: str
    moment: int
    term: Term
    m: int
    theta: float
    noise: float  # an additive mechanism's parameter for one device; 0 for PBM


class PlannedArm(_Record):
    name: str
    devices: int
    min_survivors: int
    min_honest: int
    neighbours: int
    threshold: int
    modulus: int
    accountant: str
    channels: tuple[PlannedChannel, ...]


class Precision(_Record):
    """What to expect of one comparison, with privacy noise or without."""

    margin: float | None  # from the estimate to the interval's end; None if there is no interval
    detectable: float | None  # the least effect found with the wanted power; None if none is
    power: float | None  # for the given effect
    devices_needed: tuple[int, ...] | None  # in each arm, for the given effect and wanted power


class Outlook(_Record):
    """One arm against the control, on one metric, in the metric's own unit."""

    metric: str
    arm: str
    kind: MetricKind
    effect: float | None
    sampling_error: float
    privacy_error: float
    private: Precision
    non_private: Precision


class Assumed(_Record):
    """The control's outcome, as the outlook takes it to be."""

    metric: str
    mean: float
    sd: float
    correlation: float | None  # with the denominator or covariate
    cuped_pays_from: tuple[int, ...] | None  # arm sizes; None without a covariate, or if never


class Sizing(_Record):
    """An experiment's parameters and expected precision at given arm sizes."""

    experiment: str
    privacy: Guarantee
    analysis: Analysis
    arms: tuple[PlannedArm, ...]
    power: float
    dropout: float
    assumptions: tuple[Assumed, ...]
    effects: tuple[Outlook, ...]
    warnings: tuple[str, ...]
