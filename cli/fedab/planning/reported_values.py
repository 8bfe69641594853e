"""A file's people as their devices would report them, and the metrics' true levels among them."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fedab.data import Rows
from fedab_common.encoding.block import Floats
from fedab_common.errors import InvalidInput
from fedab_common.spec import Spec, Variable

Flags = NDArray[np.bool_]


def reported(variable: Variable, values: Mapping[str, Floats]) -> Floats:
    """One variable as devices would report it: filled in by its `missing` rule, and clipped."""
    return variable.reported_by_all(values[variable.key])


def members(spec: Spec, rows: Rows, arm: int) -> Flags:
    """The arm's rows that have something to report."""
    found: Flags = rows.arms == arm
    for metric in spec.metrics:
        for variable in () if metric.skips else metric.variables:
            found &= ~np.isnan(reported(variable, rows.values))
    if not found.any():
        raise InvalidInput(
            f"Arm {spec.arms[arm]!r} has no row with an outcome. Check the data, or take the arm "
            "out of the spec."
        )
    return found


@dataclass(frozen=True)
class WeightedPeople:
    """People with weights, of whom a metric's level can be taken. It is NaN if none has a value."""

    values: Mapping[str, Floats]
    weights: Floats

    def mean(self, variable: Variable) -> float:
        """The weighted mean among those who have a value."""
        column, weights = self._present(variable)
        return float((weights * column).sum() / weights.sum()) if len(column) else np.nan

    def quantile(self, variable: Variable, share: float) -> float:
        """The least value that this share of those who have one does not exceed."""
        return float(self.quantiles(variable, np.array([share]))[0])

    def quantiles(self, variable: Variable, shares: Floats) -> Floats:
        """`quantile` for many shares at once."""
        column, weights = self._present(variable)
        if not len(column):
            return np.full_like(shares, np.nan)
        # Rounding in the weights must not carry the quantile past a value that reaches it exactly.
        return np.quantile(column, shares * (1 - 1e-10), weights=weights, method="inverted_cdf")

    def _present(self, variable: Variable) -> tuple[Floats, Floats]:
        column = reported(variable, self.values)
        kept = (self.weights != 0) & ~np.isnan(column)
        return column[kept], self.weights[kept]


@contextmanager
def explained(warnings: Sequence[str]) -> Iterator[None]:
    """Adds the readers' warnings to any `InvalidInput`, since they often show its cause."""
    try:
        yield
    except InvalidInput as error:
        raise InvalidInput(" ".join((str(error), *warnings))) from None
