"""Effects within private segments, and whether they differ between a segment's values."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product

import numpy as np
from scipy.special import fdtrc, ndtri

from fedab_common.encoding import Block, blocks
from fedab_common.prose import listed
from fedab_common.result import SegmentEffect, SegmentTest
from fedab_common.spec import Segment
from fedab_server.statistics import membership
from fedab_server.statistics.arms import Arms
from fedab_server.statistics.asymptotic import Asymptotic
from fedab_server.statistics.channels import Flags, Floats
from fedab_server.statistics.comparison import Comparison
from fedab_server.statistics.effects import holm
from fedab_server.statistics.membership import Shares
from fedab_server.statistics.tails import as_normal

_TOO_SMALL = "Too small: in one of the two arms, its devices are too few to tell from the noise."
_MOVED = "Not comparable: the segment's sizes differ between the arms."
_UNLIKE = "Not comparable: the shares with a value differ between the arms."
_VALUES_NAMED = 3
_PROBE = 0.01  # the risk at which a margin stands for a standard error, skew and all


def segments_differ(cells: Sequence[Comparison]) -> Floats:
    """The p-value, over all looks, of one effect in all the cells that are large enough.

    It is 1 where fewer than two are.
    """
    known = np.array([cell.known for cell in cells])
    effects = np.array([cell.difference for cell in cells])
    if cells[0].analysis.interval == "finite-sample":
        p = _intervals_part(cells, known, effects)
    else:
        p = _welch(cells, known, effects)
    if cells[0].setting.sequential:
        # A sum of many squares forgets its past twice as fast as each of the errors does.
        correlations = np.mean([cell.correlations**2 for cell in cells], axis=0)
        p = cells[0].setting.boundary(correlations).overall(p)
    return np.where(known.sum(axis=0) > 1, p, 1.0)


@dataclass(frozen=True)
class Breakdowns:
    """All of a result's segments, as of the last look."""

    effects: list[SegmentEffect] = field(default_factory=list)
    tests: list[SegmentTest] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def breakdowns(arms: Arms, with_value: Mapping[tuple[str, str], Shares]) -> Breakdowns:
    spec, found, tests, moved = arms.spec, Breakdowns(), {}, set()
    for segment, arm in product(spec.segments, arms.treated):
        if warning := _moved(segment, spec.arms[0], arm, membership.in_segment(arms, segment, arm)):
            moved.add((segment, arm))
            found.warnings.append(warning)
    for block, arm in product(blocks(spec), arms.treated):
        if not block.segment:
            continue
        shares, why = with_value.get((block.metric.name, arm)), None
        if (block.segment, arm) in moved:
            why = _MOVED
        elif shares and shares.differ[-1, 0]:
            why = _UNLIKE
        cells = [arms.compare(block, arm, cell) for cell in range(len(block.segment.labels))]
        found.effects.extend(_effects(arms, block, block.segment, arm, cells, why))
        if not why and sum(cell.known[-1, 0] for cell in cells) > 1:
            tests[block.segment.name, block.metric.name, arm] = segments_differ(cells)[-1, 0]
    adjusted = zip(tests.items(), holm(list(tests.values())), strict=True)
    found.tests.extend(
        SegmentTest(segment=segment, metric=metric, arm=arm, p_value=p, p_value_holm=p_holm)
        for ((segment, metric, arm), p), p_holm in adjusted
    )
    return found


def _moved(segment: Segment, control: str, arm: str, shares: Sequence[Shares]) -> str | None:
    uneven = [
        f"{label} is {each.control[-1, 0]:.1%} of {control} and {each.treated[-1, 0]:.1%} of {arm}"
        for label, each in zip(segment.labels, shares, strict=True)
        if each.differ[-1, 0]
    ]
    if not uneven:
        return None
    remedy = 'give it combine = "first", and ' if segment.combine == "last" else ""
    return (
        f"Segment {segment.name} has other sizes in {arm}: {listed(uneven[:_VALUES_NAMED])}. The "
        "treatment seems to move people between its values, so no effect within them is shown. "
        f"Next time, {remedy}record it before the treatment is seen."
    )


def _effects(
    arms: Arms,
    block: Block,
    segment: Segment,
    arm: str,
    cells: Sequence[Comparison],
    withheld: str | None,
) -> Iterator[SegmentEffect]:
    counting = [block] if block.metric.skips else membership.counters(arms.spec, segment)
    for index, (value, cell) in enumerate(zip(segment.labels, cells, strict=True)):
        found: dict[str, object] = {"withheld": withheld or _TOO_SMALL}
        found["comparable"] = not withheld
        if cell.known[-1, 0] and not withheld:
            numbers = (x[-1, 0] for x in (*cell.effect()[:3], cell.p_value()))
            found = dict(zip(("estimate", "lower", "upper", "p_value"), numbers, strict=True))
        control, treated = (
            max(membership.cell_size(counting, index, arms.waves[side])[0].sum(), 0)
            for side in (arms.spec.arms[0], arm)
        )
        names = {"segment": segment.name, "value": value, "metric": cell.metric.name, "arm": arm}
        yield SegmentEffect.model_validate(
            names | found | {"control_size": control, "arm_size": treated}
        )


def _welch(cells: Sequence[Comparison], known: Flags, effects: Floats) -> Floats:
    """Welch's analysis of variance, with each cell's error taken towards the common effect."""
    below, above = np.stack([cell.margins(_PROBE) for cell in cells], axis=1) / -ndtri(_PROBE)
    errors = (below + above) / 2
    for _ in range(3):
        weights = np.where(known, 1 / (errors**2 + 1e-300), 0)
        shares = weights / (weights.sum(axis=0) + 1e-300)
        common = (shares * effects).sum(axis=0)
        errors = np.where(effects > common, below, above)
    gaps = np.where(known, np.abs(effects - common) / (errors + 1e-150), 0)
    normal = [cell for cell in cells if isinstance(cell, Asymptotic)]
    statistic = np.array([as_normal(x, *c.tails) for x, c in zip(gaps, normal, strict=True)]) ** 2
    groups = np.maximum(known.sum(axis=0), 2)
    freedom = np.array([cell.freedom for cell in normal])
    doubt = (known * (1 - shares) ** 2 / freedom).sum(axis=0) / (groups**2 - 1) + 1e-12
    ratio = statistic.sum(axis=0) / (groups - 1) / (1 + 2 * (groups - 2) * doubt)
    p: Floats = fdtrc(groups - 1, 1 / (3 * doubt), ratio)
    return p


def _intervals_part(cells: Sequence[Comparison], known: Flags, effects: Floats) -> Floats:
    """The least error rate at which Bonferroni's intervals share no point, by bisection."""
    meet, part = np.full_like(effects[0], -100), np.zeros_like(effects[0])
    for _ in range(16):
        middle = (meet + part) / 2
        risk = np.exp(middle) / (2 * len(cells))
        below, above = np.stack([cell.margins(risk) for cell in cells], axis=1)
        highest_start = np.where(known, effects - below, -np.inf).max(axis=0)
        apart = highest_start > np.where(known, effects + above, np.inf).min(axis=0)
        meet, part = np.where(apart, meet, middle), np.where(apart, middle, part)
    p: Floats = np.exp(part)
    return p
