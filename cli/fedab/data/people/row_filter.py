"""`--where`: which rows are read."""

from collections import Counter
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from fedab.data.cells import labels
from fedab.data.cells.labels import BLANK
from fedab.data.tables.layout import Layout
from fedab.data.tables.names import count, fold, listing, quote
from fedab.data.tables.table import RawTable
from fedab_common.errors import InvalidInput

_MOST_EXAMPLES = 1_000
_MATCH, _NO_VALUE, _OTHER_VALUE = range(3)


class RowFilter:
    """A row must have, in each of the columns, one of the values that are given for it.

    An order seldom names the experiment. So a row with no arm may also be blank there: it
    counts only if a row that does match puts its person in an arm.
    """

    def __init__(self, layout: Layout) -> None:
        self._where, self._arm_column = layout.options.where, layout.arm_column
        self._is_log = layout.options.id_column is not None
        # An arm may be named as a blank is.
        self._arms = {fold(arm) for arm in layout.arms or ("none",)}
        self._held = {column: Counter[str]() for column, _ in self._where}
        self._unseen = dict.fromkeys(self._where)
        self._fit = lru_cache(_MOST_EXAMPLES)(self._compare)
        self._matched = self._kept_blank = self._blank = self._other = 0

    def apply(self, table: RawTable) -> RawTable:
        if not self._where:
            return table
        fits = np.full(len(table), _MATCH)
        for column, held in self._held.items():
            texts = labels.texts_of(table.cells(column))
            if len(held) < _MOST_EXAMPLES:
                held.update(filter(None, texts))
            by_text = {text: self._fit(column, text) for text in set(texts)}
            fits = np.maximum(fits, np.fromiter(map(by_text.__getitem__, texts), int, len(texts)))
        kept, blank = fits == _MATCH, np.flatnonzero(fits == _NO_VALUE)
        self._matched += int(kept.sum())
        if self._arm_column is not None:
            arms = labels.texts_of(table.cells(self._arm_column, blank.tolist()))
            armless = {arm for arm in set(arms) if labels.kind_of(arm) == BLANK}
            armless -= {arm for arm in armless if fold(arm) in self._arms}
            kept[blank] = [arm in armless for arm in arms]
        self._kept_blank += int(kept[blank].sum()) if self._is_log else 0
        self._blank += int((~kept[blank]).sum())
        self._other += int((fits == _OTHER_VALUE).sum())
        return table.only(np.flatnonzero(kept).tolist())

    def finish(self, source: str) -> Iterator[str]:
        """Says what was left out. A value that no row has is taken for a typing mistake."""
        for column, value in self._unseen:
            held = listing(text for text, _ in self._held[column].most_common())
            raise InvalidInput(
                f"{source}: no row has {quote(value)} in column {column!r}, which holds "
                f"{held or 'only blanks'}. Correct --where."
            )
        if self._where and not self._matched:
            raise InvalidInput(f"{source}: no row meets every --where at once. Leave one out.")
        if self._other or self._blank or self._kept_blank:
            names = " or ".join(map(quote, self._held))
            yield (
                f"--where matched {count(self._matched, 'row')}, and left out "
                f"{self._other + self._blank:,}"
                + (f", of which {self._blank:,} had a blank in {names}." if self._blank else ".")
                + (
                    f" It kept {count(self._kept_blank, 'row')} with no arm and a blank in "
                    f"{names}, for the people of the rows that match."
                    if self._kept_blank
                    else ""
                )
            )

    def _compare(self, column: str, text: str) -> int:
        """Values match as arms do. An empty one stands for every kind of blank."""
        key, blank = labels.keys_of(text)[1], labels.kind_of(text) == BLANK
        met = [
            (name, value)
            for name, value in self._where
            if name == column and (labels.keys_of(value)[1] == key if value else blank)
        ]
        for condition in met:
            self._unseen.pop(condition, None)
        return _MATCH if met else _NO_VALUE if blank else _OTHER_VALUE
