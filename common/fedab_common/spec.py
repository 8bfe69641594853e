"""The experiment spec: one TOML file, parsed once into checked types."""

import difflib
import json
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    ValidationError,
    field_validator,
    model_validator,
)

from fedab_common import limits
from fedab_common.errors import InvalidInput

Accountant = Literal["tight", "renyi"]
MechanismName = Literal["pbm", "discrete-gaussian", "skellam", "binomial"]
Estimand = Literal["pate", "sate"]
IntervalKind = Literal["asymptotic", "finite-sample"]
Alternative = Literal["two-sided", "greater", "less"]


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


def _check_distinct(what: str, names: Iterable[str]) -> None:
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


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class Privacy(_Table):
    """The guarantee for the whole release, and how the noise is made and priced."""

    epsilon: Annotated[Number, Field(gt=0, le=10_000)]
    delta: Annotated[Number, Field(ge=1e-100, lt=1)]
    accountant: Accountant = "tight"
    mechanism: MechanismName = "pbm"
    mean_share: Annotated[Number, Field(gt=0, lt=1)] | None = None
    m: Annotated[int, Field(strict=True, ge=1, le=limits.MAX_TRIALS)] | None = None

    @field_validator("delta", mode="before")
    @classmethod
    def _delta_is_not_zero(cls, delta: object) -> object:
        if delta == 0:
            raise ValueError("must be above 0: summed noise cannot give pure ε-DP; 1e-6 is usual")
        return delta

    @model_validator(mode="after")
    def _share_needs_renyi(self) -> Self:
        if self.mean_share is not None and self.accountant != "renyi":
            raise ValueError('mean_share needs accountant = "renyi": the tight one splits nothing')
        return self

    @property
    def graph_risk(self) -> float:
        """The part of δ set aside for the chance of drawing a weak masking graph."""
        return min(2.0**-40, self.delta / 1024)

    @property
    def noise_delta(self) -> float:
        """The part of δ left for the noise, rounded down."""
        return (self.delta - self.graph_risk) * (1 - 2.0**-50)


class Aggregation(_Table):
    """What a collection must survive, and how long each of its four steps stays open."""

    max_dropout: Annotated[Number, Field(ge=0, lt=1)] = 0.2
    max_colluding: Annotated[Number, Field(ge=0, lt=1)] = 0.05
    step_seconds: tuple[Seconds, Seconds, Seconds, Seconds] = (600.0, 600.0, 600.0, 600.0)

    @field_validator("step_seconds", mode="before")
    @classmethod
    def _one_number_serves_all_steps(cls, seconds: object) -> object:
        return seconds if isinstance(seconds, list | tuple) else (seconds,) * 4

    @model_validator(mode="after")
    def _someone_is_left(self) -> Self:
        if self.max_dropout + self.max_colluding >= 1:
            raise ValueError("max_dropout + max_colluding must be below 1, or no device is left")
        return self


class Analysis(_Table):
    """How sums become intervals. Changing it after a collection costs no privacy."""

    confidence: Annotated[Number, Field(ge=0.5, le=1 - 1e-12)] = 0.95
    estimand: Estimand = "pate"
    interval: IntervalKind = "asymptotic"
    alternative: Alternative = "two-sided"

    @field_validator("confidence", mode="before")
    @classmethod
    def _is_no_percentage(cls, confidence: object) -> object:
        if isinstance(confidence, int | float) and confidence >= 1:
            raise ValueError("must be a fraction below 1, such as 0.95")
        return confidence

    def changed(self, **changes: object) -> "Analysis":
        """A copy with the given settings; None leaves one as it is."""
        given = {key: value for key, value in changes.items() if value is not None}
        try:
            return Analysis.model_validate(self.model_dump() | given)
        except ValidationError as error:
            raise InvalidInput(_explain(error)) from None


class Variable(_Table):
    """One bounded number that a device holds."""

    column: Name
    bounds: Bounds
    missing: Number | None = None

    @model_validator(mode="after")
    def _missing_is_in_bounds(self) -> Self:
        _check_missing(self.missing, self.bounds)
        return self


def _check_missing(missing: float | None, bounds: tuple[float, float]) -> None:
    if missing is not None and not bounds[0] <= missing <= bounds[1]:
        raise ValueError(f"missing = {missing:g} lies outside the bounds")


