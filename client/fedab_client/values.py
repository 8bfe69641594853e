"""From what an app records to a person's combined values."""

import math
from collections.abc import Mapping
from typing import SupportsFloat

from fedab_common import combine
from fedab_common.combine import Running
from fedab_common.errors import InvalidInput
from fedab_common.spec import Spec

Recorded = Mapping[str, SupportsFloat | str | None]


def merge(spec: Spec, kept: Mapping[str, Running], recorded: Recorded) -> dict[str, Running]:
    """The values after one more record. If any part of it is wrong, no part is taken."""
    if not hasattr(recorded, "items"):
        raise InvalidInput(f"Give the values by column, such as {{{spec.columns[0]!r}: 1}}.")
    variables = {v.key: v for metric in spec.metrics for v in metric.variables}.values()
    segments = {segment.name: segment for segment in spec.segments}
    merged = dict(kept)
    for column, value in recorded.items():
        if column in segments:
            merged[column] = Running(segments[column].index(_text(column, value)))
            continue
        if not (fed := [variable for variable in variables if variable.column == column]):
            known = ", ".join(map(repr, (*spec.columns, *segments)))
            raise InvalidInput(f"The experiment has no value called {column!r}. It has {known}.")
        number = _number(column, value)
        for variable in fed:
            if not math.isnan(number):
                so_far = merged.get(variable.key)
                merged[variable.key] = combine.add(variable.combine, so_far, number)
            elif value is None or variable.combine == "last":
                merged.pop(variable.key, None)
    return merged


def _text(column: str, value: object) -> str | None:
    if isinstance(value, str):
        return value
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return None
    raise InvalidInput(
        f"{column!r} is a segment, so its value must be text, or None for missing: not "
        f"{type(value).__name__}."
    )


def _number(column: str, value: object) -> float:
    if value is None:
        return math.nan
    wrong = f"The value of {column!r} must be a number, or None for missing: not"
    if getattr(value, "ndim", 0):
        raise InvalidInput(f"{wrong} an array. Record its values one at a time.")
    # NumPy's text, dates and complex numbers would all turn into some float.
    kind = getattr(getattr(value, "dtype", None), "kind", "f")
    if not hasattr(value, "__float__") or isinstance(value, str | bytes) or kind not in "biuf":
        raise InvalidInput(f"{wrong} {type(value).__name__}.")
    try:
        return float(value)
    except OverflowError:
        return math.inf if value > 0 else -math.inf  # type: ignore[operator]
    except (ValueError, TypeError, ArithmeticError) as error:
        raise InvalidInput(f"{wrong} this {type(value).__name__} ({error}).") from None
