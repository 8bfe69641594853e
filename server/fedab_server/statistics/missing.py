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
from fedab_server.statistics.quantiles import Quantiles

_LEAST_PRESENT = 1e-3


class Bounded(NamedTuple):
    """The comparison with the missing at each bound."""

    lowest: Comparison
    highest: Comparison
    sound: Flags  # false where devices are missing, and this kind of interval has no bound for that


def bounded(block: Block, pair: Pair, counted: tuple[Weight, Weight]) -> Bounded:
    """Both bounds on a metric's own block. `counted` is each arm's share of those who were due."""
    *arms, setting = pair
    finite, metric = setting.analysis.interval == "finite-sample", block.metric
    due = [replace(arm, n=arm.n / share) for arm, share in zip(arms, counted, strict=True)]
    shares = [
        arm.tallies(block.members())[0].sum(axis=-1) / np.maximum(arm.n, 1) * share
        if metric.skips
        else share
        for arm, share in zip(arms, counted, strict=True)
    ]
    present = np.clip(np.minimum(shares[0], shares[1]), _LEAST_PRESENT, 1)

    def at(side: int) -> Comparison:
        if isinstance(block, Histogram):
            place = block.start if side < 0 else block.place.stop - 1
            padded = [_padded(*each, place) for each in zip(due, counted, strict=True)]
            return Quantiles(block, padded[0], padded[1], setting, (side, present))
        corner = _corner(block, arms[0], side)
        filled = [_filled(block, *each, corner, present) for each in zip(due, counted, strict=True)]
        return (FiniteSample if finite else Asymptotic)(metric, filled[0], filled[1], setting)

    complete = np.minimum(*counted) >= 1
    return Bounded(at(-1), at(1), complete | (not (finite and metric.denominator)))


def _corner(block: Block, control: Channels, side: int) -> dict[Term, Weight]:
    """The values, on the scale of [−1, 1], that pull a level furthest to this side."""
    if len(block.variables) == 1:
        return {"x": side}
    low, high = block.metric.bounds
    moments = moments_of(block, control)
    # The second variable is subtracted, times the ratio or times CUPED's coefficient.
    factor = moments.covariance("xy")
    if block.metric.denominator:
        factor = low + high + (high - low) * moments.mean["x"]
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


def _padded(arm: Channels, counted: Weight, place: int) -> Channels:
    """An arm's channels over all who were due, with the uncounted in the bucket at this place."""
    share = np.asarray(counted)[..., None]
    absent: Floats = np.where(np.arange(arm.mean.shape[-1]) == place, 1.0, -1.0)
    mean = share * arm.mean + (1 - share) * absent
    return replace(arm, mean=mean, noise=share**2 * arm.noise, scale=share * arm.scale)
