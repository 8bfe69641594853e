"""The smallest experiment, split by the spec's weights, that meets a goal."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial

from scipy.optimize import brentq
from scipy.special import ndtri

from fedab.planning import schedule
from fedab.planning.design import Design, Totals
from fedab.planning.forecast import Forecast, forecast
from fedab.planning.outcome import ExpectedOutcome
from fedab.planning.schedule import Sizes
from fedab.planning.sizes import split
from fedab_common import limits
from fedab_common.errors import InvalidInput

# Judges the totals that each design would have, in the order of the designs.
Goal = Callable[[Sequence[Totals]], bool]

_FEWEST_HONEST = 10  # no size is recommended below this: its intervals would mean little
_TOLERANCE = 0.001
_VERDICT_TOLERANCE = 0.005
_QUANTILE_TOLERANCE = 0.02  # its power is itself only estimated


def for_chance(
    design: Design,
    outcome: ExpectedOutcome,
    arm: int,
    chance: Callable[[Forecast], float],
    wanted: float,
) -> Sizes | None:
    """The least sizes at which a comparison has the wanted chance, such as its power."""

    def goal(totals: Sequence[Totals]) -> bool:
        return chance(forecast(design.spec, outcome, totals[0], arm)) >= wanted

    return _smallest([design], goal, _QUANTILE_TOLERANCE if outcome.metric.quantile else _TOLERANCE)


def for_verdict(
    design: Design, chance: Callable[[Sizes], float], wanted: float, below: int | None = None
) -> Sizes | None:
    """The least sizes at which "ship" has the wanted chance; None if they are not `below` that
    total.

    A chance is dear to compute, so this interpolates where the others bisect.
    """
    least, most = _least(design), below or limits.MAX_DEVICES - len(design.spec.arms)
    enough: list[int] = []

    @cache
    def excess(log_total: float) -> float:
        total, found = round(math.exp(log_total)), 0.0
        with suppress(InvalidInput):  # the accountant may refuse a tiny arm
            found = chance(split(design.spec, total))
        enough.extend([total] if found >= wanted else [])
        return float(ndtri(min(max(found, 1e-4), 1 - 1e-9)) - ndtri(wanted)) + 1e-9

    floor, ceiling, stride = math.log(least), math.log(most), math.log(3)
    low = high = ceiling if below else min(max(math.log(50_000), floor), ceiling)
    while excess(high) < 0 and high < ceiling:
        low, high = high, min(high + stride, ceiling)
    while excess(low) > 0 and low > floor:
        low, high = max(low - stride, floor), low
    if excess(low) < 0 < excess(high):
        brentq(excess, low, high, xtol=_VERDICT_TOLERANCE)
    return split(design.spec, min(enough)) if enough and least <= most else None


def for_cuped(design: Design, outcome: ExpectedOutcome) -> Sizes | None:
    """The least sizes at which the covariate narrows the interval, despite the noise it adds."""
    bare = outcome.metric.without_covariate()
    plain = design.with_metric(bare)
    unadjusted = replace(outcome, metric=bare, columns=outcome.columns[:1])

    def goal(totals: Sequence[Totals]) -> bool:
        cuped = forecast(design.spec, outcome, totals[0], 1).margin() or math.inf
        return cuped < (forecast(plain.spec, unadjusted, totals[1], 1).margin() or math.inf)

    return _smallest([design, plain], goal, _TOLERANCE)


def _smallest(designs: Sequence[Design], goal: Goal, tolerance: float) -> Sizes | None:
    """None if no experiment within the device limit meets the goal."""
    sizes = partial(split, designs[0].spec)

    def calibrated(total: int) -> list[Totals]:
        return [design.totals(sizes(total)) for design in designs]

    def meets(near: Sequence[Totals], total: int) -> bool:
        return goal([d.resized(t, sizes(total)) for d, t in zip(designs, near, strict=True)])

    least, most = _least(designs[0]), limits.MAX_DEVICES - len(designs[0].spec.arms)
    if least > most:
        return None
    total = max(least, 20_000)
    for _ in range(20):
        near = total
        try:
            total = _first(partial(meets, calibrated(near)), least, most, tolerance)
        except InvalidInput:
            break
        if abs(total - near) <= tolerance * total or not designs[0].noisy:
            break
    step = tolerance
    while total <= most:
        # The accountant may refuse a tiny arm and accept a larger one.
        with suppress(InvalidInput):
            if goal(calibrated(total)):
                return sizes(total)
        total, step = math.ceil(total * (1 + step)), step * 2
    return None


def _least(design: Design) -> int:
    """Enough for equal waves to be cut on time."""
    spec, aggregation = design.spec, design.spec.aggregation
    kept = 1 - aggregation.max_dropout - aggregation.max_colluding
    if spec.mode.takes_reports:
        kept = 1 - design.dropout
    arm = max((_FEWEST_HONEST + 1) / kept, len(design.parts) * schedule.floor(spec))
    return math.ceil(arm / min(spec.split) / (1 - design.absent))


def _first(meets: Callable[[int], bool], low: int, high: int, tolerance: float) -> int:
    """Bisects on a logarithmic scale. Gives `high` if nothing less meets the goal."""
    if meets(low):
        return low
    while high - low > max(1, tolerance * low / 4):
        middle = max(low + 1, math.isqrt(low * high))
        low, high = (low, middle) if meets(middle) else (middle, high)
    return high
