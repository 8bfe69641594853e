"""Intervals against the truth."""

from dataclasses import astuple, dataclass
from operator import add

import numpy as np

from fedab.simulation.records import Performance
from fedab_common.encoding.block import Floats
from fedab_server.statistics.comparison import Interval


@dataclass(frozen=True)
class Scores:
    """Counts of repeats, and sums over them, so that batches add up."""

    repeats: int = 0
    given: int = 0  # an interval at some look
    missed: int = 0  # at some look
    stopped: int = 0  # some look left out 0
    known: int = 0  # an interval at the last look, as for all below
    clear: int = 0  # it left out 0
    width: float = 0.0
    estimate: float = 0.0

    def __add__(self, other: "Scores") -> "Scores":
        return Scores(*map(add, astuple(self), astuple(other)))

    @property
    def performance(self) -> Performance:
        return Performance(
            coverage=1 - self.missed / self.given if self.given else None,
            mean_width=self.width / self.known if self.known else None,
            mean_estimate=self.estimate / self.known if self.known else None,
            power=self.clear / self.repeats,
            power_any_look=self.stopped / self.repeats,
            withheld=1 - self.known / self.repeats,
        )


def score(interval: Interval, truth: Floats | float, slack: float = 0.0) -> Scores:
    """Rows are looks. `slack` forgives rounding, which is all that a constant outcome's has."""
    estimate, lower, upper, known = map(np.atleast_2d, np.broadcast_arrays(*interval))
    missed = known & ~((lower - slack <= truth) & (truth <= upper + slack))
    clear = known & ((lower > slack) | (upper < -slack))
    last = known[-1]
    return Scores(
        repeats=len(last),
        given=int(known.any(axis=0).sum()),
        missed=int(missed.any(axis=0).sum()),
        stopped=int(clear.any(axis=0).sum()),
        known=int(last.sum()),
        clear=int(clear[-1].sum()),
        width=float((upper[-1, last] - lower[-1, last]).sum()),
        estimate=float(estimate[-1, last].sum()),
    )