class Metric(_Table):
    """A mean; with a denominator, a ratio of means; with a covariate, a CUPED-adjusted mean."""

    name: Name
    bounds: Bounds
    missing: Number | None = None
    column: Name | None = None
    weight: Annotated[Number, Field(ge=0.001, le=1000)] = 1.0
    denominator: Variable | None = None
    covariate: Variable | None = None

    @model_validator(mode="after")
    def _is_of_one_kind(self) -> Self:
        _check_missing(self.missing, self.bounds)
        if self.denominator and self.covariate:
            raise ValueError("a metric takes a denominator or a covariate, not both")
        if self.denominator and self.denominator.bounds[0] < 0:
            raise ValueError("a denominator's bounds must not go below 0")
        return self

    @property
    def kind(self) -> Literal["mean", "ratio", "cuped"]:
        return "ratio" if self.denominator else "cuped" if self.covariate else "mean"

    @property
    def variables(self) -> tuple[Variable, ...]:
        """The outcome, then the denominator or covariate if there is one."""
        outcome = Variable(
            column=self.column or self.name, bounds=self.bounds, missing=self.missing
        )
        second = self.denominator or self.covariate
        return (outcome, second) if second else (outcome,)


class Spec(_Table):
    """An experiment. The first arm is the control."""

    name: Name
    arms: Annotated[tuple[Name, ...], Field(min_length=2, max_length=limits.MAX_ARMS)]
    weights: tuple[Weight, ...] | None = None
    assignment: Literal["server", "device"] = "server"
    privacy: Privacy
    aggregation: Aggregation = Aggregation()
    analysis: Analysis = Analysis()
    metrics: Annotated[tuple[Metric, ...], Field(min_length=1, max_length=limits.MAX_METRICS)]

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        _check_distinct("arm", self.arms)
        _check_distinct("metric", (metric.name for metric in self.metrics))
        if self.weights is not None and len(self.weights) != len(self.arms):
            raise ValueError(f"{len(self.arms)} arms need as many weights, not {len(self.weights)}")
        return self

    @property
    def split(self) -> tuple[float, ...]:
        """Each arm's intended fraction of the devices."""
        weights = self.weights or (1.0,) * len(self.arms)
        return tuple(weight / sum(weights) for weight in weights)

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the values that a device records, each once."""
        return tuple(dict.fromkeys(v.column for metric in self.metrics for v in metric.variables))

    def to_json(self) -> str:
        """The text that is stored, sent and hashed.

        Keys that the author left out stay out, except those that set the guarantee: their
        defaults are written down, so that a stored experiment never changes its meaning.
        """
        table = self.model_dump(mode="json", exclude_defaults=True)
        table["privacy"] = self.privacy.model_dump(mode="json", exclude_none=True)
        table["aggregation"] = self.aggregation.model_dump(mode="json")
        return json.dumps(table, sort_keys=True, separators=(",", ":"))

    @classmethod
    def parse(cls, source: str | Mapping[str, Any]) -> Self:
        """A spec from its JSON text, or from a mapping with the TOML file's keys."""
        try:
            if isinstance(source, str):
                return cls.model_validate_json(source)
            return cls.model_validate(source)
        except ValidationError as error:
            raise InvalidInput(f"The spec is not valid. {_explain(error)}") from None


_TABLES: dict[str, type[BaseModel]] = {
    "privacy": Privacy,
    "aggregation": Aggregation,
    "analysis": Analysis,
    "metrics": Metric,
    "denominator": Variable,
    "covariate": Variable,
}


def _explain(error: ValidationError) -> str:
    details = error.errors()
    problems = []
    for detail in details:
        location = detail["loc"]
        # pydantic also calls a list too short when its entries were refused.
        if detail["type"] == "too_short" and any(
            other["loc"][:-1][: len(location)] == location for other in details
        ):
            continue
        where = "".join(f"[{p + 1}]" if isinstance(p, int) else f".{p}" for p in location)[1:]
        if detail["type"] == "extra_forbidden":
            problem = _unknown_key([part for part in location if isinstance(part, str)])
        elif detail["type"] == "missing":
            problem = "is required"
        elif detail["type"] == "value_error":
            problem = detail["msg"].removeprefix("Value error, ")
        else:
            expected = detail["msg"].replace("Input should", "must").replace("Tuple", "the list")
            problem = f"{expected.replace('tuple', 'list')} (found {detail['input']!r:.60})"
        problems.append(f"{where}: {problem}." if where else f"{problem}.")
    return " ".join(problems[:8])


def _unknown_key(path: list[str]) -> str:
    known = list((_TABLES[path[-2]] if len(path) > 1 else Spec).model_fields)
    if close := difflib.get_close_matches(path[-1].lower(), known, n=1):
        return f"unknown key; the nearest known one is {close[0]!r}"
    return f"unknown key; the keys here are {', '.join(known)}"
