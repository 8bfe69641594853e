"""A mean among some of the devices, who stay unknown: a segment's, or those that have a value."""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from fedab_common.encoding.block import Block, Span, Value, miscount, only, to_unit
from fedab_common.encoding.moments import l1_of_variable
from fedab_common.plan import Term

PARTS = ("up", "down", "spread")


class Cells(Block):
    """A mean in each of a segment's labels; or, without a segment, among those with a value.

    Each such group is a cell. With x the outcome in [0, 1], a device's own cell holds x, 1 − x and
    4x(1 − x). Its other cells hold zeros, as all do if it is skipped. A channel carries twice what
    it holds, less 1.
    """

    @property
    def cells(self) -> int:
        """The number of cells."""
        return len(self.segment.labels) if self.segment else 1

    def cell(self, index: int) -> tuple[Term, ...]:
        """The terms of one cell, in the order of `PARTS`."""
        prefix = f"s{self.number}.{index}." if self.segment else ""
        return tuple(prefix + part for part in PARTS)

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        """The names of the three channels of every cell, cell by cell."""
        return tuple(term for index in range(self.cells) for term in self.cell(index))

    @property
    def free_weights(self) -> Sequence[float]:
        """The weights that calibration aims at: ½, ½ and ¼ in every cell."""
        return (0.5, 0.5, 0.25) * self.cells

    @property
    def l1_weights(self) -> Sequence[float]:
        """The weights that Laplace noise aims at. A segment's `spread` takes a ninth of its ε."""
        return (4 / 9, 4 / 9, 1 / 18) * self.cells if self.segment else (1 / 2, 1 / 2, 1 / 4)

    def members(self, cell: int = 0) -> Sequence[int]:
        """The places of a cell's x and 1 − x, which together count its devices."""
        return super().members()[len(PARTS) * cell :][:2]

    def carry(self, values: Sequence[Value], label: Value) -> Iterable[Value]:
        """Yields the outcome's three parts in the device's own cell, and −1 in all others."""
        u = to_unit(values[0], self.metric.bounds)
        parts = u, -u, 1 - 2 * u * u
        left = ~np.isnan(u)
        for index in range(self.cells):
            # The last cell takes whoever is left, so no label puts a device in two, or in none.
            member = left & (label == index) if index < self.cells - 1 else left
            left = left & ~member
            yield from (only(member, part) for part in parts)

    def squared_shift(self, weights: Sequence[float]) -> float:
        """Bounds Σ wΔ² over all inputs, including a move between cells (Lemma 11)."""
        ends = max(*weights[0::3], *weights[1::3])
        return 8 * max(ends, ends / 2 + max(weights[2::3]))

    def l1_shift(self, weights: Sequence[float]) -> float:
        """Bounds Σ w|Δ| over all inputs, including a move between cells (Lemma 13)."""
        leaving = 2 * (max(*weights[0::3], *weights[1::3]) + max(weights[2::3]))
        if self.segment:
            return 2 * leaving
        up, down, spread = weights
        return max(leaving, l1_of_variable(up + down, spread))

    def contradiction(self, spans: Sequence[Span]) -> str | None:
        """Names a negative variance or a wrong count of devices, if the spans imply one."""
        ups, downs, spreads = ([span.fraction for span in spans[part::3]] for part in range(3))
        for up, down, spread in zip(ups, downs, spreads, strict=True):
            if spread.low * (up.high + down.high) > 4 * up.high * down.high:
                return "they give a variance below 0"
        return miscount(ups + downs, everyone=not self.metric.skips)
