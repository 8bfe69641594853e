"""A file's people as their devices would report them, and the metrics' true levels among them."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np
from numpy.typing import NDArray

from fedab.data import Rows
from fedab_common.encoding.block import Floats
from fedab_common.errors import InvalidInput
from fedab_common.spec import Metric, Spec, Variable

Flags = NDArray[np.bool_]


def reported(variable: Variable, values: Mapping[str, Floats]) -> Floats:
    """Clipped, and filled in by the `missing` rule. Without one, a missing value stays NaN."""
    column = values[variable.key]
    if variable.missing is not None:
        column = np.where(np.isnan(column), variable.missing, column)
    return np.clip(column, *variable.bounds)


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


def level(metric: Metric, columns: Sequence[Floats], weights: Floats) -> float:
    """The metric among weighted people. NaN if nobody has a value, or a denominator is 0."""
    kept = (weights != 0) & ~np.isnan(columns[0])
    outcome, weights = columns[0][kept], weights[kept]
    if metric.quantile and kept.any():
        # Rounding in the weights must not carry the quantile past a value that reaches it exactly.
        wanted = metric.quantile * (1 - 1e-10)
        return float(np.quantile(outcome, wanted, weights=weights, method="inverted_cdf"))
    below = (weights * columns[1][kept]).sum() if metric.denominator else weights.sum()
    return float((weights * outcome).sum() / below) if below else np.nan


@contextmanager
def explained(warnings: Sequence[str]) -> Iterator[None]:
    """What the readers found, such as the arms in the file, is often why a step is refused."""
    try:
        yield
    except InvalidInput as error:
        raise InvalidInput(" ".join((str(error), *warnings))) from None
