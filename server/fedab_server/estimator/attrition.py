"""Devices that enrolled but did not report, and what their unknown outcomes could do."""

import math
from collections.abc import Sequence

from fedab_common.release import ArmTotals
from fedab_common.result import Effect, Range
from fedab_server.estimator import levels
from fedab_server.estimator.comparison import Comparison
from fedab_server.estimator.moments import Moments
from fedab_server.sample_ratio import LEVEL

_METRICS_NAMED = 3


def differs(control: ArmTotals, treated: ArmTotals) -> bool:
    """The two-proportion test, with Yates's correction, at the sample-ratio check's level."""
    pooled = (control.reported + treated.reported) / (control.enrolled + treated.enrolled)
    weight = 1 / control.enrolled + 1 / treated.enrolled
    gap = abs(_kept(control) - _kept(treated)) - weight / 2
    return gap > 0 and math.erfc(gap / math.sqrt(2 * pooled * (1 - pooled) * weight)) < LEVEL


def bounds(
    comparison: Comparison, moments: Sequence[Moments], totals: Sequence[ArmTotals]
) -> Range:
    """Manski's bounds on the effect among all enrolled, widened by the interval's margins.

    `moments` and `totals` are the control's, then the treated arm's.
    """
    metric = comparison.metric
    extremes = []
    arms = (comparison.control, comparison.treated)
    for level, arm, counts in zip(arms, moments, totals, strict=True):
        kept = _kept(counts)
        seen = float(levels.denominator(metric, arm)[0][0]) if metric.denominator else 1.0
        corners = [
            (kept * seen * float(level.value[0]) + (1 - kept) * x) / (kept * seen + (1 - kept) * y)
            for x in metric.bounds
            for y in (metric.denominator.bounds if metric.denominator else (1.0,))
        ]
        extremes.append((min(corners), max(corners)))
    (c_low, c_high), (t_low, t_high) = extremes
    below, above = (float(margin[0]) for margin in comparison.margins(comparison.risk))
    reach = math.inf if metric.denominator else metric.bounds[1] - metric.bounds[0]
    lower, upper = (
        min(max(end, -reach), reach) for end in (t_low - c_high - below, t_high - c_low + above)
    )
    return Range(lower=lower, upper=upper)


def warning(control: ArmTotals, treated: ArmTotals, effects: Sequence[Effect]) -> str:
    cause = (
        f"Attrition differs between arms: {1 - _kept(treated):.1%} of {treated.name} did not "
        f"report, against {1 - _kept(control):.1%} of {control.name}, which can bias the result."
    )
    ranges = [
        f"{worst.lower:.3g} to {worst.upper:.3g} on {effect.metric}"
        for effect in effects
        if effect.arm == treated.name and (worst := effect.attrition_bounds)
    ]
    if not ranges:
        return cause
    named = ", and ".join(ranges[:_METRICS_NAMED])
    return f"{cause} At worst and at best, the effect among all who enrolled is {named}."


def _kept(arm: ArmTotals) -> float:
    return arm.reported / arm.enrolled
