"""What one cell can mean as a number, under each of the two decimal marks."""

import datetime
import math
import re
from collections.abc import Sequence
from decimal import Decimal
from itertools import islice
from numbers import Real
from typing import NamedTuple

import numpy as np

from fedab.data.tables.names import fold

MISSING = frozenset(
    ("", "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "<na>", "\\n", "#n/a", "#nv", "#n/d")
)
# Spreadsheets write truth values in the language of their user.
TRUE = frozenset(("true", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar", "истина"))
FALSE = frozenset(("false", "falsch", "faux", "falso", "onwaar", "ложь"))
_WORDS = (
    dict.fromkeys(MISSING, math.nan)
    | dict.fromkeys((*TRUE, "t", "yes", "y", "ja", "oui", "sí", "si"), 1.0)
    | dict.fromkeys((*FALSE, "f", "no", "n", "nein", "non"), 0.0)
)

_USUAL_GAPS = frozenset(("", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "None", "#N/A"))

PERCENT, DURATION = "%", "h:mm:ss"

_SIGNS = "$€£¥₹₽₩₺"
_CURRENCY = re.compile(rf"^([-+(]?) ?([{_SIGNS}]) ?| ?([{_SIGNS}])(?=\)?$)")
# Days come as Python and pandas write them. Two parts alone can be hours or minutes.
_DURATION = re.compile(r"(?:(-?\d{1,9}) days?,? \+?|(-))?(\d{1,9}):([0-5]\d):([0-5]\d(?:[.,]\d+)?)")
_NEGATIVE = re.compile(r"\( ?([^-+]+?) ?\)|([^-+]+)-")


def _notation(decimal: str, group: str) -> re.Pattern[str]:
    # Groups of three, or India's groups of two before the last three.
    grouped = rf"[1-9]\d{{0,2}}([{group} '’])(?:(?:\d{{3}}\1)*|(?:\d\d\1)+)\d{{3}}"
    number = rf"(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[-+]?(?:{number})(?:[eE][-+]?\d+)?")


_WITH_POINT, _WITH_COMMA = _notation(".", ","), _notation(",", ".")
_AS_POINT = str.maketrans("", "", ", '’")
_AS_COMMA = str.maketrans(",", ".", ". '’")


class Reading(NamedTuple):
    """A cell's value if the decimal mark is a point, and its value if the mark is a comma.

    A value is None if the cell is not a number with that mark, and NaN if the cell is blank.
    """

    point: float | None
    comma: float | None
    unit: str = ""  # a currency's sign, PERCENT (read as a fraction) or DURATION (in seconds)


def read_cell(cell: object) -> Reading:
    """Interprets one cell, typed or text, as a number under each decimal mark."""
    if isinstance(cell, str):
        return _read_text(cell)
    if cell is None:
        return Reading(math.nan, math.nan)
    if isinstance(cell, Real | Decimal | np.bool_):
        try:
            return Reading(float(cell), float(cell))
        except (OverflowError, ValueError):  # an integer beyond floats, or a signalling NaN
            return Reading(None, None)
    if isinstance(cell, datetime.timedelta):
        return Reading(cell.total_seconds(), cell.total_seconds(), DURATION)
    if isinstance(cell, datetime.time):  # how a workbook gives a duration below a day
        return _read_text(cell.isoformat())
    return Reading(None, None)


def read_uniform(cells: Sequence[str]) -> tuple[list[float], list[str]] | None:
    """Reads texts that share one notation, faster than `read_cell` and with the same values.

    Returns the values, and a few example texts that show all that the column shows of its decimal
    mark and currency. Returns None if the texts need `read_cell`.
    """
    text = "".join(cells)
    sign = next((sign for sign in _SIGNS if sign in text), "")
    filled = [cell for cell in cells if cell not in _USUAL_GAPS]
    bare = [cell.strip(" " + sign) for cell in filled]
    point, comma = (all(map(form.fullmatch, bare)) for form in (_WITH_POINT, _WITH_COMMA))
    if point == comma and (not point or "." in text or "," in text):
        return None
    table, other = (_AS_POINT, _WITH_COMMA) if point else (_AS_COMMA, _WITH_POINT)
    numbers = list(map(float, "\n".join(bare).translate(table).split("\n")))
    marked = [row for row, cell in enumerate(bare) if "." in cell or "," in cell]
    kinds = (
        (row for row in marked if not other.fullmatch(bare[row])),
        (row for row in marked if other.fullmatch(bare[row])),
        (row for row, number in enumerate(numbers) if number),
        (row for row, cell in enumerate(filled) if sign in cell),
    )
    examples = [filled[row] for rows in kinds for row in islice(rows, 1)]
    values = iter(numbers)
    return [math.nan if cell in _USUAL_GAPS else next(values) for cell in cells], examples


def _read_text(cell: str) -> Reading:
    # Folding would turn 10² into 102.
    if not cell.isascii() and any(c.isdigit() and not c.isdecimal() for c in cell):
        return Reading(None, None)
    text = unwrap(fold(cell))
    if text in _WORDS:
        return Reading(_WORDS[text], _WORDS[text])
    text, unit = text.replace("−", "-").replace("–", "-"), ""
    if duration := _DURATION.fullmatch(text):
        days, minus, hours, minutes, seconds = duration.groups("")
        whole = (int(days or 0) * 24 + int(hours)) * 3600 + int(minutes) * 60
        value = float(whole + Decimal(seconds.replace(",", "."))) * (-1 if minus else 1)
        return Reading(value, value, DURATION)
    if sign := _CURRENCY.search(text):
        text, unit = _CURRENCY.sub(r"\1", text, count=1), sign[2] or sign[3]
    elif percent := re.search(r" ?%(?=\)?$)", text):
        text, unit = text[: percent.start()] + text[percent.end() :], PERCENT
    if negative := _NEGATIVE.fullmatch(text):
        text = "-" + (negative[1] or negative[2])
    point = _value(text.translate(_AS_POINT), unit) if _WITH_POINT.fullmatch(text) else None
    comma = _value(text.translate(_AS_COMMA), unit) if _WITH_COMMA.fullmatch(text) else None
    return Reading(point, comma, unit)


def _value(digits: str, unit: str) -> float:
    if unit != PERCENT:
        return float(digits)
    # Moving the point in the text makes 0.7% the very number that 0.007 is.
    return float(digits) / 100 if "e" in digits else float(digits + "e-2")


def unwrap(text: str) -> str:
    """Removes what keeps a spreadsheet from reformatting a value: '007 and ="007"."""
    if text.startswith('="') and text.endswith('"'):
        return text[2:-1]
    return text.removeprefix("'")
