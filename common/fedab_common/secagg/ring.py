"""The masking graph: devices sit on a ring, and each is joined to the k nearest."""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

Flags = NDArray[np.bool_]
Indexes = NDArray[np.int64]
T = TypeVar("T", bound=np.generic)


@dataclass(frozen=True, slots=True)
class Ring:
    """A Harary graph for an even degree; the complete graph when degree = size − 1.

    A device numbers its neighbours by slot: +1, +2, … ahead, then …, −2, −1 behind. So if B
    is in A's slot s, A is in B's slot k − 1 − s.
    """

    size: int
    degree: int

    @property
    def complete(self) -> bool:
        """Whether every device is a neighbour of every other."""
        return self.degree == self.size - 1

    @property
    def reach(self) -> int:
        """How many of a device's neighbours lie ahead of it on the ring."""
        return (self.degree + 1) // 2

    def neighbours(self, positions: int | Indexes) -> Indexes:
        """Returns the neighbours' positions by slot, with a row for each position given."""
        slots = np.arange(self.degree)
        offsets = np.where(slots < self.reach, slots + 1, slots - self.degree)
        neighbours: Indexes = (np.asarray(positions)[..., None] + offsets) % self.size
        return neighbours

    def count_neighbours(self, marked: Flags) -> Indexes:
        """For every position, how many of its neighbours are marked."""
        behind = self.degree - self.reach
        wrapped = np.concatenate([marked[self.size - behind :], marked, marked[: self.reach]])
        running = np.concatenate([[0], np.cumsum(wrapped, dtype=np.int64)])
        counts: Indexes = running[self.degree + 1 :] - running[: self.size] - marked
        return counts

    def connects(self, marked: Flags) -> bool:
        """Whether the marked devices form one component. A ring survives one break, not two."""
        positions = np.flatnonzero(marked)
        gaps = np.diff(positions, append=positions[:1] + self.size)
        return bool(np.count_nonzero(gaps > self.reach) < 2)


class Arc:
    """Consecutive positions, together with the positions whose messages concern them.

    Work on an arc reads one message for each of `positions`, in that order, and nothing else.
    """

    def __init__(self, ring: Ring, start: int, stop: int) -> None:
        self.own = np.arange(start, stop)
        neighbours = ring.neighbours(self.own)
        self.positions = np.union1d(self.own, neighbours)
        self.own_rows = np.searchsorted(self.positions, self.own)
        self.neighbour_rows = np.searchsorted(self.positions, neighbours)
        self._facing = np.arange(ring.degree)[::-1]

    def deliver(self, sent: NDArray[T]) -> NDArray[T]:
        """Routes messages by slot: returns what each own position's neighbours sent it."""
        return sent[self.neighbour_rows, self._facing]
