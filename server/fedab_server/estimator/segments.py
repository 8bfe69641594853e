"""Effects within private segments, and whether they differ between a segment's values."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import fdtrc, ndtri

from fedab_common.result import SegmentEffect
from fedab_common.spec import Segment
from fedab_server.estimator.asymptotic import Asymptotic
from fedab_server.estimator.channels import Flags, Floats
from fedab_server.estimator.comparison import Comparison
from fedab_server.estimator.finite import FiniteSample
from fedab_server.estimator.moments import Cell

_TOO_SMALL = "Too small: in one of the two arms, its devices are too few to tell from the noise."
_PROBE = 0.01  # the risk at which a margin stands for a standard error, skew and all


def differs(cells: Sequence[Comparison]) -> Floats:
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


def effects(segment: Segment, arm: str, cells: Sequence[Comparison]) -> Iterator[SegmentEffect]:
    """As of the last look."""
    for value, cell in zip(segment.labels, cells, strict=True):
        found: dict[str, object] = {"withheld": _TOO_SMALL}
        if cell.known[-1, 0]:
            numbers = (x[-1, 0] for x in (*cell.effect()[:3], cell.p_value()))
            found = dict(zip(("estimate", "lower", "upper", "p_value"), numbers, strict=True))
        assert isinstance(cell, Asymptotic | FiniteSample)
        control, treated = (max(a.size[-1, 0], 0) for a in cell.arms if isinstance(a, Cell))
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
    statistic = np.where(known, (effects - common) / (errors + 1e-150), 0) ** 2
    groups = np.maximum(known.sum(axis=0), 2)
    freedom = np.array([cell.freedom for cell in cells if isinstance(cell, Asymptotic)])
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
