"""What passes between a fleet and its worker processes."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import Self

from fedab_common.errors import FedabError
from fedab_common.secagg.step import Step
from fedab_common.spec import Spec
from fedab_fleet.crowd import Crowd


@dataclass(frozen=True)
class FleetSettings:
    spec: Spec
    crowd: Crowd = field(repr=False)
    server: str
    enrolment_key: str | None = field(default=None, repr=False)
    ca: Path | None = None
    insecure: bool = False
    patience: float = 30.0
    wait: bool = False  # for the experiment to be created
    batched: bool = True  # several devices' calls travel in one RPC
    # If given, the crowd arrives in parts that end at these shares, each when it is called for.
    parts: tuple[Fraction, ...] = ()
    most_held: int = 20_000  # of single calls, at once; further devices poll


def _by_step() -> list[int]:
    return [0] * (1 + len(Step))


@dataclass
class FleetProgress:
    """A fleet's counts so far. Lists are by step, from 0 for enrolment.

    A report counts as steps 1 to 3.
    """

    answered: list[int] = field(default_factory=_by_step)  # devices that have, in any wave
    present: int = 0
    nonce: bytes = b""  # of the latest wave that a device has answered
    wave_seen: float = 0.0
    # In that wave: those who answered and have left, less those who are present and out of it.
    absent: list[int] = field(default_factory=_by_step)
    parts: int = 0  # that have arrived in full
    done: bool = False
    endings: Counter[tuple[str, str]] = field(default_factory=Counter)  # by state and reason
    error: FedabError | None = None

    def due(self, step: int) -> int:
        """How many answers the open step can get from this fleet."""
        return self.present and self.present + self.absent[step]

    @classmethod
    def total(cls, tallies: Sequence[Self]) -> Self:
        latest = max(tallies, key=lambda tally: tally.wave_seen, default=cls())
        in_it = (tally.absent for tally in tallies if tally.nonce == latest.nonce)
        return cls(
            answered=_added(tally.answered for tally in tallies),
            present=sum(tally.present for tally in tallies),
            absent=_added(in_it),
            parts=min((tally.parts for tally in tallies), default=0),
            done=all(tally.done for tally in tallies),
            endings=sum((tally.endings for tally in tallies), Counter()),
            error=next((tally.error for tally in tallies if tally.error), None),
        )


def _added(lists: Iterable[list[int]]) -> list[int]:
    return [sum(counts) for counts in zip(_by_step(), *lists, strict=True)]
