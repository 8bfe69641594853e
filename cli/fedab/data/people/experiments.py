"""Notices when a log holds several experiments, whose arms would be taken for those of one."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from fedab.data.cells import labels
from fedab.data.cells.labels import BLANK, OTHER
from fedab.data.tables import shapes
from fedab.data.tables.layout import Layout
from fedab.data.tables.table import Ints, RawTable

_MOST = 1_000  # a column with more values names something else


class SeveralExperiments(NamedTuple):
    """The experiments that one column was found to name."""

    column: str
    names: list[str]  # first those with several arms, by their rows
    pooled: bool  # whether one arm has rows of two of them


class Experiments:
    """Watches the columns whose names suggest an experiment, unless the user has named them."""

    def __init__(self, layout: Layout) -> None:
        self._used = layout.columns
        self._rows: dict[str, Counter[tuple[str, int]]] = {}  # by column, then value and arm

    def add(self, table: RawTable, arms: Ints) -> None:
        """Counts a block's rows by experiment and arm. `arms` has each row's code from `Labels`."""
        for column in filter(shapes.is_experiment, table.columns):
            if column not in self._used:
                tally, rows = (
                    self._rows.setdefault(column, Counter()),
                    np.flatnonzero(arms != BLANK),
                )
                if len(tally) < 4 * _MOST:
                    texts = labels.texts_of(table.cells(column, rows.tolist()))
                    tally.update(zip(texts, arms[rows].tolist(), strict=True))

    def several(self) -> SeveralExperiments | None:
        """Returns the first column that seems to name more than one experiment, if any does."""
        return next(filter(None, map(self._several, self._rows)), None)

    def _several(self, column: str) -> SeveralExperiments | None:
        spellings: dict[str, str] = {}
        rows, arms = Counter[str](), dict[str, set[int]]()
        for (text, arm), size in self._rows[column].most_common():
            if labels.kind_of(text) != BLANK:
                name = spellings.setdefault(labels.comparison_keys(text)[1], text)
                rows[name] += size
                arms.setdefault(name, set()).add(arm)
        whole = {name for name, found in arms.items() if len(found) > 1 or OTHER in found}
        shared = Counter(arm for found in arms.values() for arm in found if arm >= 0)
        pooled = max(shared.values(), default=0) > 1
        # A column that only names the arms again has no value with several of them.
        if len(rows) > _MOST or len(whole) < (1 if pooled else 2):
            return None
        return SeveralExperiments(
            column, sorted(rows, key=lambda n: (n not in whole, -rows[n])), pooled
        )
