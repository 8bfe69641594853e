"""How unreliable the simulated devices are."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from fedab_common import limits
from fedab_common.errors import InvalidInput

PerStep = float | str | Sequence[float]
NEVER = 5


@dataclass(frozen=True)
class Habits:
    dropout: tuple[float, ...]  # the fraction of all devices that vanishes just before each step
    delay: tuple[float, ...]  # before each step, a device waits up to this many seconds

    @classmethod
    def parse(cls, dropout: PerStep = 0.0, delay: PerStep = 0.0) -> Self:
        """Each is one number or four. One dropout fraction is spread evenly over the steps."""
        fractions, delays = (
            _numbers("dropout", dropout, 1),
            _numbers("delay", delay, limits.MAX_STEP_SECONDS),
        )
        if sum(fractions) > 1 + 1e-9:
            raise InvalidInput("The four dropout fractions add up to more than 1.")
        spread = 4 // len(fractions)
        return cls(tuple(f / spread for f in fractions) * spread, delays * (4 // len(delays)))

    def first_missed(self, devices: int, rng: np.random.Generator) -> NDArray[np.int64]:
        """For each device, the step before which it vanishes, or NEVER."""
        edges = np.round(np.cumsum(self.dropout) * devices)
        return np.searchsorted(edges, rng.permutation(devices), side="right") + 1


def _numbers(name: str, given: PerStep, most: float) -> tuple[float, ...]:
    parts = given.split(",") if isinstance(given, str) else np.ravel(given).tolist()
    try:
        numbers = tuple(map(float, parts))
    except ValueError:
        numbers = ()
    if len(numbers) not in (1, 4) or not all(0 <= number <= most for number in numbers):
        raise InvalidInput(
            f"The {name} must be a number from 0 to {most:,}, or four of them separated by commas, "
            f"one for each step: not {given!r}."
        )
    return numbers
