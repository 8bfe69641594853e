"""What the estimator returns. Field names are those of `--json` and of `result.proto`."""

from typing import Literal

from pydantic import BaseModel, ConfigDict

from fedab_common.spec import Analysis


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Guarantee(_Record):
    """The (ε, δ) of the whole release, and the assumptions under which it holds."""

    epsilon: float
    delta: float
    accountant: str
    mechanism: str
    max_dropout: float
    max_colluding: float


class ArmCounts(_Record):
    """How many of an arm's devices reached each step."""

    name: str
    enrolled: int
    advertised: int
    shared: int
    reported: int
    revealed: int
    min_honest: int


class Lift(_Record):
    """The effect as a fraction of the control's mean: 0.05 is +5%."""

    estimate: float
    lower: float
    upper: float


class Range(_Record):
    lower: float
    upper: float


class Effect(_Record):
    """One arm against the control, on one metric, in the metric's own unit."""

    metric: str
    arm: str
    kind: Literal["mean", "ratio", "cuped"]
    control_mean: float
    arm_mean: float
    estimate: float
    lower: float
    upper: float
    p_value: float
    p_value_holm: float  # adjusted over all effects of the result
    sampling_error: float  # the standard error without privacy noise
    privacy_error: float  # the standard error of the privacy noise alone
    lift: Lift | None = None
    lift_withheld: str | None = None  # why `lift` is absent
    attrition_bounds: Range | None = None  # the effect among all enrolled, at worst and at best


class Result(_Record):
    experiment: str
    privacy: Guarantee
    analysis: Analysis
    arms: tuple[ArmCounts, ...]  # the first is the control
    effects: tuple[Effect, ...]
    warnings: tuple[str, ...]
    scope: str  # what the effects are effects on, and among whom
