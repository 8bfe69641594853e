"""A first pass without a spec: which arms there are, and which columns hold numbers or ids."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from fedab.data import labels, shapes
from fedab.data.formats import Sources
from fedab.data.ids import are_blank
from fedab.data.labels import BLANK, OTHER
from fedab.data.names import count, heading, listing
from fedab.data.numbers import Numbers
from fedab.data.repeated_ids import RepeatedIds
from fedab.data.table import RawTable
from fedab_common import limits
from fedab_common.errors import InvalidInput

_SUMMARY_ROWS = ("total", "totals", "grand total", "sum")
_MOST_CATEGORIES = 12


class FirstPass:
    """With `chosen` columns, any fault in them is an error; without, it makes a column skipped."""

    def __init__(
        self,
        sources: Sources,
        arm_column: str,
        id_column: str | None,
        chosen: Sequence[str],
        decimal: str | None,
    ) -> None:
        self._arm_column, self._id_column, self._chosen = arm_column, id_column, chosen
        self._spellings: dict[str, Counter[str]] = {}  # of each arm, by its key
        self._codes: dict[str, int] = {}
        self.numbers, self.repeated_ids = Numbers(decimal), RepeatedIds((arm_column, *chosen))
        self.everywhere: list[str] = []  # the columns that all sources have
        self.numeric: list[str] = []
        self.skipped: dict[str, str] = {}
        self.texts: dict[str, set[str]] = {}
        self.has_blank_arms = False
        for table in sources:
            self._add(table)
        self.arms = tuple(seen.most_common(1)[0][0] for seen in self._spellings.values())
        if len(self.arms) < 2:
            raise self._wrong_arms(sources.name, count(len(self.arms), "distinct value"))
        for ids in self.repeated_ids.ids():
            self._skip(ids.column, "an identifier")
        for name in list(self.numeric):
            try:
                self.numbers.settle(name)
            except InvalidInput:
                if chosen:
                    raise
                self._skip(name, "needs --decimal")

    def _add(self, table: RawTable) -> None:
        if not self.everywhere:
            self._start(table)
        self.everywhere = [name for name in self.everywhere if name in table.columns]
        for name in () if self._chosen else (*self.numeric, *self.texts, *table.columns):
            if name not in self.everywhere:
                self._skip(name, "not in every file")
                self.texts.pop(name, None)
        arms = np.array(self._read_arms(table), np.int64)
        counted = arms >= 0
        self.has_blank_arms |= bool((arms == BLANK).any())
        if self._id_column is None:
            self.repeated_ids.add(table, arms)
        else:
            named = ~are_blank(labels.texts_of(table.columns[self._id_column]))
            counted = named & (arms >= BLANK)
        rows = np.flatnonzero(counted).tolist()
        for name in list(self.numeric):
            try:
                self.numbers.read(table, name, rows)
            except InvalidInput:
                if self._chosen:
                    raise
                self._skip(name, "not numbers")
        for name, texts in list(self.texts.items()):
            texts.update(labels.texts_of(table.cells(name, rows)))
            if len(texts) > _MOST_CATEGORIES:
                del self.texts[name]

    def _start(self, table: RawTable) -> None:
        self.everywhere = list(table.columns)
        others = [name for name in table.columns if name not in (self._arm_column, self._id_column)]
        self.numeric = list(dict.fromkeys(self._chosen or others))
        for name in () if self._chosen else others:
            if shapes.is_key(name) or shapes.is_time(name):
                self._skip(name, "an identifier" if shapes.is_key(name) else "a time")
            else:
                self.texts[name] = set()

    def _skip(self, name: str, reason: str) -> None:
        self.numeric = [other for other in self.numeric if other != name]
        self.numbers.forget(name)
        self.skipped.setdefault(name, reason)

    def _read_arms(self, table: RawTable) -> list[int]:
        found = labels.texts_of(table.columns[self._arm_column])
        for label, size in Counter(found).items():
            key, kind = labels.keys_of(label)[1], labels.kind_of(label)
            # "None" is a usual name for a control arm.
            is_arm = key == "none" or kind == OTHER
            if is_arm and key not in _SUMMARY_ROWS and heading(label) != heading(self._arm_column):
                self._spellings.setdefault(key, Counter())[label] += size
                kind = list(self._spellings).index(key)
                if kind == limits.MAX_ARMS:
                    raise self._wrong_arms(table.source, f"over {limits.MAX_ARMS} distinct values")
            self._codes[label] = kind
        return [self._codes[label] for label in found]

    def _wrong_arms(self, source: str, held: str) -> InvalidInput:
        names = listing((next(iter(seen)) for seen in list(self._spellings.values())[:5]), 5)
        return InvalidInput(
            f"{source}: column {self._arm_column!r} holds {held}{f' ({names})' if names else ''}, "
            f"and an experiment has 2 to {limits.MAX_ARMS} arms. Check --arm-column."
        )
