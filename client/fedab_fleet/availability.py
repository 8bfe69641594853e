"""When the simulated devices are there, and how unreliable they are."""

import math
import random
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from fedab_common import limits
from fedab_common.errors import InvalidInput
from fedab_common.secagg.step import Step
from fedab_common.spec import Spec

T = TypeVar("T")
PerStep = float | str | Sequence[float]

# In place of the first step that a device misses:
NEVER = Step.REVEAL + 1
STAYS_OUT = 0  # it enrols, and does nothing else


@dataclass(frozen=True)
class Availability:
    """When simulated devices come, leave and fail.

    A device's first visit begins when it enrols. Lengths of time are in seconds.
    """

    # For each arm, or one for all: the fraction of devices that vanishes just before each step.
    dropout: tuple[tuple[float, ...], ...]
    delay: tuple[float, ...]  # before each step, a device waits up to this long
    arrivals: float = 0.0  # devices enrol evenly over this long
    session: float | None = None  # a visit's mean length; None if devices stay
    returning: tuple[float, ...] = (0.0,)  # likewise: the chance of another visit, after each one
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
        returning: float | str = 0.0,
        away: float | None = None,
        faulty: int = 0,
    ) -> Self:
        """Checks the options. Semicolons give each arm its own `dropout` or `returning`.

        `dropout` and `delay` are one number or four. One dropout is spread evenly over the steps.
        """
        fractions = [_per_step("dropout", own, 1) for own in by_arm(dropout)]
        delays = _per_step("delay", delay, limits.MAX_STEP_SECONDS)
        if max(map(sum, fractions)) > 1 + 1e-9:
            raise InvalidInput("The four dropout fractions add up to more than 1.")
        chances = tuple(fraction("chance of returning", own) for own in by_arm(returning))
        _check("time of arrivals, in seconds,", arrivals, 0, 10**9)
        for name, seconds in (("session", session), ("time away", away)):
            if seconds is not None:
                _check(f"{name}, in seconds,", seconds, 0.01, 10**9)
        if not (isinstance(faulty, Integral) and 0 <= faulty <= limits.MAX_DEVICES):
            raise InvalidInput(
                f"The number of faulty devices must be an integer from 0 to {limits.MAX_DEVICES:,}."
            )
        spread = tuple(own if own[1:] else (own[0] / len(Step),) * len(Step) for own in fractions)
        delays *= len(Step) // len(delays)
        return cls(spread, delays, arrivals, session, chances, away, faulty)

    def first_missed(self, spec: Spec, devices: int, rng: np.random.Generator) -> NDArray[np.int64]:
        """The step before which each device vanishes once, or NEVER: a column for each arm."""
        for_each_arm("return", self.returning, spec)  # refused now, and not at a first absence
        places = rng.permutation(devices)
        edges = np.round(np.cumsum(for_each_arm("dropout", self.dropout, spec), axis=1) * devices)
        return np.column_stack([np.searchsorted(own, places, side="right") + 1 for own in edges])

    def stay(self, rng: random.Random) -> float:
        return rng.expovariate(1 / self.session) if self.session else math.inf

    def absence(self, spec: Spec, arm: int, rng: random.Random) -> float:
        """How long until the next visit; infinite for a device that never comes back."""
        if rng.random() >= for_each_arm("return", self.returning, spec)[arm]:
            return math.inf
        usual = spec.waves.every_seconds if spec.waves else spec.aggregation.step_seconds[0]
        return rng.expovariate(1 / (self.away or usual))


def by_arm(given: T | str) -> Sequence[T | str]:
    """Each arm's part of text such as "0.1;0.2". Anything else is one value for all arms."""
    return given.split(";") if isinstance(given, str) else [given]


def for_each_arm(option: str, values: Sequence[T], spec: Spec) -> tuple[T, ...]:
    """One value for each of the spec's arms, from that many or from one for all."""
    if len(values) not in (1, len(spec.arms)):
        raise InvalidInput(
            f"--{option} has {len(values)} values, and the spec {len(spec.arms)} arms. Give one "
            "value, or one for each arm with semicolons between."
        )
    return tuple(values) * (len(spec.arms) // len(values))


def fraction(name: str, given: object) -> float:
    """A number from 0 to 1, which text may give as a percentage."""
    with suppress(ValueError):
        given = float(re.sub(r" ?%$", "e-2", given.strip())) if isinstance(given, str) else given
    _check(name, given, 0, 1)
    return float(str(given))


def _check(name: str, given: object, least: float, most: float) -> None:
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
