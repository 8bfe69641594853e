"""What the order of a file's rows means. It is time only with --waves or --time-column."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from fedab.data.rows import Rows, order_of
from fedab.data.tables.table import Floats
from fedab_common.release import ARRIVAL_PARTS, edges_of
from fedab_server.statistics import split_moves

_MISPLACED = 0.05  # rows that are logged a little late are still in order


def shuffled(rows: Rows) -> Rows:
    """Shuffles the rows, always in the same way, so that the shards of one fleet agree."""
    order = np.random.default_rng(0).permutation(len(rows.arms))
    values = {key: column[order] for key, column in rows.values.items()}
    # Only a log with times has strays of the "same people", and that is never shuffled.
    return replace(rows, arms=rows.arms[order], values=values)


def order_warnings(rows: Rows, waves: int | None) -> Iterator[str]:
    """Warns if the devices will not arrive in order of time, and that seems to matter."""
    if rows.in_order_of_time:
        return
    unused = rows.unused_times
    ramps = unused and _split_moves(rows.arms[order_of(unused.exposures)], 1)
    if unused and waves and (ramps or waves > 1) and _is_unsorted(unused.exposures):
        yield (
            "--waves takes the rows to be in order of time, and a column of times says that they "
            f"are not. Give {unused.flags}."
        )
    elif unused and ramps and not waves:
        yield (
            "The split between the arms changes over time. That is a ramp, in which any other "
            f"change over time can pass for an effect: give {unused.flags} and --waves, so that "
            "the arms are compared within each wave."
        )
    elif not waves and not _sorted_by_arm(rows) and _split_moves(rows.arms, 1):
        yield (
            "The split between the arms changes along the rows. If they are in order of time, "
            "that is a ramp, and a change over time can pass for an effect: give --waves, so "
            "that the arms are compared within each wave."
        )


def simulation_warnings(rows: Rows, parts: Sequence[Fraction]) -> Iterator[str]:
    """Warns of arms that are sorted, or whose split moves, inside a simulated wave.

    A simulation mixes the rows of a wave, and so cannot show the harm.
    """
    if len(parts) > 1 and _sorted_by_arm(rows) and not rows.in_order_of_time:
        yield "The rows are sorted by arm, so the arms arrive in turn. Shuffle them."
    elif moved_inside(rows.arms, parts):
        yield (
            "The split between the arms moves inside a wave. A real run would give no verdict, "
            "and these figures leave out the bias."
        )


def moved_inside(arms: NDArray[np.int64], parts: Sequence[Fraction]) -> int | None:
    """Returns the first wave, from 1, inside which the arms' split moves, or None.

    `parts` are the shares of the rows at which the waves end.
    """
    for number, (start, stop) in enumerate(pairwise(edges_of(parts, len(arms))), 1):
        if _split_moves(arms[start:stop], len(parts)):
            return number
    return None


def _is_unsorted(times: Floats) -> bool:
    behind = np.maximum.accumulate(times) - times > _MISPLACED * np.ptp(times)
    return bool(behind.mean() > _MISPLACED)


def _sorted_by_arm(rows: Rows) -> bool:
    return int(np.count_nonzero(np.diff(rows.arms))) < len(np.unique(rows.arms))


def _split_moves(arms: NDArray[np.int64], tests: int) -> bool:
    count = arms.max(initial=0) + 1
    control, *others = np.array(
        [np.bincount(x, minlength=count) for x in np.array_split(arms, ARRIVAL_PARTS)]
    ).T
    return split_moves(control, others, tests)
