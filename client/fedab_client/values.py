"""From what an app records to a person's combined values."""

import logging
import math
from collections.abc import Mapping
from typing import SupportsFloat

from fedab_common import combine
from fedab_common.combine import Running
from fedab_common.errors import InvalidInput
from fedab_common.spec import Spec
from fedab_common.spec.metrics import Columns

Recorded = Mapping[str, SupportsFloat | str | None]


def merge(
    spec: Spec, kept: Mapping[str, Running], recorded: Recorded, *, distrusted: bool
) -> dict[str, Running]:
    """Returns the kept values combined with one more record. A wrong part rejects all of it.

    With a `distrusted` spec, the wrong parts alone are passed over. Otherwise its author could
    make recording fail for buyers only, and see who then misses the call that follows.
    """
    if not hasattr(recorded, "items"):
        first = next(iter(spec.recordable.numbers))
        raise InvalidInput(f"Give the values by column, such as {{{first!r}: 1}}.")
    merged = dict(kept)
    for column, value in recorded.items():
        try:
            _take(spec.recordable, merged, column, value)
        except InvalidInput as error:
            if not distrusted:
                raise
            logging.getLogger("fedab_client").warning("A value was not recorded. %s", error)
    return merged


def _take(columns: Columns, merged: dict[str, Running], column: str, value: object) -> None:
    if column in columns.segments:
        (how, places), text = columns.segments[column], _text(column, value)
        if text is not None or how == "last":
            merged[column] = combine.add(how, merged.get(column), places.get(text, len(places)))
        return
    if not (fed := columns.numbers.get(column)):
        raise InvalidInput(
            f"The experiment has no value called {column!r}. It has {columns.names}."
        )
    number = _number(column, value)
    for key, how in fed.items():
        if not math.isnan(number):
            merged[key] = combine.add(how, merged.get(key), number)
        elif value is None or how == "last":
            merged.pop(key, None)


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
