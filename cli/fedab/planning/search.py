"""The smallest experiment, split by the spec's weights, that meets a goal."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, partial

from fedab.planning.assumptions import Outcome
from fedab.planning.forecast import Arm, Forecast
from fedab.planning.sizes import reporters
from fedab_common import limits
from fedab_common.errors import InvalidInput
from fedab_common.plan import Noise
from fedab_common.plan.rules import allowance
from fedab_common.privacy import calibrate
from fedab_common.spec import Spec

# Judges the arms that each candidate spec would have, in the order of the candidates.
Goal = Callable[[Sequence[Sequence[Arm]]], bool]

_FEWEST_HONEST = 10  # no size is recommended below this: its intervals would mean little
_TOLERANCE = 0.001


def for_power(
    spec: Spec, outcome: Outcome, arm: int, effect: float, power: float, dropout: float, noisy: bool
) -> tuple[int, ...] | None:
    def goal(arms: Sequence[Sequence[Arm]]) -> bool:
        return _forecast(spec, outcome, arms[0], arm).power(effect) >= power

    return _smallest([spec], goal, dropout, noisy)


def for_cuped(spec: Spec, outcome: Outcome, dropout: float) -> tuple[int, ...] | None:
    """From where the covariate narrows the first treatment's interval, its channels paid for."""
    bare = outcome.metric.model_copy(update={"covariate": None})
    metrics = tuple(bare if metric.name == bare.name else metric for metric in spec.metrics)
    plain = spec.model_copy(update={"metrics": metrics})
    unadjusted = replace(outcome, metric=bare, columns=outcome.columns[:1])

    def goal(arms: Sequence[Sequence[Arm]]) -> bool:
        cuped = _forecast(spec, outcome, arms[0], 1).margin() or math.inf
        return cuped < (_forecast(plain, unadjusted, arms[1], 1).margin() or math.inf)

    return _smallest([spec, plain], goal, dropout, noisy=True)


def _forecast(spec: Spec, outcome: Outcome, arms: Sequence[Arm], treated: int) -> Forecast:
    return Forecast(spec, outcome, arms[0], arms[treated], sum(arm.reporters for arm in arms))


def _smallest(
    specs: Sequence[Spec], goal: Goal, dropout: float, noisy: bool
) -> tuple[int, ...] | None:
    """None if no experiment within the device limit meets the goal."""
    spec = specs[0]

    def sizes(total: int) -> tuple[int, ...]:
        return tuple(math.ceil(total * share) for share in spec.split)

    def arms(candidate: Spec, total: int, calibrated: int) -> list[Arm]:
        if not noisy:
            return [Arm(reporters(size, dropout)) for size in sizes(total)]
        return [
            Arm(reporters(size, dropout), _noise(candidate, near), reporters(near, dropout))
            for size, near in zip(sizes(total), sizes(calibrated), strict=True)
        ]

    def meets(total: int, calibrated: int) -> bool:
        return goal([arms(candidate, total, calibrated) for candidate in specs])

    kept = 1 - spec.aggregation.max_dropout - spec.aggregation.max_colluding
    least = math.ceil((_FEWEST_HONEST + 1) / kept / min(spec.split))
    most = limits.MAX_DEVICES - len(spec.arms)
    if least > most:
        return None
    total = max(least, 20_000)
    for _ in range(20):
        calibrated = total
        try:
            total = _first(partial(meets, calibrated=calibrated), least, most)
        except InvalidInput:
            break
        if abs(total - calibrated) <= _TOLERANCE * total:
            break
    step = _TOLERANCE
    while total <= most:
        # The accountant may refuse a tiny arm and accept a larger one.
        with suppress(InvalidInput):
            if meets(total, total):
                return sizes(total)
        total, step = math.ceil(total * (1 + step)), step * 2
    return None


def _first(meets: Callable[[int], bool], low: int, high: int) -> int:
    """Bisects on a logarithmic scale. Gives `high` if nothing less meets the goal."""
    if meets(low):
        return low
    while high - low > max(1, _TOLERANCE * low / 4):
        middle = max(low + 1, math.isqrt(low * high))
        low, high = (low, middle) if meets(middle) else (middle, high)
    return high


@lru_cache(maxsize=256)
def _noise(spec: Spec, devices: int) -> Noise:
    return calibrate(spec, devices=devices, min_honest=allowance(spec, devices)[1])
