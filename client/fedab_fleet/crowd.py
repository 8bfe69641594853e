"""The people behind a fleet: their outcomes, their tokens, and when each vanishes."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import pairwise
from numbers import Integral
from typing import Self

import numpy as np
from numpy.typing import NDArray

from fedab_common import limits
from fedab_common.errors import InvalidInput
from fedab_common.release import edges_of
from fedab_common.spec import Spec
from fedab_fleet.availability import NEVER, STAYS_OUT, Availability
from fedab_fleet.distributions import Floats
from fedab_fleet.synthetic import Synthetic

Values = dict[str, Floats]


@dataclass(frozen=True)
class Crowd:
    """A fleet's people, with one entry for each device in order of arrival.

    The seed behind it never reaches a device's keys or noise.
    """

    arms: NDArray[np.int64] | None  # None where the server assigns them
    outcomes: tuple[Values, ...]  # each device's combined values, were it in each arm
    first_missed: NDArray[np.int64]  # a column for each arm that it may be in
    faulty: NDArray[np.bool_]
    places: NDArray[np.int64]  # in the whole crowd, of which this may be a shard
    whole: int
    availability: Availability
    seed: int  # for the visits
    tokens: list[str] | None = None

    @classmethod
    def replayed(
        cls,
        spec: Spec,
        arms: NDArray[np.int64],
        values: Values,
        availability: Availability,
        seed: int | None,
    ) -> Self:
        if spec.assignment != "device":
            raise InvalidInput(
                "A file says which arm each row was in, so replaying one needs "
                'assignment = "device" in the spec.'
            )
        return cls._of(spec, arms, (values,) * len(spec.arms), len(arms), availability, _rng(seed))

    @classmethod
    def drawn(
        cls,
        spec: Spec,
        source: Synthetic,
        devices: int,
        availability: Availability,
        seed: int | None,
    ) -> Self:
        if not (isinstance(devices, Integral) and 1 <= devices <= limits.MAX_DEVICES):
            raise InvalidInput(
                f"The number of devices must be an integer from 1 to {limits.MAX_DEVICES:,}."
            )
        rng, count = _rng(seed), len(spec.arms)
        arms = rng.choice(count, devices, p=spec.split) if spec.assignment == "device" else None
        outcomes = tuple(source.draw(arm, devices, rng) for arm in range(count))
        return cls._of(spec, arms, outcomes, devices, availability, rng)

    @classmethod
    def _of(
        cls,
        spec: Spec,
        arms: NDArray[np.int64] | None,
        outcomes: tuple[Values, ...],
        honest: int,
        availability: Availability,
        rng: np.random.Generator,
    ) -> Self:
        """Spreads the faulty devices evenly among the honest. Each is in the arm of the next."""
        faulty = availability.faulty
        before = (2 * np.arange(faulty) + 1) * honest // max(2 * faulty, 1)
        if faulty:
            # They need some value in every column, or they would decline.
            any_value = {v.key: v.bounds[0] for metric in spec.metrics for v in metric.variables}
            outcomes = _each(outcomes, lambda key, x: np.insert(x, before, any_value.get(key, 0)))
        whole = honest + faulty
        return cls(
            None if arms is None else np.insert(arms, before, arms[before]),
            outcomes,
            np.insert(availability.first_missed(spec, honest, rng), before, NEVER, axis=0),
            np.insert(np.zeros(honest, dtype=bool), before, True),
            np.arange(whole),
            whole,
            availability,
            int(rng.integers(2**62)),
        )

    def __len__(self) -> int:
        return len(self.places)

    def with_tokens(self, tokens: list[str]) -> Self:
        if len(tokens) < len(self):
            raise InvalidInput(
                f"There are {len(tokens):,} tokens for {len(self):,} devices. Issue one for each."
            )
        return replace(self, tokens=tokens[: len(self)])

    def needing(self, keys: Iterable[str]) -> Self:
        """A copy in which those who lack one of these values enrol, but join no wave."""
        first_missed = self.first_missed.copy()
        for key in keys:
            for values in self.outcomes:
                first_missed[np.isnan(values[key])] = STAYS_OUT
        return replace(self, first_missed=first_missed)

    def renamed(self, keys: Mapping[str, str]) -> Self:
        """A copy in which each of these keys' values are under its new key."""
        changed = {id(v): {keys.get(key, key): x for key, x in v.items()} for v in self.outcomes}
        return replace(self, outcomes=tuple(changed[id(values)] for values in self.outcomes))

    def parts(self, shares: Sequence[Fraction]) -> list[range]:
        """Which devices fall in each part of the whole crowd. The parts end at these shares."""
        edges = edges_of(shares, self.whole)
        return [range(*ends) for ends in pairwise(np.searchsorted(self.places, edges).tolist())]

    def shard(self, index: int, count: int) -> Self:
        """Takes one device from each run of `count`, as one of so many disjoint shards.

        Which one varies, so that arms that take turns in a file do not end up in different shards,
        and seem to arrive at different times.
        """
        groups = np.arange(0, len(self), count)
        part = groups + (index + np.random.default_rng(0).integers(count, size=len(groups))) % count
        part = part[part < len(self)]
        return replace(
            self,
            arms=None if self.arms is None else self.arms[part],
            outcomes=_each(self.outcomes, lambda _, column: column[part]),
            first_missed=self.first_missed[part],
            faulty=self.faulty[part],
            places=self.places[part],
            tokens=self.tokens and [self.tokens[place] for place in part],
        )


def _each(
    outcomes: tuple[Values, ...], change: Callable[[str, Floats], Floats]
) -> tuple[Values, ...]:
    """Changes every column. Arms that share their values, as in a replay, still do afterwards."""
    distinct = {id(values): values for values in outcomes}
    changed = {n: {key: change(key, x) for key, x in v.items()} for n, v in distinct.items()}
    return tuple(changed[id(values)] for values in outcomes)


def parse_shard(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"([0-9]{1,9})/([0-9]{1,9})", text)
    if not match or int(match[1]) >= int(match[2]):
        raise InvalidInput(f"The shard {text!r} must be I/N, with I from 0 to N − 1, such as 0/4.")
    return int(match[1]), int(match[2])


def _rng(seed: int | None) -> np.random.Generator:
    if seed is not None and seed < 0:
        raise InvalidInput("The seed must not be negative.")
    return np.random.default_rng(seed)
