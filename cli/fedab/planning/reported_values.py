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
    """The `People` of a metric's kind. Both figures are NaN if nobody has a value."""

    values: Mapping[str, Floats]
    weights: Floats

    def mean(self, variable: Variable) -> float:
        column, weights = self._present(variable)
        return float((weights * column).sum() / weights.sum()) if len(column) else np.nan

    def quantile(self, variable: Variable, share: float) -> float:
        return float(self.quantiles(variable, np.array([share]))[0])

    def quantiles(self, variable: Variable, shares: Floats) -> Floats:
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
    """What the readers found, such as the arms in the file, is often why a step is refused."""
    try:
        yield
    except InvalidInput as error:
        raise InvalidInput(" ".join((str(error), *warnings))) from None
