"""Where simulated devices come from, and the few sums that a sample of them is reduced to."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fedab.planning.schedule import PlannedWave, Shares, Sizes, in_parts
from fedab_common.encoding import Block
from fedab_common.encoding.block import Floats
from fedab_common.spec import Variable
from fedab_common.spec.kinds import People

AT_ONCE = 1 << 17  # values held in one array: small enough for the processor's cache


@dataclass(frozen=True)
class Sample:
    """Many samples of n devices each: one row a repeat, one column a channel."""

    n: int
    mean: Floats  # of the devices' channel values
    square: Floats  # the mean of their squares, which sets the variance of their counts


Sampler = Callable[[int, int, np.random.Generator], Sample]  # of n devices, for so many repeats


class TruePeople(People, Protocol):
    """The people whom an arm's devices stand for, from whom a metric's true level is taken."""

    def quantiles(self, variable: Variable, shares: Floats) -> Floats:
        """The variable's true quantiles at these shares."""


class Population(ABC):
    """A source of simulated devices: a file's rows, or named distributions."""

    def arrivals(self, sizes: Sizes, parts: Shares) -> list[Sizes]:
        """How many of each arm's devices arrive in each part."""
        return in_parts(sizes, parts)

    def with_outcome(self, arm: int) -> float:
        """The share of an arm's people that has an outcome to report. Only those are sampled."""
        return 1.0

    @abstractmethod
    def samplers(self, arm: int, waves: Sequence[PlannedWave]) -> list[Sampler]:
        """A sampler of the arm's devices for each wave."""

    @abstractmethod
    def so_far(
        self, block: Block, cell: int, arm: int, waves: Sequence[PlannedWave], weights: Floats
    ) -> Iterable[TruePeople]:
        """The people whom an arm's devices stand for at each look, with the waves so weighted."""
