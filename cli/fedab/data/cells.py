"""What one cell can mean as a number, under each of the two decimal marks."""

import math
import re
from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import NamedTuple

import numpy as np

from fedab.data.names import fold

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

_SIGNS = "$€£¥₹₽₩₺"
_CURRENCY = re.compile(rf"^([-+(]?) ?([{_SIGNS}]) ?| ?([{_SIGNS}])(?=\)?$)")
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
    """The value if the decimal mark is a point, and if it is a comma. None: not a number so."""

    point: float | None
    comma: float | None
    currency: str = ""


def read_cell(cell: object) -> Reading:
    if isinstance(cell, str):
        return _read_text(cell)
    if cell is None:
        return Reading(math.nan, math.nan)
    if isinstance(cell, Real | Decimal | np.bool_):
        return Reading(float(cell), float(cell))
    return Reading(None, None)


def read_uniform(cells: Sequence[str]) -> tuple[str | None, list[float]] | None:
    """A shortcut for a column in one notation: its decimal mark, if it shows one, and its values.

    None where the cells need `read_cell`, which gives the same values more slowly.
    """
    text = "".join(cells)
    padding = " " + next((sign for sign in _SIGNS if sign in text), "")
    bare = [cell.strip(padding) for cell in cells if cell not in _USUAL_GAPS]
    point, comma = (all(map(form.fullmatch, bare)) for form in (_WITH_POINT, _WITH_COMMA))
    if point == comma and (not point or "." in text or "," in text):
        return None
    table = _AS_POINT if point else _AS_COMMA
    numbers = map(float, "\n".join(bare).translate(table).split("\n"))
    values = [math.nan if cell in _USUAL_GAPS else next(numbers) for cell in cells]
    return None if point == comma else "." if point else ",", values


def _read_text(cell: str) -> Reading:
    # Folding would turn 10² into 102.
    if not cell.isascii() and any(c.isdigit() and not c.isdecimal() for c in cell):
        return Reading(None, None)
    text = unwrap(fold(cell))
    if text in _WORDS:
        return Reading(_WORDS[text], _WORDS[text])
    text, currency = text.replace("−", "-").replace("–", "-"), ""
    if sign := _CURRENCY.search(text):
        text, currency = _CURRENCY.sub(r"\1", text, count=1), sign[2] or sign[3]
    if negative := _NEGATIVE.fullmatch(text):
        text = "-" + (negative[1] or negative[2])
    point = float(text.translate(_AS_POINT)) if _WITH_POINT.fullmatch(text) else None
    comma = float(text.translate(_AS_COMMA)) if _WITH_COMMA.fullmatch(text) else None
    return Reading(point, comma, currency)


def unwrap(text: str) -> str:
    """Removes what keeps a spreadsheet from reformatting a value: '007 and ="007"."""
    if text.startswith('="') and text.endswith('"'):
        return text[2:-1]
    return text.removeprefix("'")
