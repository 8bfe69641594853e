"""What an experiment measures, and how it splits its devices."""

import textwrap
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationError, field_validator, model_validator

from fedab_common import limits
from fedab_common.spec.fields import (
    Bounds,
    Combine,
    Goal,
    Name,
    Number,
    Share,
    Table,
    Window,
    check_distinct,
)
from fedab_common.spec.kinds import KINDS, Kind
from fedab_common.spec.variables import Indicator, Variable, WindowedOutcome, check_missing

OTHER = "other"  # the segment of any value that the spec does not list, and of none


class Metric(Table):
    """A mean; or a share above a threshold, a ratio of means, a CUPED mean or a quantile."""

    name: Name
    bounds: Bounds
    missing: Number | Literal["skip"] | None = None
    column: Name | None = None
    weight: Share = 1.0
    denominator: Variable | None = None
    covariate: Variable | None = None
    combine: Combine = "last"
    window_seconds: Window | None = None
    quantile: Annotated[Number, Field(gt=0, lt=1)] | None = None
    buckets: (
        Annotated[tuple[Number, ...], Field(min_length=1, max_length=limits.MAX_BUCKET_EDGES)]
        | None
    ) = None
    above: Number | None = None
    goal: Goal | None = None
    guardrail: Annotated[Number, Field(gt=0)] | None = None
    relative_guardrail: Annotated[Number, Field(gt=0)] | None = None  # only the server reads it

    @model_validator(mode="before")
    @classmethod
    def _a_share_has_its_own_bounds(cls, table: Any) -> Any:
        if isinstance(table, Mapping) and table.get("above") is not None:
            return {**table, "bounds": (0, 1)}
        return table

    @field_validator("missing", mode="wrap")
    @classmethod
    def _is_a_number_or_skip(cls, missing: object, check: Callable[[object], object]) -> object:
        try:
            return check(missing)
        except ValidationError:
            raise ValueError(f'must be a finite number or "skip" (found {missing!r:.60})') from None

    @field_validator("window_seconds", mode="before")
    @classmethod
    def _is_a_pair(cls, window: object) -> object:
        if window is not None and not (isinstance(window, list | tuple) and len(window) == 2):
            raise ValueError(
                "must be [from, to], in seconds since enrolment, such as [86400, 172800] for day 1 "
                f"(found {window!r:.60})"
            )
        return window

    @field_validator("denominator", "covariate")
    @classmethod
    def _has_no_window_of_its_own(cls, variable: Variable | None) -> Variable | None:
        if variable and variable.window_seconds:
            raise ValueError(
                "takes no window_seconds. A denominator shares the metric's window, and a "
                "covariate is from before the experiment"
            )
        return variable

    @model_validator(mode="after")
    def _is_of_one_kind(self) -> Self:
        if self.above is None:
            check_missing(self.missing, self.bounds)
        elif self.quantile or self.denominator or self.covariate:
            raise ValueError("a metric with above takes no quantile, denominator or covariate")
        elif self.missing == 1 <= self.above:
            raise ValueError(
                f"missing = 1 is a value of the column, and is not above {self.above:g}. Give a "
                "higher value to count such a device as above, or 0 to count it as not"
            )
        if self.denominator and self.covariate:
            raise ValueError("a metric takes a denominator or a covariate, not both")
        if self.denominator and self.denominator.bounds[0] < 0:
            raise ValueError("a denominator's bounds must not go below 0")
        if (self.quantile or self.skips) and (self.denominator or self.covariate):
            key = "quantile" if self.quantile else 'missing = "skip"'
            raise ValueError(f"a metric with {key} takes no denominator or covariate")
        return self

    @model_validator(mode="after")
    def _guardrail_has_a_meaning(self) -> Self:
        if self.has_guardrail and not self.goal:
            raise ValueError('a guardrail needs goal = "higher" or "lower", to say what is harm')
        if not (share := self.relative_guardrail):
            return self
        if self.guardrail:
            raise ValueError("a metric takes guardrail or relative_guardrail, not both")
        if share >= 1:
            raise ValueError(
                f"relative_guardrail is a share below 1: for {share:g}%, write {share / 100:g}"
            )
        if self.bounds[0] < 0:
            raise ValueError(
                "relative_guardrail needs bounds that do not go below 0, since a share of a level "
                "near 0 means nothing. Give guardrail, in the metric's own unit"
            )
        return self

    @model_validator(mode="after")
    def _buckets_fit(self) -> Self:
        if not self.buckets:
            return self
        if not self.quantile:
            raise ValueError("buckets need a quantile")
        if any(left >= right for left, right in pairwise(self.buckets)):
            raise ValueError("the edges in buckets must rise")
        low, high = self.bounds
        if not low <= self.buckets[0] <= self.buckets[-1] <= high:
            raise ValueError(
                f"the edges in buckets must lie within the bounds, {low:g} to {high:g}"
            )
        return self

    @property
    def has_guardrail(self) -> bool:
        """Whether some harm is tolerated, in the metric's unit or as a share of the control."""
        return bool(self.guardrail or self.relative_guardrail)

    def guardrail_effect(self, control: float) -> float:
        """The effect that is just tolerated at this level of the control; 0 with no guardrail."""
        harm = self.guardrail or (self.relative_guardrail or 0.0) * control
        return harm if self.goal == "lower" else -harm

    @property
    def guardrail_can_break(self) -> bool:
        """False if the harm that is tolerated is all that the bounds allow, or more."""
        low, high = self.kind.extremes(self)
        return not self.guardrail or self.guardrail < high - low

    @property
    def combines_unalike(self) -> bool:
        """Whether the denominator keeps the last value by default, and the numerator does not."""
        if self.denominator is None or "combine" in self.denominator.model_fields_set:
            return False
        return self.combine != "last"

    @property
    def skips(self) -> bool:
        """Whether a device without a value is left out of this metric alone, in private."""
        return self.missing == "skip"

    @property
    def kind(self) -> Kind:
        """The kind of metric, which follows from the keys that are set."""
        keys = {
            "threshold": self.above,
            "quantile": self.quantile,
            "ratio": self.denominator,
            "cuped": self.covariate,
        }
        return KINDS[next((name for name, key in keys.items() if key is not None), "mean")]

    def without_covariate(self) -> Self:
        """A copy of the metric with no CUPED adjustment."""
        return self.model_copy(update={"covariate": None})

    @property
    def variables(self) -> tuple[Variable, ...]:
        """The outcome, then the denominator or covariate if there is one."""
        keys: dict[str, Any] = {
            "column": self.column or self.name,
            "bounds": self.bounds,
            "missing": None if self.skips else self.missing,
            "combine": self.combine,
            "window_seconds": self.window_seconds,
        }
        if self.above is not None:
            return (Indicator(**keys, above=self.above, metric=self.name),)
        outcome = (
            WindowedOutcome(**keys, metric=self.name) if self.window_seconds else Variable(**keys)
        )
        if self.denominator:
            shared = {"window_seconds": self.window_seconds}
            return outcome, self.denominator.model_copy(update=shared)
        return (outcome, self.covariate) if self.covariate else (outcome,)


