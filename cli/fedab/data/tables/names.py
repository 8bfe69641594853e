"""Compares and quotes names that people typed."""

import re
import unicodedata
from collections.abc import Iterable

_INVISIBLE = dict.fromkeys(map(ord, "\xad\u200b\u200e\u200f\u202a\u202c\u2060\ufeff"))


def trim(text: str) -> str:
    """Drops surrounding space, and the invisible marks that pasting leaves behind."""
    return text.strip() if text.isascii() else text.translate(_INVISIBLE).strip()


def fold(text: str) -> str:
    """Normalizes letter case, spacing and Unicode form, so that names can be compared."""
    return " ".join(unicodedata.normalize("NFKC", trim(text)).casefold().split())


def heading(text: str) -> str:
    """Normalizes a column's name as `fold` does, and also makes user_id equal "User ID"."""
    return re.sub(r"(?<=[^\W_])_(?=[^\W_])", " ", fold(text))


def as_text(cell: object) -> str:
    """Returns a cell as the user sees it: a spreadsheet's 1.0 is "1", and None or NaN is ""."""
    if isinstance(cell, float):
        return "" if cell != cell else str(int(cell)) if cell.is_integer() else str(cell)
    return "" if cell is None else trim(str(cell))


def quote(text: str) -> str:
    """Quotes a text for a message, cut to 60 characters."""
    return repr(text if len(text) <= 60 else text[:59] + "…")


def listing(texts: Iterable[str], most: int = 12) -> str:
    """Quotes the first `most` texts, separated by commas, and says how many more there are."""
    items = list(texts)
    shown = ", ".join(map(quote, items[:most]))
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def count(number: int, noun: str) -> str:
    """Writes a number with its noun in the right form: "1 row", "1,200 people"."""
    plural = "people" if noun == "person" else f"{noun}s"
    return f"{number:,} {noun if number == 1 else plural}"
