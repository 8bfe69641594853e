"""What all parties to one arm's masking agree on."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Self

import numpy as np
from numpy.typing import NDArray

from fedab_common.plan import ArmPlan
from fedab_common.secagg.ring import Ring

# M divides 2⁶⁴, so unsigned arithmetic may wrap freely and be reduced once, at the end.
WORD = np.dtype("<u8")
Words = NDArray[np.uint64]


class Ask(IntEnum):
    """What the server wants for one slot. One byte, so no request can ask for both shares."""

    NOTHING = 0
    SEED = 1  # the neighbour's count is in the sum: remove its self mask
    KEY = 2  # it is not: remove the masks that others hold with it


@dataclass(frozen=True, slots=True)
class Group:
    """The parameters of one arm's masking in one wave, which devices and the server share."""

    context: bytes
    ring: Ring
    threshold: int
    min_survivors: int
    modulus: int
    channels: int

    @classmethod
    def of(cls, arm: ArmPlan, context: bytes) -> Self:
        """Builds the group from an arm's plan, and the hash that `keys.context` gives."""
        ring, channels = Ring(arm.devices, arm.neighbours), len(arm.noise.channels)
        return cls(context, ring, arm.threshold, arm.min_survivors, arm.noise.modulus, channels)

    def add(self, vectors: list[bytes]) -> Words:
        """The sum of packed vectors, not yet reduced."""
        words = np.frombuffer(b"".join(vectors), WORD).reshape(-1, self.channels)
        total: Words = words.sum(axis=0, dtype=WORD)
        return total

    def reduce(self, words: Words) -> Words:
        """Reduces each word modulo the group's modulus."""
        return words & np.uint64(self.modulus - 1)