class Segment(Table):
    """A way to split the devices, by a value that never leaves them. `name` is its column."""

    name: Name
    values: Annotated[tuple[Name, ...], Field(min_length=1, max_length=limits.MAX_SEGMENT_VALUES)]
    weight: Share = 1.0
    combine: Literal["last", "first"] = "last"

    @model_validator(mode="after")
    def _values_are_distinct(self) -> Self:
        check_distinct("value", self.values)
        if OTHER in self.values:
            raise ValueError(f"{OTHER!r} is always there, for all that is not listed: leave it out")
        return self

    @property
    def labels(self) -> tuple[str, ...]:
        """The listed values, followed by "other"."""
        return (*self.values, OTHER)

    def index(self, value: str | None) -> int:
        """The place of a value in `labels`, which is what a device keeps of it."""
        return self.values.index(value) if value in self.values else len(self.values)


class Columns:
    """The columns that an app can record, in tables whose lookup is as fast for any spec."""

    def __init__(self, metrics: Sequence[Metric], segments: Sequence[Segment]) -> None:
        # By column: the keys of the combined values that it feeds, and how.
        self.numbers: dict[str, dict[str, Combine]] = {}
        # All windows on a column that combine alike share one key there, so that a record's work
        # does not grow with their number. By that key: how, and each variable's key and window.
        self.windows: dict[str, tuple[Combine, dict[str, tuple[float, float]]]] = {}
        for variable in (v for metric in metrics for v in metric.variables):
            key, how = variable.key, variable.combine
            if variable.window_seconds:
                key = f"{variable.column}\t{how}\t"
                self.windows.setdefault(key, (how, {}))[1][variable.key] = variable.window_seconds
            self.numbers.setdefault(variable.column, {})[key] = how
        # Where any window starts or ends, in order.
        self.edges = sorted({edge for metric in metrics for edge in metric.window_seconds or ()})
        # By segment: how it combines, and each listed text's place.
        self.segments: dict[str, tuple[Combine, dict[str | None, int]]] = {
            s.name: (s.combine, {text: s.index(text) for text in s.values}) for s in segments
        }
        names = ", ".join(map(repr, (*self.numbers, *self.segments)))
        self.names = textwrap.shorten(names, 300, placeholder=" and more")  # for messages
