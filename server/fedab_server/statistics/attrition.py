"""Devices that were due but are not counted, and what their unknown outcomes could do."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from fedab_common.prose import amount
from fedab_common.result import ArmCounts, Effect, Range
from fedab_server.sample_ratio import LEVEL
from fedab_server.statistics.channels import Flags, Weight
from fedab_server.statistics.comparison import Comparison

_METRICS_NAMED = 3


def uneven(arms: Sequence[ArmCounts], looks: int) -> dict[str, ArmCounts]:
    """The arms that lose another share than the control."""
    return {
        arm.name: arm
        for arm in arms[1:]
        if arm.reported and arms[0].reported
        if attrition_differs((arms[0].reported, arm.reported), (_due(arms[0]), _due(arm)), looks)
    }


def attrition_differs(counted: Sequence[Weight], due: Sequence[Weight], looks: int) -> Flags:
    """The two-proportion test with Yates's correction, at a level that shrinks with the looks."""
    pooled, weight = (counted[0] + counted[1]) / (due[0] + due[1]), 1 / due[0] + 1 / due[1]
    gap = np.abs(counted[0] / due[0] - counted[1] / due[1]) - weight / 2
    error = np.sqrt(np.maximum(pooled * (1 - pooled), 0) * weight)
    differs: Flags = gap > -ndtri(LEVEL / looks / 2) * error
    return differs


def bounds(comparison: Comparison, counts: Sequence[ArmCounts]) -> Range:
    """Manski's bounds on the effect among all who were due, widened by the interval's margins.

    They are as of the last look. `counts` are the control's, then the treated arm's.
    """
    metric = comparison.metric
    extremes = []
    for level, arm in zip((comparison.control, comparison.treated), counts, strict=True):
        size, value = (level.size / level.n)[-1, 0] * arm.reported, level.value[-1, 0]
        corners = [
            (size * value + arm.missed * x) / (size + arm.missed * y)
            for x in metric.bounds
            for y in (metric.denominator.bounds if metric.denominator else (1.0,))
        ]
        extremes.append((min(corners), max(corners)))
    (c_low, c_high), (t_low, t_high) = extremes
    below, above = (margin[-1, 0] for margin in comparison.margins(comparison.risk))
    reach = math.inf if metric.denominator else metric.bounds[1] - metric.bounds[0]
    lower, upper = np.clip([t_low - c_high - below, t_high - c_low + above], -reach, reach)
    return Range(lower=lower, upper=upper)


def warning(control: ArmCounts, treated: ArmCounts, effects: Sequence[Effect]) -> str:
    waiting = any(_due(arm) < arm.enrolled for arm in (control, treated))
    whom = "were invited so far" if waiting else "enrolled"
    cause = (
        f"Attrition differs between arms: {_lost(treated):.1%} of {treated.name} did not "
        f"report, against {_lost(control):.1%} of {control.name}, which can bias the result."
    )
    ranges = [
        f"{_span(effect, worst)} on {effect.metric}"
        for effect in effects
        if effect.arm == treated.name and (worst := effect.attrition_bounds)
    ]
    if not ranges:
        return cause
    named = ", and ".join(ranges[:_METRICS_NAMED])
    return f"{cause} At worst and at best, the effect among all who {whom} is {named}."


def _span(effect: Effect, worst: Range) -> str:
    rate = effect.is_rate
    return f"{amount(worst.lower, rate).removesuffix(' points')} to {amount(worst.upper, rate)}"


def _due(arm: ArmCounts) -> int:
    return arm.reported + arm.missed


def _lost(arm: ArmCounts) -> float:
    return arm.missed / _due(arm)
