"""From what an app records to a person's combined values."""

import logging
import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple, SupportsFloat

from fedab_common import combine
from fedab_common.combine import Running
from fedab_common.errors import InvalidInput
from fedab_common.spec import Combine
from fedab_common.spec.metrics import Columns

Recorded = Mapping[str, SupportsFloat | str | None]


class Change(NamedTuple):
    """One value for one key. None takes back all that came before."""

    key: str
    how: Combine
    value: float | None


def to_changes(columns: Columns, recorded: Recorded, *, distrusted: bool) -> list[Change]:
    """Returns what one record changes. A wrong part rejects all of it.

    With a `distrusted` spec, the wrong parts alone are passed over. Otherwise its author could
    make recording fail for buyers only, and see who then misses the call that follows.
    """
    if not hasattr(recorded, "items"):
        first = next(iter(columns.numbers))
        raise InvalidInput(f"Give the values by column, such as {{{first!r}: 1}}.")
    changes = []
    for column, value in recorded.items():
        try:
            changes += _changes_of(columns, column, value)
        except InvalidInput as error:
            if not distrusted:
                raise
            logging.getLogger("fedab_client").warning("A value was not recorded. %s", error)
    return changes


def merge(
    columns: Columns, kept: Mapping[str, Running], changes: Iterable[Change]
) -> dict[str, Running]:
    """Returns the kept values after these changes. Those for a metric's window are `timeline`'s."""
    merged = dict(kept)
    for key, how, value in (change for change in changes if change.key not in columns.windows):
        if value is None:
            merged.pop(key, None)
        else:
            merged[key] = combine.add(how, merged.get(key), value)
    return merged


def _changes_of(columns: Columns, column: str, value: object) -> list[Change]:
    if column in columns.segments:
        (how, places), text = columns.segments[column], _text(column, value)
        taken = text is not None or how == "last"
        return [Change(column, how, places.get(text, len(places)))] if taken else []
    if not (fed := columns.numbers.get(column)):
        raise InvalidInput(
            f"The experiment has no value called {column!r}. It has {columns.names}."
        )
    number = _number(column, value)
    if math.isnan(number):
        return [
            Change(key, how, None) for key, how in fed.items() if value is None or how == "last"
        ]
    return [Change(key, how, number) for key, how in fed.items()]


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
