"""The numbers that a device holds, and what it reports for each."""

import math
from typing import Self

import numpy as np
from numpy.typing import NDArray
from pydantic import model_validator

from fedab_common.spec.fields import Bounds, Combine, Name, Number, Table


class Variable(Table):
    """One bounded number that a device holds."""

    column: Name
    bounds: Bounds
    missing: Number | None = None
    combine: Combine = "last"

    @model_validator(mode="after")
    def _missing_is_in_bounds(self) -> Self:
        check_missing(self.missing, self.bounds)
        return self

    @property
    def key(self) -> str:
        """Its name among a person's combined values. No column's name holds a tab."""
        return self.column if self.combine == "last" else f"{self.column}\t{self.combine}"

    def reported(self, value: float) -> float:
        """Filled in by the `missing` rule, and clipped. Without a rule, NaN stays NaN."""
        if math.isnan(value):
            return math.nan if self.missing is None else self.missing
        low, high = self.bounds
        return min(max(value, low), high)

    def reported_by_all(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        if self.missing is not None:
            values = np.where(np.isnan(values), self.missing, values)
        return np.clip(values, *self.bounds)


def check_missing(missing: float | str | None, bounds: tuple[float, float]) -> None:
    if isinstance(missing, float) and not bounds[0] <= missing <= bounds[1]:
        raise ValueError(f"missing = {missing:g} lies outside the bounds")
