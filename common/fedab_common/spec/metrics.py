"""What an experiment measures, and how it splits its devices."""

from collections.abc import Callable
from typing import Annotated, Literal, Self

from pydantic import (
    Field,
    ValidationError,
    field_validator,
    model_validator,
)

from fedab_common import limits
from fedab_common.spec.fields import (
    Bounds,
    Combine,
    Goal,
    Name,
    Number,
    Share,
    Table,
    check_distinct,
)
from fedab_common.spec.kinds import KINDS, Kind
from fedab_common.spec.variables import Variable, check_missing

OTHER = "other"  # the segment of any value that the spec does not list, and of none


class Metric(Table):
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
        check_missing(self.missing, self.bounds)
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
    def kind(self) -> Kind:
        keys = {"quantile": self.quantile, "ratio": self.denominator, "cuped": self.covariate}
        return KINDS[next((name for name, key in keys.items() if key is not None), "mean")]

    def without_covariate(self) -> Self:
        return self.model_copy(update={"covariate": None})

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


class Segment(Table):
    """A way to split the devices, by a value that never leaves them. `name` is its column."""

    name: Name
    values: Annotated[tuple[Name, ...], Field(min_length=1, max_length=limits.MAX_SEGMENT_VALUES)]
    weight: Share = 1.0

    @model_validator(mode="after")
    def _values_are_distinct(self) -> Self:
        check_distinct("value", self.values)
        if OTHER in self.values:
            raise ValueError(f"{OTHER!r} is always there, for all that is not listed: leave it out")
        return self

    @property
    def labels(self) -> tuple[str, ...]:
        return (*self.values, OTHER)

    def index(self, value: str | None) -> int:
        """The place in `labels`. It stands under `name` among a person's combined values."""
        return self.values.index(value) if value in self.values else len(self.values)
