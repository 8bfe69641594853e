"""A comparison with every missing value set to the lower bound, and with each set to the upper.

These are Lee's bounds. If the treatment only removes people or only adds them, one of the two is
at most the effect on those who have a value in either arm, and the other at least that. The
argument is under "Who is missing" in docs/protocol/statistics.md.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fedab_common.encoding import Block, Cells, Histogram, expand
from fedab_common.plan import Term
from fedab_server.statistics.asymptotic import Asymptotic
from fedab_server.statistics.channels import Channels, Flags, Floats, Weight
from fedab_server.statistics.comparison import Comparison, Pair
from fedab_server.statistics.finite import FiniteSample
from fedab_server.statistics.moments import Filled, moments_of
from fedab_server.statistics.quantiles import Buckets, Quantiles

_LEAST_PRESENT = 1e-3
_SURE = 3.0  # standard errors


class Bounded(NamedTuple):
    """The comparison with the missing at each bound."""

    lowest: Comparison
    highest: Comparison
    sound: Flags  # false where devices are missing, and this kind of interval has no bound for that


def bounded(
    block: Block, pair: Pair, counted: tuple[Weight, Weight], *, monotone: bool = True
) -> Bounded:
    """Both bounds on a metric's own block. `counted` is each arm's share of those who were due.

    Without `monotone` selection, the control's missing go to the opposite bound (Manski's bounds).
    """
    *arms, setting = pair
    finite, metric = setting.analysis.interval == "finite-sample", block.metric
    due = [replace(arm, n=arm.n / share) for arm, share in zip(arms, counted, strict=True)]
    shares = [_present(block, *each) for each in zip(arms, counted, strict=True)]
    present = np.clip(np.minimum(shares[0], shares[1]), _LEAST_PRESENT, 1) if monotone else 1.0

    def at(side: int) -> Comparison:
        sides = zip(due, counted, (side if monotone else -side, side), strict=True)
        if isinstance(block, Histogram):
            control, treated = (
                Buckets(block, _padded(block, arm, share, end), finite, (end, present))
                for arm, share, end in sides
            )
            return Quantiles(metric, control, treated, setting)
        filled = [
            _filled(block, arm, share, _corner(block, arms[0], end), present)
            for arm, share, end in sides
        ]
        return (FiniteSample if finite else Asymptotic)(metric, filled[0], filled[1], setting)

    no_bound = bool(metric.denominator) and (finite or metric.bounds[0] < 0 < metric.bounds[1])
    return Bounded(at(-1), at(1), (np.minimum(*counted) >= 1) | (not no_bound))


def _present(block: Block, arm: Channels, counted: Weight) -> Floats:
    """The share of an arm's due that has a value; or a lower limit, where its error matters.

    A guardrail's scale rests on it, and too low a share only makes that stricter. In a ratio or
    a quantile its error moves both arms alike, which cancels unless the control is scaled.
    """
    n, share, noise = np.maximum(arm.n, 1), np.asarray(counted), np.zeros(1)
    if block.metric.skips:
        sizes, noises, _ = arm.tallies(block.members())
        share, noise = share * sizes.sum(axis=-1) / n, (share / n) ** 2 * noises.sum(axis=-1)
    error = np.sqrt(np.maximum(share * (1 - share), 0) * counted / n + noise)
    matters = block.metric.kind.is_average or bool(block.metric.relative_guardrail)
    least: Floats = share - _SURE * error * matters
    return least


def _corner(block: Block, control: Channels, side: int) -> dict[Term, Weight]:
    """The values, on the scale of [−1, 1], that pull a level furthest to this side."""
    if len(block.variables) == 1:
        return {"x": side}
    # The second variable is subtracted, times CUPED's coefficient or times the ratio.
    ratio = block.metric.denominator
    factor = np.sum(block.metric.bounds) if ratio else moments_of(block, control).covariance("xy")
    return {"x": side, "y": np.where(factor >= 0, -side, side) * 1.0}


def _filled(
    block: Block, arm: Channels, counted: Weight, corner: dict[Term, Weight], present: Weight
) -> Filled:
    """An arm's moments over all who were due, with each missing device at the corner."""
    share = np.asarray(counted)[..., None]
    mean, noise = share * arm.mean[..., block.place], share**2 * arm.noise[..., block.place]
    scale = share * np.broadcast_to(arm.scale, arm.noise.shape)[..., block.place]
    if isinstance(block, Cells):
        # At the lower bound a device adds nothing to "up", and at the upper nothing to "down".
        side = int(np.sign(corner["x"]))
        places = {"x": int(side > 0), "xx": 2}
        nothing = mean - (1 - share)
        means = {"x": -side * nothing[..., places["x"]], "xx": -nothing[..., 2]}
    else:
        places = {term: place for place, term in enumerate(block.terms)}
        values = expand(*(np.asarray(value, np.float64) for value in corner.values()))
        means = {term: mean[..., i] + (1 - counted) * values[i] for term, i in places.items()}
    return Filled(
        np.maximum(arm.n, 2.0),
        means,
        {term: noise[..., place] for term, place in places.items()},
        {term: scale[..., place] for term, place in places.items()},
        np.greater(arm.n, 1),
        kurtosis=arm.kurtosis,
        corner=corner,
        present=present,
    )


def _padded(block: Block, arm: Channels, counted: Weight, side: int) -> Channels:
    """An arm's channels over all who were due, with the uncounted in this side's last bucket."""
    share, place = np.asarray(counted)[..., None], block.start if side < 0 else block.place.stop - 1
    absent: Floats = np.where(np.arange(arm.mean.shape[-1]) == place, 1.0, -1.0)
    mean = share * arm.mean + (1 - share) * absent
    return replace(arm, mean=mean, noise=share**2 * arm.noise, scale=share * arm.scale)
