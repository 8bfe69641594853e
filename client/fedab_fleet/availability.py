"""When the simulated devices are there, and how unreliable they are."""

import math
import random
import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Self

import numpy as np
from numpy.typing import NDArray

from fedab_common import limits
from fedab_common.errors import InvalidInput
from fedab_common.secagg.step import Step
from fedab_common.spec import Spec

PerStep = float | str | Sequence[float]

# In place of the first step that a device misses:
NEVER = Step.REVEAL + 1
STAYS_OUT = 0  # it enrols, and does nothing else


@dataclass(frozen=True)
class Availability:
    """When simulated devices come, leave and fail.

    A device's first visit begins when it enrols. Lengths of time are in seconds.
    """

    dropout: tuple[float, ...]  # the fraction of all devices that vanishes just before each step
    delay: tuple[float, ...]  # before each step, a device waits up to this long
    arrivals: float = 0.0  # devices enrol evenly over this long
    session: float | None = None  # a visit's mean length; None if devices stay
    returning: float = 0.0  # the chance of another visit, after each one
    away: float | None = None  # the mean time between visits; by default, that between waves
    faulty: int = 0  # more devices, whose counts are impossible

    @classmethod
    def parse(
        cls,
        dropout: PerStep = 0.0,
        delay: PerStep = 0.0,
        *,
        arrivals: float = 0.0,
        session: float | None = None,
        returning: float = 0.0,
        away: float | None = None,
        faulty: int = 0,
    ) -> Self:
        """Checks the fleet's options. `dropout` and `delay` are each one number or four.

        A single dropout is spread evenly over the steps.
        """
        fractions = _per_step("dropout", dropout, 1)
        delays = _per_step("delay", delay, limits.MAX_STEP_SECONDS)
        if sum(fractions) > 1 + 1e-9:
            raise InvalidInput("The four dropout fractions add up to more than 1.")
        _check("chance of returning", returning, 0, 1)
        _check("time of arrivals, in seconds,", arrivals, 0, 10**9)
        for name, seconds in (("session", session), ("time away", away)):
            if seconds is not None:
                _check(f"{name}, in seconds,", seconds, 0.01, 10**9)
        if not (isinstance(faulty, Integral) and 0 <= faulty <= limits.MAX_DEVICES):
            raise InvalidInput(
                f"The number of faulty devices must be an integer from 0 to {limits.MAX_DEVICES:,}."
            )
        spread = len(Step) // len(fractions)
        fractions = tuple(fraction / spread for fraction in fractions) * spread
        delays *= len(Step) // len(delays)
        return cls(fractions, delays, arrivals, session, returning, away, faulty)

    def first_missed(self, devices: int, rng: np.random.Generator) -> NDArray[np.int64]:
        """For each device, the step before which it vanishes, once; or NEVER."""
        edges = np.round(np.cumsum(self.dropout) * devices)
        return np.searchsorted(edges, rng.permutation(devices), side="right") + 1

    def stay(self, rng: random.Random) -> float:
        return rng.expovariate(1 / self.session) if self.session else math.inf

    def absence(self, spec: Spec, rng: random.Random) -> float:
        """How long until the next visit; infinite for a device that never comes back."""
        if rng.random() >= self.returning:
            return math.inf
        usual = spec.waves.every_seconds if spec.waves else spec.aggregation.step_seconds[0]
        return rng.expovariate(1 / (self.away or usual))


def _check(name: str, given: float, least: float, most: float) -> None:
    if not (isinstance(given, Real) and least <= float(given) <= most):
        raise InvalidInput(f"The {name} must be a number from {least} to {most:,}: not {given!r}.")


def _per_step(name: str, given: PerStep, most: float) -> tuple[float, ...]:
    parts = given.split(",") if isinstance(given, str) else np.ravel(given).tolist()
    try:
        if most == 1:  # a fraction may be written as 10%
            parts = [re.sub(r" ?%$", "e-2", str(part)) for part in parts]
        numbers = tuple(map(float, parts))
    except (ValueError, TypeError):
        numbers = ()
    if len(numbers) not in (1, len(Step)) or not all(0 <= number <= most for number in numbers):
        raise InvalidInput(
            f"The {name} must be a number from 0 to {most:,}, or four of them separated by commas, "
            f"one for each step: not {given!r}."
        )
    return numbers
