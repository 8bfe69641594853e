"""The numbers that a device holds, and what it reports for each."""

import math
from typing import Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from fedab_common.spec.fields import Bounds, Combine, Name, Number, Table, Window


class Variable(Table):
    """One bounded number that a device holds."""

    column: Name
    bounds: Bounds
    missing: Number | None = None
    combine: Combine = "last"
    # It takes values from the first number of seconds after enrolment, up to but not at the
    # second. `Metric.variables` fills this in: a spec gives it on the metric alone.
    window_seconds: Window | None = Field(default=None, exclude=True)

    @model_validator(mode="after")
    def _missing_is_in_bounds(self) -> Self:
        check_missing(self.missing, self.limits)
        return self

    @property
    def limits(self) -> tuple[float, float]:
        """The range to which a recorded value is clipped."""
        return self.bounds

    @property
    def label(self) -> str:
        """The name under which a planner gives its mean."""
        return self.column

    @property
    def series(self) -> str:
        """Names the values that it combines: its column, and its window if it has one."""
        return "\t".join((self.column, *map(repr, self.window_seconds or ())))

    @property
    def key(self) -> str:
        """The variable's name among a person's combined values. No column's name holds a tab."""
        if self.window_seconds:
            start, end = self.window_seconds
            return f"{self.column}\t{self.combine}\t{start!r}\t{end!r}"
        return self.column if self.combine == "last" else f"{self.column}\t{self.combine}"

    def reported(self, value: float) -> float:
        """Fills a value in by the `missing` rule, and clips it. With no rule, NaN stays NaN."""
        if math.isnan(value):
            return math.nan if self.missing is None else self.missing
        low, high = self.bounds
        return min(max(value, low), high)

    def reported_by_all(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        """Applies `reported` to an array of many devices' values."""
        return np.clip(self._filled(values), *self.bounds)

    def _filled(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        return values if self.missing is None else np.where(np.isnan(values), self.missing, values)


class WindowedOutcome(Variable):
    """The outcome of a metric with a window. Its column may have another mean in each window."""

    metric: Name

    @property
    def label(self) -> str:
        """The metric's name, under which a planner gives the mean within its window."""
        return self.metric


class Indicator(Variable):
    """1 if the value is above a threshold, and otherwise 0. `missing` is in the column's unit."""

    above: Number
    metric: Name

    @property
    def limits(self) -> tuple[float, float]:
        """The whole line: a value is compared with the threshold unclipped."""
        return -math.inf, math.inf

    @property
    def label(self) -> str:
        """The metric's name, under which a planner gives the share above the threshold."""
        return self.metric

    def reported(self, value: float) -> float:
        """Returns 1 or 0, after the `missing` rule. With no rule, NaN stays NaN."""
        return float(self.reported_by_all(np.array(value)))

    def reported_by_all(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        """Applies `reported` to an array of many devices' values."""
        values = self._filled(values)
        return np.where(np.isnan(values), np.nan, values > self.above)


def check_missing(missing: float | str | None, bounds: tuple[float, float]) -> None:
    """Raises `ValueError` if `missing` is a number outside the bounds."""
    if isinstance(missing, float) and not bounds[0] <= missing <= bounds[1]:
        raise ValueError(f"missing = {missing:g} lies outside the bounds")
