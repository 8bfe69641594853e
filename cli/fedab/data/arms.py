"""Matches the values of a file's arm column to the arms of a spec."""

import re
from collections.abc import Sequence

from fedab.data import cells
from fedab.data.names import as_text, fold


def candidates(label: str, arms: Sequence[str], keys: Sequence[tuple[str, str]]) -> list[int]:
    """The arms that a label can stand for, by the strictest comparison that finds any."""
    if label in arms:
        return [arms.index(label)]
    for level, key in enumerate(keys_of(label)):
        if found := [index for index, arm in enumerate(keys) if arm[level] == key]:
            return found
    return []


def keys_of(label: str) -> tuple[str, str]:
    """A label without its case and spacing; and also without a spreadsheet's reformatting."""
    folded = fold(label)
    text = cells.unwrap(folded).removesuffix(".") or folded
    if text in cells.TRUE or text in cells.FALSE:
        return folded, "1" if text in cells.TRUE else "0"
    # 1.000 may be a thousand, and version 1.10 is not version 1.1: neither is shortened.
    if whole := re.fullmatch(r"\+?(-?)0*(\d+)(?:[.,](?:0{1,2}|0{4,}))?", text):
        return folded, whole[1] + whole[2]
    return folded, text.replace(",", ".") if re.fullmatch(r"-?\d+,\d+", text) else text


def is_blank(label: str) -> bool:
    return fold(label) in cells.MISSING


def labels_of(column: Sequence[object]) -> list[str]:
    """Each cell as text. Most columns repeat a few strings, which are converted once."""
    if set(map(type, column)) != {str}:
        return [as_text(cell) for cell in column]
    texts = {cell: as_text(cell) for cell in set(column)}
    return [texts[cell] for cell in column]
