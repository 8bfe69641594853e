"""The people behind a fleet: their outcomes, their tokens, and when each vanishes."""

import re
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Self

import numpy as np
from numpy.typing import NDArray

from fedab_client.fleet.habits import Habits
from fedab_client.fleet.synthetic import Synthetic
from fedab_common import limits
from fedab_common.errors import InvalidInput
from fedab_common.spec import Spec

Values = dict[str, NDArray[np.float64]]


@dataclass(frozen=True)
class Crowd:
    """One entry for each device. The seed behind it never reaches a device's keys or noise."""

    arms: NDArray[np.int64] | None  # None where the server assigns them
    outcomes: tuple[Values, ...]  # what each device would record in each arm
    first_missed: NDArray[np.int64]
    tokens: list[str] | None = None

    @classmethod
    def replayed(
        cls, spec: Spec, arms: NDArray[np.int64], values: Values, habits: Habits, seed: int | None
    ) -> Self:
        if spec.assignment != "device":
            raise InvalidInput(
                "A file says which arm each row was in, so replaying one needs "
                'assignment = "device" in the spec.'
            )
        return cls(arms, (values,) * len(spec.arms), habits.first_missed(len(arms), _rng(seed)))

    @classmethod
    def drawn(
        cls, spec: Spec, source: Synthetic, devices: int, habits: Habits, seed: int | None
    ) -> Self:
        if not (isinstance(devices, Integral) and 1 <= devices <= limits.MAX_DEVICES):
            raise InvalidInput(
                f"The number of devices must be an integer from 1 to {limits.MAX_DEVICES:,}."
            )
        rng, count = _rng(seed), len(spec.arms)
        arms = rng.choice(count, devices, p=spec.split) if spec.assignment == "device" else None
        outcomes = tuple(source.draw(arm, devices, rng) for arm in range(count))
        return cls(arms, outcomes, habits.first_missed(devices, rng))

    def __len__(self) -> int:
        return len(self.first_missed)

    def with_tokens(self, tokens: list[str]) -> Self:
        if len(tokens) < len(self):
            raise InvalidInput(
                f"There are {len(tokens):,} tokens for {len(self):,} devices. Issue one for each."
            )
        return replace(self, tokens=tokens[: len(self)])

    def shard(self, index: int, count: int) -> "Crowd":
        part = slice(index, None, count)
        return Crowd(
            None if self.arms is None else self.arms[part],
            tuple({c: column[part] for c, column in values.items()} for values in self.outcomes),
            self.first_missed[part],
            self.tokens and self.tokens[part],
        )


def parse_shard(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"([0-9]{1,9})/([0-9]{1,9})", text)
    if not match or int(match[1]) >= int(match[2]):
        raise InvalidInput(f"The shard {text!r} must be I/N, with I from 0 to N − 1, such as 0/4.")
    return int(match[1]), int(match[2])


def _rng(seed: int | None) -> np.random.Generator:
    if seed is not None and seed < 0:
        raise InvalidInput("The seed must not be negative.")
    return np.random.default_rng(seed)
