"""Where simulated devices come from, and the few sums that a sample of them is reduced to."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fedab.planning.schedule import PlannedWave, Sizes, in_parts
from fedab_common.encoding import Block
from fedab_common.encoding.block import Floats

AT_ONCE = 1 << 17  # values held in one array: small enough for the processor's cache


@dataclass(frozen=True)
class Sample:
    """Many samples of n devices each: one row a repeat, one column a channel."""

    n: int
    mean: Floats  # of the devices' channel values
    square: Floats  # the mean of their squares, which sets the variance of their counts


Sampler = Callable[[int, int, np.random.Generator], Sample]  # of n devices, for so many repeats


class Population(ABC):
    def arrivals(self, sizes: Sizes, parts: int) -> list[Sizes]:
        """How many of each arm's devices arrive in each part."""
        return in_parts(sizes, parts)

    @abstractmethod
    def samplers(self, arm: int, waves: Sequence[PlannedWave]) -> list[Sampler]:
        """One for each wave."""

    @abstractmethod
    def levels(self, block: Block, cell: int, arm: int, waves: Sequence[PlannedWave]) -> Floats:
        """The true level among those counted so far, at each look; NaN where there is none."""
