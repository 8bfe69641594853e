"""The experiment spec: one TOML file, parsed once into checked types."""

import json
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping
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
from fedab_common.specerrors import explain

Accountant = Literal["tight", "renyi"]
MechanismName = Literal["pbm", "discrete-gaussian", "skellam", "binomial"]
Estimand = Literal["pate", "sate"]
IntervalKind = Literal["asymptotic", "finite-sample", "sequential"]
Alternative = Literal["two-sided", "greater", "less"]
Masks = Literal["peers", "both", "trustee"]
Combine = Literal["last", "sum", "mean", "max", "min", "count"]
MetricKind = Literal["mean", "ratio", "cuped", "quantile"]
Goal = Literal["higher", "lower"]

OTHER = "other"  # the segment of any value that the spec does not list, and of none
_MIN_DEVICES_IN_A_WAVE = 20  # leaves the ten honest devices that a default policy asks for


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
Devices = Annotated[int, Field(strict=True, ge=1, le=limits.MAX_DEVICES)]
Share = Annotated[Number, Field(ge=0.001, le=1000)]  # of the privacy budget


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
    """Whom a device masks with, what a wave must survive, and how long its steps stay open."""

    max_dropout: Annotated[Number, Field(ge=0, lt=1)] = 0.2
    max_colluding: Annotated[Number, Field(ge=0, lt=1)] = 0.05
    step_seconds: tuple[Seconds, Seconds, Seconds, Seconds] = (600.0, 600.0, 600.0, 600.0)
    min_devices: Devices | None = None  # read it as `Spec.min_devices`
    masks: Masks = "peers"
    trustee: Annotated[str, Field(strict=True)] | None = None  # its public key, in hexadecimal

    @field_validator("trustee")
    @classmethod
    def _is_a_key(cls, key: str | None) -> str | None:
        if key is not None and not re.fullmatch("[0-9a-fA-F]{64}", key):
            raise ValueError("must be the trustee's public key: 64 hexadecimal digits")
        return key and key.lower()

    @field_validator("step_seconds", mode="before")
    @classmethod
    def _one_number_serves_all_steps(cls, seconds: object) -> object:
        return seconds if isinstance(seconds, list | tuple) else (seconds,) * 4

    @model_validator(mode="after")
    def _someone_is_left(self) -> Self:
        if self.max_dropout + self.max_colluding >= 1:
            raise ValueError("max_dropout + max_colluding must be below 1, or no device is left")
        if self.trustee and self.masks == "peers":
            raise ValueError('a trustee needs masks = "trustee" or "both"')
        return self


class Waves(_Table):
    """Enrolment stays open, and the devices that are ready are collected from time to time."""

    devices: Devices  # the planned total, over which a sequential interval spends its risk
    window_seconds: Annotated[Number, Field(ge=0, le=limits.MAX_STEP_SECONDS)] = 0.0
    every_seconds: Seconds = 86_400.0


class Analysis(_Table):
    """How sums become intervals. Changing it after a release costs no privacy."""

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
            raise InvalidInput(explain(error, _TABLES)) from None


class Variable(_Table):
    """One bounded number that a device holds."""

    column: Name
    bounds: Bounds
    missing: Number | None = None
    combine: Combine = "last"

    @model_validator(mode="after")
    def _missing_is_in_bounds(self) -> Self:
        _check_missing(self.missing, self.bounds)
        return self

    @property
    def key(self) -> str:
        """Its name among a person's combined values. No column's name holds a tab."""
        return self.column if self.combine == "last" else f"{self.column}\t{self.combine}"


def _check_missing(missing: float | str | None, bounds: tuple[float, float]) -> None:
    if isinstance(missing, float) and not bounds[0] <= missing <= bounds[1]:
        raise ValueError(f"missing = {missing:g} lies outside the bounds")


class Metric(_Table):
    """A mean; or a ratio of means, a CUPED-adjusted mean or a quantile."""

    name: Name
    bounds: Bounds
    missing: Number | Literal["skip"] | None = None
    column: Name | None = None
    weight: Share = 1.0
    denominator: Variable | None = None
    covariate: Variable | None = None
    combine: Combine = "last"
    quantile: Annotated[Number, Field(gt=0, lt=1)] | None = None
    goal: Goal | None = None
    guardrail: Annotated[Number, Field(gt=0)] | None = None

    @field_validator("missing", mode="wrap")
    @classmethod
    def _is_a_number_or_skip(cls, missing: object, check: Callable[[object], object]) -> object:
        try:
            return check(missing)
        except ValidationError:
            raise ValueError(f'must be a finite number or "skip" (found {missing!r:.60})') from None

    @model_validator(mode="after")
    def _is_of_one_kind(self) -> Self:
        _check_missing(self.missing, self.bounds)
        if self.denominator and self.covariate:
            raise ValueError("a metric takes a denominator or a covariate, not both")
        if self.denominator and self.denominator.bounds[0] < 0:
            raise ValueError("a denominator's bounds must not go below 0")
        if (self.quantile or self.skips) and (self.denominator or self.covariate):
            key = "quantile" if self.quantile else 'missing = "skip"'
            raise ValueError(f"a metric with {key} takes no denominator or covariate")
        if self.guardrail and not self.goal:
            raise ValueError('a guardrail needs goal = "higher" or "lower", to say what is harm')
        return self

    @property
    def skips(self) -> bool:
        """Whether a device without a value is left out of this metric alone, in private."""
        return self.missing == "skip"

    @property
    def kind(self) -> MetricKind:
        if self.quantile:
            return "quantile"
        return "ratio" if self.denominator else "cuped" if self.covariate else "mean"

    @property
    def variables(self) -> tuple[Variable, ...]:
        """The outcome, then the denominator or covariate if there is one."""
        outcome = Variable(
            column=self.column or self.name,
            bounds=self.bounds,
            missing=None if self.missing == "skip" else self.missing,
            combine=self.combine,
        )
        second = self.denominator or self.covariate
        return (outcome, second) if second else (outcome,)


