"""All that a device remembers. These types are the state file's format: see `storage`."""

from dataclasses import dataclass, field
from fractions import Fraction
from typing import Literal

from fedab_common.secagg import device as protocol

Ending = Literal["reported", "left-out", "declined", "aborted"]


@dataclass(frozen=True, slots=True)
class Charge:
    """Privacy spent on one collection, or set aside for one that is under way."""

    experiment: str
    collection: bytes
    epsilon: Fraction
    delta: Fraction

    def is_for(self, experiment: str, collection: bytes) -> bool:
        return (self.experiment, self.collection) == (experiment, collection)


@dataclass(slots=True)
class Attempt:
    """A collection under way. Its secrets go when it ends."""

    collection: bytes
    encoded: list[float] = field(repr=False)  # the outcome as it stood at step 1
    protocol: protocol.State
    plan: bytes = b""


@dataclass(frozen=True, slots=True)
class Ended:
    collection: bytes
    ending: Ending
    reason: str
    final: bool  # no later collection of this experiment will be joined


@dataclass(slots=True)
class Enrolment:
    credential: str = field(repr=False)
    arm: str | None = None  # None until the server has answered
    spec: str = ""
    values: dict[str, float] = field(default_factory=dict, repr=False)
    attempt: Attempt | None = None
    ended: Ended | None = None
    revealed: bool = False


@dataclass(slots=True)
class DeviceState:
    version: Literal[1] = 1
    experiments: dict[str, Enrolment] = field(default_factory=dict)
    ledger: list[Charge] = field(default_factory=list)
