"""The kinds of value that a spec holds."""

import unicodedata
from collections.abc import Iterable
from typing import Annotated, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from fedab_common import limits

Accountant = Literal["tight", "renyi"]
MechanismName = Literal["pbm", "discrete-gaussian", "skellam", "binomial", "laplace"]
Estimand = Literal["pate", "sate"]
IntervalKind = Literal["asymptotic", "finite-sample", "sequential"]
Alternative = Literal["two-sided", "greater", "less"]
Masks = Literal["peers", "both", "trustee"]
Reports = Literal["full", "compact"]
Combine = Literal["last", "first", "sum", "mean", "max", "min", "count"]
MetricKind = Literal["mean", "ratio", "cuped", "quantile", "threshold"]
Goal = Literal["higher", "lower"]


def _check_name(name: str) -> str:
    if not name.strip() or name != name.strip():
        raise ValueError("must not be empty, or start or end with a space")
    if not name.isprintable() and any(unicodedata.category(c) in ("Cc", "Cs") for c in name):
        raise ValueError("must not hold control characters")
    return name


def _check_bounds(bounds: tuple[float, float]) -> tuple[float, float]:
    low, high = bounds
    if not low < high:
        raise ValueError(f"the lower bound {low:g} must be below the upper bound {high:g}")
    if max(-low, high) > 1e50 or high - low < 1e-50:
        raise ValueError("must lie within ±1e50 and be at least 1e-50 apart; change the unit")
    return bounds


def _check_window(window: tuple[float, float]) -> tuple[float, float]:
    start, end = window
    if not start < end:
        raise ValueError(f"its start, {start:.15g}, must be before its end, {end:.15g}")
    return start + 0.0, end  # −0 and 0 are one window, and must give one key


def check_distinct(what: str, names: Iterable[str]) -> None:
    """Raises `ValueError` for the first name that appears twice. `what` says of what."""
    seen: set[str] = set()
    for name in names:
        if name in seen:
            raise ValueError(f"{what} {name!r} appears twice")
        seen.add(name)


Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Weight = Annotated[Number, Field(ge=1e-9, le=1e9)]
Name = Annotated[
    str, Field(strict=True, max_length=limits.MAX_NAME_LENGTH), AfterValidator(_check_name)
]
Bounds = Annotated[tuple[Number, Number], AfterValidator(_check_bounds)]
Seconds = Annotated[Number, Field(gt=0, le=limits.MAX_STEP_SECONDS)]
SinceEnrolment = Annotated[Number, Field(ge=0, le=limits.MAX_WINDOW_SECONDS)]
Window = Annotated[tuple[SinceEnrolment, SinceEnrolment], AfterValidator(_check_window)]
Devices = Annotated[int, Field(strict=True, ge=1, le=limits.MAX_DEVICES)]
Share = Annotated[Number, Field(ge=0.001, le=1000)]  # of the privacy budget


class Table(BaseModel):
    """The base of a spec's tables. They are immutable, and refuse unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True)
