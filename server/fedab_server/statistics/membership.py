"""Whether a comparison is between like people.

Assignment is random, but who has a value, or is in a segment, can depend on the arm. The share of
such devices is compared like any rate. A difference shows that the treatment has chosen them.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fedab_common.encoding import Block, blocks
from fedab_common.spec import Analysis, Metric, Segment, Spec
from fedab_server.statistics.arms import Arms
from fedab_server.statistics.asymptotic import Asymptotic
from fedab_server.statistics.channels import Channels, Flags, Floats, Weight
from fedab_server.statistics.comparison import Comparison
from fedab_server.statistics.moments import Moments

# The chance, over all looks, of a false alarm in an arm: for its skipping metrics together, and for
# its segments together.
FALSE_ALARMS = 0.006
_RATE = Metric(name="share", bounds=(0, 1))


class Shares(NamedTuple):
    """The share of each arm's devices that is in a cell, as of each look."""

    control: Floats
    treated: Floats
    differ: Flags


def with_value(arms: Arms) -> dict[tuple[str, str], Shares]:
    """The shares that have a value, by arm and by metric with missing = "skip"."""
    skipping = [block for block in blocks(arms.spec) if block.metric.skips and not block.segment]
    return {
        (block.metric.name, arm): _compare(arms, arm, [block], len(skipping))
        for block in skipping
        for arm in arms.treated
    }


def in_segment(arms: Arms, segment: Segment, arm: str) -> Shares:
    """The shares that are in each of a segment's values, which lie side by side."""
    tests = sum(len(each.labels) for each in arms.spec.segments)
    return _compare(arms, arm, counters(arms.spec, segment), tests)


def counters(spec: Spec, segment: Segment) -> tuple[Block, ...]:
    """The blocks that count a segment's devices, each with noise of its own.

    If every metric skips, the first one's devices with a value must stand for them.
    """
    own = [block for block in blocks(spec) if block.segment == segment]
    return tuple([block for block in own if not block.metric.skips] or own[:1])


def cell_sizes(counting: Sequence[Block], arm: Channels) -> tuple[Floats, Floats]:
    """The best estimate of each cell's devices from these blocks, and the variance of its noise."""

    def tallies(block: Block) -> tuple[Floats, Floats]:
        if block.segment:
            return arm.side_by_side(block).tallies(replace(block, start=0).members())[:2]
        return arm.tallies(block.members())[:2]

    counts, noises = zip(*map(tallies, counting), strict=True)
    precisions = np.array([1 / (noise.sum(axis=-1) + 1e-100) for noise in noises])
    total = precisions.sum(axis=0)
    return (precisions / total * np.sum(counts, axis=-1)).sum(axis=0), 1 / total


def counted(arms: Arms, arm: str) -> Comparison:
    """Among peers, the shares of those due that were counted. They are public, so have no noise."""
    (*sides, setting), shares = arms.among_due(arm, _for_shares(arms, arms.analysis.confidence))
    control, treated = (
        _as_rate(side.n / np.minimum(share, 1), np.asarray(side.n), 0.0)
        for side, share in zip(sides, shares, strict=True)
    )
    return Asymptotic(_RATE, control, treated, setting)


def _compare(arms: Arms, arm: str, counting: Sequence[Block], tests: int) -> Shares:
    *sides, setting = arms.pair(arm, _for_shares(arms))
    control, treated = (
        replace(_as_rate(side.n, *cell_sizes(counting, side)), kurtosis=side.kurtosis / 2)
        for side in sides
    )
    cells = len(segment.labels) if (segment := counting[0].segment) else 1
    shares = Asymptotic(_RATE, control, treated, replace(setting, cells=cells))
    more, fewer = shares.beyond(0.0, FALSE_ALARMS / tests / 2)
    levels = np.clip(shares.control.value, 0, 1), np.clip(shares.treated.value, 0, 1)
    return Shares(*levels, setting.standing(more | fewer))


def _for_shares(arms: Arms, confidence: float = 0.95) -> Analysis:
    watched = arms.analysis.interval == "sequential"
    return Analysis(confidence=confidence, interval="sequential" if watched else "asymptotic")


def _as_rate(devices: Weight, members: Floats, noise: Weight) -> Moments:
    n = np.maximum(devices, 2.0)
    mean = {"x": 2 * members / n - 1, "xx": np.ones_like(members)}
    return Moments(n, mean, {"x": 4 * noise / n**2, "xx": 0.0}, {}, np.greater(devices, 1))
