"""What leaves the aggregator for the estimator. Field names are those of `release.proto`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

from fedab_common.plan import Plan

ARRIVAL_PARTS = 20  # into which a wave's order of enrolment is cut, to see whether the split moved


@dataclass(frozen=True, slots=True)
class ArmTotals:
    """All that a wave releases about one arm."""

    name: str
    enrolled: int  # the devices that the wave invited
    advertised: int
    shared: int
    reported: int  # the devices that are counted: those whose counts are in the sums
    revealed: int
    sums: tuple[int, ...]  # one for each channel, in Z_M; empty for an arm without a plan
    invalid: int = 0  # reports that failed their check
    by_arrival: tuple[int, ...] = ()  # its devices in each equal part of the order of enrolment
    spent: int = 0  # reports that the trustee had helped with before
    retired: int = 0  # among peers, the devices that no later wave invites


@dataclass(frozen=True, slots=True)
class WaveRelease:
    """One wave that has ended: its plan and sums, or the reason why it has none."""

    number: int
    plan: Plan | None  # None if it aborted
    totals: tuple[ArmTotals, ...]  # every arm of the spec, in order
    reason: str = ""  # why it aborted
    last: bool = False  # it was cut after enrolment had ended, with every device ready


@dataclass(frozen=True, slots=True)
class Release:
    """All that an experiment has released so far. A result follows from this and the spec."""

    waves: tuple[WaveRelease, ...]  # those that have ended, in order
    enrolled: tuple[int, ...]  # in each arm, over the whole experiment
    finished: bool  # no further wave can come
    ended_at: float = 0.0  # when the latest wave ended; 0 if that was not recorded
    without_token: int = 0  # devices that a script could have invented
    outage_windows: int = 0  # devices whose window was open during an outage
    outage_seconds: float = 0.0
    stopped_windows: int = 0  # devices whose window was open when the experiment was stopped
    show: str = ""  # the arm that every device shows, once the experiment is stopped
    cancelled: bool = False
    caveats: tuple[str, ...] = ()  # why a replayed file cannot bear a verdict; a server has none


def edges_of(shares: Sequence[Fraction], devices: int) -> list[int]:
    """From 0, the places in an order of arrival at which parts that end at these shares meet."""
    return [math.ceil(share * devices) for share in (Fraction(), *shares)]
