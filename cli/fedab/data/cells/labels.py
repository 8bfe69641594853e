"""Matches the cells of an arm's or a segment's column to the names in a spec."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fedab.data.cells import notation
from fedab.data.tables.names import as_text, fold, listing, quote
from fedab.data.tables.table import RawTable
from fedab_common.errors import InvalidInput

# What a cell holds if it is none of the names.
BLANK, OTHER, SEVERAL = -1, -2, -3

# How a spreadsheet or a report labels its row of totals.
TOTALS = frozenset(("total", "totals", "grand total", "subtotal", "sum", "summe", "gesamt"))

_UNSET = frozenset(("(not set)", "(none)", "(null)", "undefined", "unassigned", "not assigned"))
# The bare word is left alone: "single" and "multiple" can be the arms of an experiment.
_SEVERAL = re.compile(
    r"[$_(<\[]+multiple[_)>\]]*|multiple[ _-]?(arms|exposures?|groups|variants|variations)"
)


class Labels:
    """Matches one column's cells to a list of names, and counts the labels that it meets."""

    def __init__(self, column: str, names: Sequence[str], noun: str) -> None:
        self.column, self.names, self._noun = column, names, noun
        self._keys = [comparison_keys(name) for name in names]
        self._codes: dict[str, int] = {}
        self._tally: Counter[str] = Counter()

    def read(self, table: RawTable, rows: Sequence[int]) -> NDArray[np.int64]:
        """Returns for each of these rows the index of its name, or BLANK, OTHER or SEVERAL."""
        labels = texts_of(table.cells(self.column, rows))
        tally = Counter(labels)
        self._tally.update(tally)
        for label in tally:
            if label not in self._codes:
                found = self._candidates(label)
                if len(found) > 1:
                    place = table.place(rows[labels.index(label)], self.column)
                    names = listing(self.names[index] for index in found)
                    raise InvalidInput(
                        f"{place}: {quote(label)} can be any of the {self._noun} {names}. "
                        "Spell it as the spec does."
                    )
                self._codes[label] = found[0] if found else kind_of(label)
        return np.fromiter(map(self._codes.__getitem__, labels), np.int64, len(labels))

    def held(self, *codes: int) -> Counter[str]:
        """Counts the rows of each label that has one of these codes; by default, any but BLANK."""
        wanted = codes or (OTHER, SEVERAL, *range(len(self.names)))
        found = self._tally.most_common()
        return Counter({label: rows for label, rows in found if self._codes[label] in wanted})

    @property
    def unseen(self) -> list[str]:
        """The names that no row has matched."""
        seen = set(self._codes.values())
        return [name for index, name in enumerate(self.names) if index not in seen]

    def _candidates(self, label: str) -> list[int]:
        """The names that a label can stand for, by the strictest comparison that finds any."""
        if label in self.names:
            return [self.names.index(label)]
        for level, key in enumerate(comparison_keys(label)):
            if found := [index for index, keys in enumerate(self._keys) if keys[level] == key]:
                return found
        return []


def comparison_keys(label: str) -> tuple[str, str]:
    """Returns two keys by which to compare a label, the stricter first.

    The first ignores letter case and spacing. The second also undoes a spreadsheet's reformatting,
    such as 1.0 or TRUE for 1.
    """
    folded = fold(label)
    text = notation.unwrap(folded).removesuffix(".") or folded
    if text in notation.TRUE or text in notation.FALSE:
        return folded, "1" if text in notation.TRUE else "0"
    # 1.000 may be a thousand, and version 1.10 is not version 1.1: neither is shortened.
    if whole := re.fullmatch(r"\+?(-?)0*(\d+)(?:[.,](?:0{1,2}|0{4,}))?", text):
        return folded, whole[1] + whole[2]
    return folded, text.replace(",", ".") if re.fullmatch(r"-?\d+,\d+", text) else text


def kind_of(label: str) -> int:
    """Classifies a label that matches no name as BLANK, SEVERAL or OTHER.

    SEVERAL is an export's mark for people who saw more than one arm.
    """
    folded = fold(label)
    if folded in notation.MISSING or folded in _UNSET:
        return BLANK
    return SEVERAL if _SEVERAL.fullmatch(folded) else OTHER


def texts_of(column: Sequence[object]) -> list[str]:
    """Converts each cell to text. Most columns repeat a few strings, each converted once."""
    if set(map(type, column)) != {str}:
        return list(map(as_text, column))
    texts = {cell: as_text(cell) for cell in set(column)}
    return list(map(texts.__getitem__, column))
