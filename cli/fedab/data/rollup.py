"""One pass over the sources, from rows to people. Without an id column, each row is one."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fedab.data import ids, labels
from fedab.data.formats import Sources
from fedab.data.ids import NOBODY, Ids, Ints
from fedab.data.labels import BLANK, OTHER, Labels
from fedab.data.names import as_text, heading, quote
from fedab.data.numbers import Floats, Numbers
from fedab.data.person_totals import Combined, PersonTotals
from fedab.data.repeated_ids import RepeatedIds
from fedab.data.table import RawTable, Wanted
from fedab_common.errors import InvalidInput
from fedab_common.spec import Segment


@dataclass(frozen=True, slots=True)
class Layout:
    """What the columns are for."""

    arm_column: str | None  # without one, every row is in the first arm
    arms: tuple[str, ...]
    id_column: str | None
    values: tuple[Combined, ...]
    segments: tuple[Segment, ...] = ()

    def __post_init__(self) -> None:
        if self.id_column and heading(self.id_column) == heading(self.arm_column or ""):
            raise InvalidInput("--id-column names the arm's column. Name the one of people's ids.")

    @property
    def wanted(self) -> Wanted:
        columns = [self.arm_column, *(column for column, _ in self.values), self.id_column]
        columns += [segment.name for segment in self.segments]
        names = (*self.arms, *(value for segment in self.segments for value in segment.values))
        return Wanted(tuple(dict.fromkeys(name for name in columns if name is not None)), names)


class Rollup:
    """The people of the sources, and the counts from which `account` tells what was left out."""

    def __init__(self, sources: Sources, layout: Layout, numbers: Numbers) -> None:
        self.layout, self._numbers = layout, numbers
        self.arms = Labels(layout.arm_column or "", layout.arms, "arms")
        self.segments = [Labels(s.name, s.values, "values") for s in layout.segments]
        self.people = PersonTotals(
            (*layout.values, *((s.name, s.combine) for s in layout.segments))
        )
        self.repeated_ids = RepeatedIds(layout.wanted.columns)
        self.rows = self.without_id = self.without_arm = 0
        self.warnings: list[str] = []
        # Only counted columns may hold text, such as an order's code.
        self.numeric = list(dict.fromkeys(name for name, how in layout.values if how != "count"))
        self._ids = Ids()
        for table in sources:
            self._add(table)
        del self._ids

    def _add(self, table: RawTable) -> None:
        self.warnings += table.warnings
        if self.layout.arm_column is None:
            arms = np.zeros(len(table.positions), np.int64)
        else:
            arms = self.arms.read(table, range(len(table.positions)))
        heads = self._repeated_headers(table, arms)
        if self.layout.id_column is None:
            rows = np.flatnonzero(arms >= 0)
            people = self.people.count + np.arange(len(rows))
            self.repeated_ids.add(table, arms)
        else:
            everyone = self._identify(table, self.layout.id_column, heads)
            self.without_id += int(((everyone == NOBODY) & (arms >= 0)).sum())
            # Such a row gives no values, but shows that its person saw something else.
            foreign = (everyone != NOBODY) & (arms < BLANK)
            self.people.assign(everyone[foreign], arms[foreign])
            # Many logs name the arm only in the row of the exposure.
            rows = np.flatnonzero((everyone != NOBODY) & (arms >= BLANK))
            people = everyone[rows]
            self.without_arm += int((arms[rows] == BLANK).sum())
        self.rows += len(rows)
        self.people.assign(people, arms[rows])
        self.people.record(people, self._values(table, rows.tolist()))

    def _values(self, table: RawTable, rows: Sequence[int]) -> dict[str, Floats]:
        values = {name: self._numbers.read(table, name, rows) for name in self.numeric}
        for name in dict.fromkeys(name for name, _ in self.layout.values if name not in values):
            blank = ids.are_blank(labels.texts_of(table.cells(name, rows)))
            values[name] = np.where(blank, np.nan, 1.0)
        for segment in self.segments:
            codes = segment.read(table, rows)
            index = np.where(codes < 0, len(segment.names), codes)
            values[segment.column] = np.where(codes == BLANK, np.nan, index)
        return values

    def _identify(self, table: RawTable, column: str, heads: list[int]) -> Ints:
        cells = list(table.columns[column])
        for head in heads:
            cells[head] = None
        if (row := ids.first_rounded(cells)) is not None:
            raise InvalidInput(
                f"{table.place(row, column)}: the id {quote(str(cells[row]))} was rounded as a "
                "number, which merges people. Export the ids again, as text."
            )
        return self._ids.number(cells)

    def _repeated_headers(self, table: RawTable, arms: Ints) -> list[int]:
        """Exports pasted one below the other must agree on the order of their columns."""
        column, rows = self.arms.column, np.flatnonzero(arms == OTHER).tolist()
        texts = labels.texts_of(table.cells(column, rows)) if rows else []
        heads = {text for text in set(texts) if heading(text) == heading(column)}
        found = [row for row, text in zip(rows, texts, strict=True) if text in heads]
        for row in found:
            for name in self.layout.wanted.columns:
                if heading(text := as_text(table.columns[name][row])) != heading(name):
                    raise InvalidInput(
                        f"{table.place(row, name)}: a second header has {quote(text)} here. "
                        "Give each table as a file of its own, with one --data for each."
                    )
        return found


def roll_up(sources: Sources, layout: Layout, numbers: Numbers) -> Rollup:
    """Reads the sources; a second time only if their end overturns a guessed decimal mark."""
    rollup = Rollup(sources, layout, numbers)
    stand = [numbers.settle(name) for name in rollup.numeric]
    if not all(stand):
        del rollup
        rollup = Rollup(sources, layout, numbers)
    rollup.warnings += [note for name in rollup.numeric for note in numbers.notes(name)]
    return rollup
