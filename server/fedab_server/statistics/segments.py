"""Effects within private segments, and whether they differ between a segment's values."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache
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
from fedab_server.statistics.channels import Flags, Floats, Weight
from fedab_server.statistics.comparison import Comparison
from fedab_server.statistics.effects import holm
from fedab_server.statistics.membership import Shares
from fedab_server.statistics.tails import as_normal

_TOO_SMALL = "Too small: in one of the two arms, its devices are too few to tell from the noise."
_MOVED = "Not comparable: the segment's sizes differ between the arms."
_UNLIKE = "Not comparable: the shares with a value differ between the arms."
_VALUES_NAMED = 3
_PROBE = 0.01  # the risk at which a margin stands for a standard error, skew and all


def segments_differ(cells: Comparison) -> Floats:
    """The p-value, over all looks, of one effect in all the cells that are large enough.

    `cells` is from `Arms.compare_cells`. The p-value is 1 where fewer than two are large enough.
    """
    known, effects = _apart(cells, cells.known) > 0, _apart(cells, cells.difference)
    p = (_welch if isinstance(cells, Asymptotic) else _intervals_part)(cells, known, effects)
    if cells.setting.sequential:
        # A sum of many squares forgets its past twice as fast as each of the errors does.
        p = cells.setting.boundary((cells.correlations**2).mean(axis=1)).overall(p)
    return np.where(known.sum(axis=0) > 1, p, 1.0)


def _apart(cells: Comparison, values: Weight | Flags) -> Floats:
    """Values of cells that lie side by side, by cell, look and repeat."""
    whole = np.broadcast_to(np.asarray(values, np.float64), cells.difference.shape)
    return whole.reshape(len(whole), cells.setting.cells, -1).swapaxes(0, 1)


@dataclass(frozen=True)
class Breakdowns:
    """All of a result's segments, as of the last look."""

    effects: list[SegmentEffect] = field(default_factory=list)
    tests: list[SegmentTest] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def breakdowns(arms: Arms, with_value: Mapping[tuple[str, str], Shares]) -> Breakdowns:
    spec, found, tests, moved = arms.spec, Breakdowns(), {}, set()

    @cache
    def sizes(counting: tuple[Block, ...], arm: str) -> Floats:
        each_wave = membership.cell_sizes(counting, arms.waves[arm])[0]
        total: Floats = np.maximum(each_wave.sum(axis=0), 0)
        return total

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
        cells = arms.compare_cells(block, arm)
        counting = (block,) if block.metric.skips else membership.counters(spec, block.segment)
        both = sizes(counting, arms.control), sizes(counting, arm)
        found.effects.extend(_effects(block.segment, arm, cells, both, why))
        if not why and cells.known[-1].sum() > 1:
            tests[block.segment.name, block.metric.name, arm] = segments_differ(cells)[-1, 0]
    adjusted = zip(tests.items(), holm(list(tests.values())), strict=True)
    found.tests.extend(
        SegmentTest(segment=segment, metric=metric, arm=arm, p_value=p, p_value_holm=p_holm)
        for ((segment, metric, arm), p), p_holm in adjusted
    )
    return found


def _moved(segment: Segment, control: str, arm: str, shares: Shares) -> str | None:
    latest = (each[-1] for each in shares)
    uneven = [
        f"{label} is {before:.1%} of {control} and {after:.1%} of {arm}"
        for label, before, after, differ in zip(segment.labels, *latest, strict=True)
        if differ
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
    segment: Segment,
    arm: str,
    cells: Comparison,
    sizes: tuple[Floats, Floats],
    withheld: str | None,
) -> Iterator[SegmentEffect]:
    columns = () if withheld else (*cells.effect()[:3], cells.p_value())
    for index, value in enumerate(segment.labels):
        found: dict[str, object] = {"withheld": withheld or _TOO_SMALL}
        found["comparable"] = not withheld
        if cells.known[-1, index] and not withheld:
            numbers = (x[-1, index] for x in columns)
            found = dict(zip(("estimate", "lower", "upper", "p_value"), numbers, strict=True))
        names = {"segment": segment.name, "value": value, "metric": cells.metric.name, "arm": arm}
        yield SegmentEffect.model_validate(
            names | found | {"control_size": sizes[0][index], "arm_size": sizes[1][index]}
        )


def _welch(cells: Comparison, known: Flags, effects: Floats) -> Floats:
    """Welch's analysis of variance, with each cell's error taken towards the common effect."""
    assert isinstance(cells, Asymptotic)
    below, above = (_apart(cells, margin) / -ndtri(_PROBE) for margin in cells.margins(_PROBE))
    errors = (below + above) / 2
    for _ in range(3):
        weights = np.where(known, 1 / (errors**2 + 1e-300), 0)
        shares = weights / (weights.sum(axis=0) + 1e-300)
        common = (shares * effects).sum(axis=0)
        errors = np.where(effects > common, below, above)
    gaps = np.where(known, np.abs(effects - common) / (errors + 1e-150), 0)
    statistic = as_normal(gaps, *(_apart(cells, x) for x in cells.tails)) ** 2
    groups = np.maximum(known.sum(axis=0), 2)
    freedom = _apart(cells, cells.freedom)
    doubt = (known * (1 - shares) ** 2 / freedom).sum(axis=0) / (groups**2 - 1) + 1e-12
    ratio = statistic.sum(axis=0) / (groups - 1) / (1 + 2 * (groups - 2) * doubt)
    p: Floats = fdtrc(groups - 1, 1 / (3 * doubt), ratio)
    return p


def _intervals_part(cells: Comparison, known: Flags, effects: Floats) -> Floats:
    """The least error rate at which Bonferroni's intervals share no point, by bisection."""
    meet, part = np.full_like(effects[0], -100), np.zeros_like(effects[0])
    for _ in range(16):
        middle = (meet + part) / 2
        risk = np.tile(np.exp(middle) / (2 * len(effects)), len(effects))
        below, above = (_apart(cells, margin) for margin in cells.margins(risk))
        highest_start = np.where(known, effects - below, -np.inf).max(axis=0)
        apart = highest_start > np.where(known, effects + above, np.inf).min(axis=0)
        meet, part = np.where(apart, meet, middle), np.where(apart, middle, part)
    p: Floats = np.exp(part)
    return p
