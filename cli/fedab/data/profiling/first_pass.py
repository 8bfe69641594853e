"""A first pass without a spec: which arms there are, and which columns hold numbers or ids."""

from collections import Counter

import numpy as np

from fedab.data.cells import labels, times
from fedab.data.cells.ids import are_blank
from fedab.data.cells.labels import BLANK, OTHER
from fedab.data.cells.numbers import Numbers
from fedab.data.people.experiments import Experiments
from fedab.data.people.repeated_ids import RepeatedIds
from fedab.data.people.sources import Sources
from fedab.data.tables import shapes
from fedab.data.tables.names import count, listing, quote
from fedab.data.tables.table import RawTable
from fedab_common import limits
from fedab_common.errors import InvalidInput

_MOST_CATEGORIES = 12


class FirstPass:
    """Reads the sources once, and sorts their columns into numbers, categories and the rest.

    A bad cell is an error in a column that the user chose, and skips any other column. If the
    sources are `joined` by an id, a column counts even if only one of them has it.
    """

    def __init__(self, sources: Sources, joined: bool) -> None:
        layout = sources.layout
        self._layout, self._arm_column, self._joined = layout, layout.arm_column or "", joined
        self._chosen = chosen = [key.column for key in layout.outcomes]
        self._spellings: dict[str, Counter[str]] = {}  # of each arm, by its key
        self._codes: dict[str, int] = {}
        self.numbers = Numbers(layout.options.decimal)
        self.repeated_ids, self.experiments = RepeatedIds(layout.columns), Experiments(layout)
        self.everywhere: dict[str, bool] = {}  # each column, and whether all sources have it
        self.numeric: list[str] = list(dict.fromkeys(chosen))
        self._filled = set(chosen)
        self.skipped: dict[str, str] = {}
        self.texts: dict[str, set[str]] = {}
        self.has_blank_arms = False
        for table in sources:
            if len(table):
                self._add(table)
        self.arms = tuple(seen.most_common(1)[0][0] for seen in self._spellings.values())
        if len(self.arms) < 2:
            raise self._wrong_arms(sources.name, count(len(self.arms), "distinct value"))
        for ids in self.repeated_ids.ids():
            self._skip(ids.column, "an identifier")
        for name in list(self.numeric):
            if name not in self._filled:
                self._skip(name, "empty")
            try:
                self.numbers.settle(name)
            except InvalidInput:
                if chosen:
                    raise
                self._skip(name, "needs --decimal")

    def _add(self, table: RawTable) -> None:
        self._note_columns(table)
        arms = np.array(self._read_arms(table), np.int64)
        self.experiments.add(table, arms)
        counted = arms >= 0
        self.has_blank_arms |= bool((arms == BLANK).any())
        if (id_column := self._layout.options.id_column) is None:
            self.repeated_ids.add(table, arms)
        else:
            named = ~are_blank(labels.texts_of(table.cells(id_column)))
            counted = named & (arms >= BLANK)
        rows = np.flatnonzero(counted).tolist()
        unfilled = (name for name in self.numeric if name not in self._filled)
        for name in shapes.ranked(unfilled, shapes.time_rank):
            if times.holds_times(name, table.cells(name, rows)):
                self._skip(name, "a time")
        for name in list(self.numeric):
            try:
                if not np.isnan(self.numbers.read(table, name, rows)).all():
                    self._filled.add(name)
            except InvalidInput:
                if self._chosen:
                    raise
                self._skip(name, "not numbers")
        for name, texts in list(self.texts.items()):
            texts.update(labels.texts_of(table.cells(name, rows)))
            if len(texts) > _MOST_CATEGORIES:
                del self.texts[name]

    def _note_columns(self, table: RawTable) -> None:
        is_first, options = not self.everywhere, self._layout.options
        for name in table.columns:
            if name not in self.everywhere:
                self.everywhere[name] = is_first
                if self._chosen or name in (self._arm_column, options.id_column):
                    continue
                if shapes.is_key(name) or name == options.event_id_column:
                    self._skip(name, "an identifier")
                elif name in dict(options.where):
                    self._skip(name, "in --where")
                elif shapes.is_time(name) or name in options.time_columns:
                    self._skip(name, "a time")
                else:
                    self.numeric.append(name)
                    self.texts[name] = set()
        for name in self.everywhere:
            self.everywhere[name] &= name in table.columns
            candidate = name in self.numeric or name in self.texts
            if candidate and not (self.everywhere[name] or self._joined or self._chosen):
                self._skip(name, "not in every file")
                self.texts.pop(name, None)

    def _skip(self, name: str, reason: str) -> None:
        self.numeric = [other for other in self.numeric if other != name]
        self.numbers.forget(name)
        self.skipped.setdefault(name, reason)

    def _read_arms(self, table: RawTable) -> list[int]:
        found = labels.texts_of(table.cells(self._arm_column))
        for label, size in Counter(found).items():
            key, kind = labels.comparison_keys(label)[1], labels.kind_of(label)
            # "None" is a usual name for a control arm.
            is_arm = key == "none" or kind == OTHER
            if is_arm and key not in labels.TOTALS:
                self._spellings.setdefault(key, Counter())[label] += size
                kind = list(self._spellings).index(key)
                if kind == limits.MAX_ARMS:
                    raise self._wrong_arms(table.source, f"over {limits.MAX_ARMS} distinct values")
            self._codes[label] = kind
        return [self._codes[label] for label in found]

    def _wrong_arms(self, source: str, held: str) -> InvalidInput:
        names = listing((next(iter(seen)) for seen in list(self._spellings.values())[:5]), 5)
        where = ", and --where" if self._layout.options.where else ""
        if not where and (column := next(filter(shapes.is_experiment, self.everywhere), None)):
            where = f", or choose one experiment with --where {quote(f'{column}=VALUE')}"
        return InvalidInput(
            f"{source}: column {self._arm_column!r} holds {held}{f' ({names})' if names else ''}, "
            f"and an experiment has 2 to {limits.MAX_ARMS} arms. Check --arm-column{where}."
        )
