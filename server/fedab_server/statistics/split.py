"""Whether the split between the arms has moved. Arms and the order of enrolment are public.

Arms are compared within each wave, so a split may change between waves. Inside one, the later
devices are then mostly in one arm, and whatever else changed with time passes for an effect.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, xlogy

from fedab_common.release import WaveRelease
from fedab_common.spec import Spec
from fedab_server import sample_ratio

FALSE_ALARMS = 0.002  # for an arm, over any number of waves


@dataclass(frozen=True)
class Move:
    """The arm's share of its own and the control's devices, before and after a point."""

    before: float
    after: float
    p_value: float  # allowing for the number of points


def largest_move(control: ArrayLike, treated: ArrayLike) -> Move:
    """The clearest change of the split over a sequence of counts, by the likelihood-ratio test."""
    counts = np.array([control, treated], np.float64)
    first, total = counts.cumsum(axis=1)[:, :-1], counts.sum(axis=1, keepdims=True)
    if not (first.size and total.all()):
        return Move(0, 0, 1)
    tables = np.array([first, total - first])  # by side, arm and point
    sides = tables.sum(axis=1, keepdims=True)
    expected = sides * total / total.sum()
    seen = tables - np.clip(tables - expected, -0.5, 0.5)
    statistic = 2 * (xlogy(seen, seen) - xlogy(seen, expected + 1e-300)).sum(axis=(0, 1))
    point = statistic.argmax()
    before, after = (tables / np.maximum(sides, 1))[:, 1, point]
    return Move(before, after, 2 * len(statistic) * ndtr(-math.sqrt(max(statistic[point], 0))))


def moved_inside(moves: Iterable[Move]) -> int | None:
    """The place of the first wave inside which an arm's share moved, given each one's largest move.

    The k-th wave takes the part 1/(k(k + 1)) of the false alarms.
    """
    beyond_chance = (m.p_value < FALSE_ALARMS / (k * (k + 1)) for k, m in enumerate(moves, 1))
    return next((place for place, moved in enumerate(beyond_chance) if moved), None)


def split_moves(control: ArrayLike, treated: Sequence[ArrayLike], tests: int) -> bool:
    """Whether any arm's share moves over these counts. So many `tests` share one level."""
    level = FALSE_ALARMS / tests / max(len(treated), 1)
    return any(largest_move(control, arm).p_value < level for arm in treated)


def moved_reason(wave: int) -> str:
    """Why a split that moved inside this wave rules out a verdict for good."""
    return (
        f"The split moved inside wave {wave}, so time may pass for an effect. The experiment must "
        "be run again."
    )


def moved_between(waves: Sequence[WaveRelease], arm: int) -> Move | None:
    move = largest_move(*([wave.totals[side].reported for wave in waves] for side in (0, arm)))
    return move if move.p_value < FALSE_ALARMS / len(waves) else None


def ramped_to_weights(spec: Spec, waves: Sequence[WaveRelease]) -> int:
    """The place of the wave since which the split is the intended one, after a change; else 0."""
    treated = range(1, len(spec.arms))
    start = next(
        start
        for start in range(len(waves))
        if not any(moved_between(waves[start:], arm) for arm in treated)
    )
    since = np.sum([[arm.reported for arm in wave.totals] for wave in waves[start:]], axis=0)
    return start if sample_ratio.p_value(spec.split, since.tolist()) >= sample_ratio.LEVEL else 0
