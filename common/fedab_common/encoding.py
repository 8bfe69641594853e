"""From a device's values to the numbers in [−1, 1] that its channels carry."""

import math
from collections.abc import Mapping
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from fedab_common.plan import Term
from fedab_common.spec import Metric, Spec

Value = TypeVar("Value", float, NDArray[np.float64])


def terms(metric: Metric) -> tuple[Term, ...]:
    """The sums that a metric needs, in the order of its channels."""
    return ("x", "xx") if metric.kind == "mean" else ("x", "xx", "y", "yy", "xy")


def layout(spec: Spec) -> list[tuple[str, Term]]:
    """The metric and term of every channel, in the order of a device's upload."""
    return [(metric.name, term) for metric in spec.metrics for term in terms(metric)]


def to_unit(value: Value, bounds: tuple[float, float]) -> Value:
    """Maps a value inside the bounds to [−1, 1]. Rounding cannot leave that range."""
    low, high = bounds
    return 2 * ((value - low) / (high - low)) - 1


def expand(u: Value, v: Value | None = None) -> tuple[Value, ...]:
    """One metric's channel values, in the order of `terms`."""
    if v is None:
        return u, 2 * u * u - 1
    return u, 2 * u * u - 1, v, 2 * v * v - 1, u * v


def encode(spec: Spec, values: Mapping[str, float]) -> list[float] | None:
    """Every channel's value, or None if a value is absent and has no `missing` rule."""
    encoded: list[float] = []
    for metric in spec.metrics:
        units = []
        for variable in metric.variables:
            value = values.get(variable.column, math.nan)
            if math.isnan(value):
                if variable.missing is None:
                    return None
                value = variable.missing
            low, high = variable.bounds
            units.append(to_unit(min(max(value, low), high), variable.bounds))
        encoded.extend(expand(*units))
    return encoded
