"""What share of the devices each mode would count, given how often they are online.

A device is online, away or gone, and moves between those as the fleet's do. That is a Markov
chain, so the shares are computed and not simulated.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import expm

from fedab.planning import named_options
from fedab.planning.records import Proposal, Turnout
from fedab_common import limits
from fedab_common.encoding.block import Floats
from fedab_common.errors import InvalidInput
from fedab_common.spec import Spec, Waves

_STEP_SECONDS = (10.0, 60.0, 600.0, 3_600.0, 21_600.0, 86_400.0, 604_800.0)
_LAST_STEP_STRETCH = 10  # the last step stays open so many lengths while shares are missing
_ONLINE, _AWAY, _GONE = range(3)
_ABOUT_AS_MANY = 0.01
_NOBODY = 1e-9


@dataclass(frozen=True)
class Visits:
    """How devices come and go. Times are means of exponential laws; a visit starts at enrolment."""

    session: float
    away: float
    returning: float  # the chance of another visit, after each

    @classmethod
    def checked(
        cls, session: float | None, away: float | None, returning: float | None
    ) -> Self | None:
        """The visits that the options describe; None if none is given."""
        if session is None and away is None and returning is None:
            return None
        chance = named_options.number(
            "chance of returning", 1.0 if returning is None else returning
        )
        if not 0 <= chance <= 1:
            raise InvalidInput(f"--return is a chance from 0 to 1, not {chance:g}.")
        if session is None or (away is None and chance):
            raise InvalidInput(
                "Say how often devices are online with both --session and --away, in seconds."
            )
        stay, gap = (
            named_options.number("session", session),
            named_options.number("time away", away if chance else 1),
        )
        if not all(0.001 <= seconds <= limits.MAX_STEP_SECONDS for seconds in (stay, gap)):
            raise InvalidInput("--session and --away must be from 0.001 seconds to 90 days.")
        return cls(stay, gap, chance)

    @property
    def rates(self) -> Floats:
        """The rates of moving between online, away and gone, as a generator matrix."""
        leaving = np.array([-1, self.returning, 1 - self.returning]) / self.session
        return np.array([leaving, [1 / self.away, -1 / self.away, 0], [0, 0, 0]])

    def after(self, seconds: float) -> Floats:
        """The chance of going from each state to each in this time."""
        chances: Floats = expm(self.rates * seconds)
        return chances

    def seen(self, seconds: float) -> Floats:
        """The chance of going from each state to each, and being online at some time between."""
        unseen = np.diag([0, np.exp(-seconds / self.away), 1])
        chances: Floats = np.maximum(self.after(seconds) - unseen, 0)
        return chances

    def enrolled_over(self, seconds: float) -> Floats:
        """The states at the end of a time over which devices enrol evenly (Van Loan's integral)."""
        both = np.block([[self.rates * seconds, np.eye(3)], [np.zeros((3, 6))]])
        states: Floats = expm(both)[_ONLINE, 3:]
        return states


def turnouts(spec: Spec, visits: Visits, waves: int) -> Iterator[Turnout]:
    """What share peers would count at each of several step lengths, and what a trustee would."""
    timing, own = spec.waves or Waves(devices=1), spec.aggregation.step_seconds
    for steps in sorted({own, *((seconds,) * 4 for seconds in _STEP_SECONDS)}, key=sum):
        # One wave runs at a time, and a step that waits for anyone lasts its whole length.
        every = max(timing.every_seconds, sum(steps)) if spec.waves else timing.every_seconds
        joining = visits.enrolled_over(every) @ visits.after(timing.window_seconds) / waves
        counted, dropout = _among_peers(
            visits, steps, every, joining, waves, spec.aggregation.max_dropout
        )
        yield Turnout(
            masks=("peers", "both"),
            step_seconds=steps,
            counted=counted,
            dropout=dropout,
            counted_at_best=_among_peers(visits, steps, every, joining, waves, 1.0)[0],
            seconds=waves * every + timing.window_seconds + sum(steps),
        )
    # A device sends a report as it enrols, and that one counts unless a later one replaces it.
    yield Turnout(
        masks=("trustee",),
        step_seconds=None,
        counted=1.0,
        dropout=0.0,
        counted_at_best=1.0,
        seconds=waves * timing.every_seconds + timing.window_seconds,
    )


def counted_share(spec: Spec, rows: Sequence[Turnout]) -> float:
    """The share that the spec's own mode and steps would count; 1 if no visits are described."""
    own = spec.aggregation.step_seconds if spec.mode.among_peers else None
    return next((row.counted for row in rows if row.step_seconds == own), 1.0)


def proposal(spec: Spec, rows: Sequence[Turnout]) -> Proposal | None:
    """The shortest steps that count about as many as any, with room for their dropouts."""
    options = [
        Proposal(step_seconds=row.step_seconds[0], max_dropout=most, counted=row.counted_at_best)
        for row in rows
        if row.step_seconds and len(set(row.step_seconds)) == 1
        if (most := math.ceil(20 * row.dropout + 1) / 20) + spec.aggregation.max_colluding < 1
    ]
    best = max((option.counted for option in options), default=0.0)
    if best < counted_share(spec, rows) + _ABOUT_AS_MANY:
        return None
    return next(option for option in options if option.counted > best - _ABOUT_AS_MANY)


def _among_peers(
    visits: Visits, steps: Sequence[float], every: float, joining: Floats, waves: int, most: float
) -> tuple[float, float]:
    """The share that is counted if a wave aborts above `most` dropout, and the largest dropout."""
    first, second, third = map(visits.seen, steps[:3])
    uploads = first @ second @ third
    reveals = uploads @ visits.seen(_LAST_STEP_STRETCH * steps[3])
    taken, period = uploads @ visits.after(max(every - sum(steps[:3]), 0)), visits.after(every)
    waiting, counted, worst = np.zeros(3), 0.0, 0.0
    for _ in range(waves):
        waiting = waiting + joining
        roster = (waiting @ first).sum()
        dropout = 1 - (waiting @ reveals).sum() / roster if roster > _NOBODY else 1.0
        worst = max(worst, dropout)
        if dropout <= most:
            counted += (waiting @ uploads).sum()
        waiting = waiting @ (period - taken if dropout <= most else period)
    return min(counted, 1.0), min(worst, 1.0)