class Segment(_Table):
    """A way to split the devices, by a value that never leaves them. `name` is its column."""

    name: Name
    values: Annotated[tuple[Name, ...], Field(min_length=1, max_length=limits.MAX_SEGMENT_VALUES)]
    weight: Share = 1.0

    @model_validator(mode="after")
    def _values_are_distinct(self) -> Self:
        _check_distinct("value", self.values)
        if OTHER in self.values:
            raise ValueError(f"{OTHER!r} is always there, for all that is not listed: leave it out")
        return self

    @property
    def labels(self) -> tuple[str, ...]:
        return (*self.values, OTHER)

    def index(self, value: str | None) -> int:
        """The place in `labels`. It stands under `name` among a person's combined values."""
        return self.values.index(value) if value in self.values else len(self.values)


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
    waves: Waves | None = None
    segments: Annotated[tuple[Segment, ...], Field(max_length=limits.MAX_SEGMENTS)] = ()

    @model_validator(mode="before")
    @classmethod
    def _waves_are_watched(cls, table: Any) -> Any:
        """With waves, the default interval is the one that is valid at every look."""
        if isinstance(table, Mapping) and table.get("waves") is not None:
            analysis = table.get("analysis", {})
            if isinstance(analysis, Mapping):
                return {**table, "analysis": {"interval": "sequential", **analysis}}
        return table

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        _check_distinct("arm", self.arms)
        _check_distinct("metric", (metric.name for metric in self.metrics))
        if self.weights is not None and len(self.weights) != len(self.arms):
            raise ValueError(f"{len(self.arms)} arms need as many weights, not {len(self.weights)}")
        _check_distinct("segment", (segment.name for segment in self.segments))
        if shared := {segment.name for segment in self.segments}.intersection(self.columns):
            raise ValueError(f"{min(shared)!r} is both a segment and a metric's column")
        if self.segments and not any(m.kind in ("mean", "cuped") for m in self.metrics):
            raise ValueError("segments split means, and no metric here is one")
        needs_tight = self.segments or any(m.quantile or m.skips for m in self.metrics)
        if needs_tight and self.privacy.accountant == "renyi":
            raise ValueError(
                'segments, quantiles and missing = "skip" need the default accountant: '
                "leave privacy.accountant out"
            )
        if self.waves and self.without_missing:
            raise ValueError(f"with [waves], {_needs_missing(self.without_missing)}")
        if self.aggregation.masks != "peers":
            for key in ("accountant", "mechanism", "m"):
                if getattr(self.privacy, key) != Privacy.model_fields[key].default:
                    raise ValueError(
                        f'masks = "{self.aggregation.masks}" chooses the noise itself: '
                        f"leave privacy.{key} out"
                    )
        return self

    def check_deployable(self) -> None:
        """What servers and devices need of a spec, beyond what planning does."""
        masks = self.aggregation.masks
        if masks != "peers" and not self.aggregation.trustee:
            raise InvalidInput(
                f'masks = "{masks}" needs the trustee\'s public key. Ask its operator, and set '
                "trustee under [aggregation]."
            )
        if masks != "peers" and self.without_missing:
            raise InvalidInput(f'With masks = "{masks}", {_needs_missing(self.without_missing)}.')

    @property
    def without_missing(self) -> tuple[str, ...]:
        """The columns whose lack keeps a device out of every metric."""
        variables = (v for metric in self.metrics if not metric.skips for v in metric.variables)
        return tuple(dict.fromkeys(v.column for v in variables if v.missing is None))

    @property
    def min_devices(self) -> int:
        """The floor on each arm's roster."""
        among_peers = self.waves and self.aggregation.masks != "trustee"
        return self.aggregation.min_devices or (_MIN_DEVICES_IN_A_WAVE if among_peers else 0)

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
        Released devices refuse keys that they do not know, so newer ones appear only when used.
        """
        table = self.model_dump(mode="json", exclude_defaults=True)
        table["privacy"] = self.privacy.model_dump(mode="json", exclude_none=True)
        table["aggregation"] = table.get("aggregation", {}) | self.aggregation.model_dump(
            mode="json", include={"max_dropout", "max_colluding", "step_seconds"}
        )
        if self.min_devices:
            table["aggregation"]["min_devices"] = self.min_devices
        if self.waves:
            table["waves"] = self.waves.model_dump(mode="json")
            table["analysis"] = table.get("analysis", {}) | {"interval": self.analysis.interval}
        return json.dumps(table, sort_keys=True, separators=(",", ":"))

    @classmethod
    def parse(cls, source: str | Mapping[str, Any]) -> Self:
        """A spec from its JSON text, or from a mapping with the TOML file's keys."""
        try:
            if isinstance(source, str):
                return cls.model_validate_json(source)
            return cls.model_validate(source)
        except ValidationError as error:
            raise InvalidInput(f"The spec is not valid. {explain(error, _TABLES)}") from None


def _needs_missing(columns: Iterable[str]) -> str:
    return (
        "every column needs a `missing` rule, or taking part would tell who has an outcome: "
        f"give one to {', '.join(map(repr, columns))}, such as missing = 0"
    )


_TABLES: dict[str, type[BaseModel]] = {
    "": Spec,
    "privacy": Privacy,
    "aggregation": Aggregation,
    "analysis": Analysis,
    "waves": Waves,
    "segments": Segment,
    "metrics": Metric,
    "denominator": Variable,
    "covariate": Variable,
}
