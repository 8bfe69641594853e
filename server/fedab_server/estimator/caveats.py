"""What a reader should know before acting on a result, in plain words."""

from collections.abc import Iterator, Sequence

import numpy as np

from fedab_common.plan import Plan
from fedab_common.release import ArmTotals
from fedab_common.spec import Analysis, Spec
from fedab_server import sample_ratio
from fedab_server.estimator import levels
from fedab_server.estimator.asymptotic import Asymptotic
from fedab_server.estimator.comparison import Comparison
from fedab_server.estimator.moments import Flags, Moments

SMALL_ARM = 100
_SHAKY_DENOMINATOR = 0.1  # relative standard error


def scope(analysis: Analysis) -> str:
    whom = {
        "pate": "taken as a sample of the population they come from",
        "sate": "and for those devices only",
    }[analysis.estimand]
    return (
        "Each effect is that on the outcome clipped to its bounds, "
        f"among the devices that reported, {whom}."
    )


def listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))


def about_collection(
    spec: Spec, plan: Plan, totals: Sequence[ArmTotals], analysis: Analysis
) -> Iterator[str]:
    if uneven := sample_ratio.mismatch(spec, [arm.enrolled for arm in totals]):
        yield uneven
    if empty := [arm.name for arm in totals if not arm.reported]:
        yield (
            f"No device reported in {listed(empty)}, so there is no effect to show there and the "
            "sample ratio is not the intended one. Check that devices can join every arm."
        )
    yield from about_method(spec, plan, analysis)
    small = [arm.name for arm in totals if 0 < arm.reported < SMALL_ARM]
    if small and analysis.interval == "asymptotic":
        yield (
            f"Fewer than {SMALL_ARM} devices reported in {listed(small)}, so the intervals may "
            "miss more often than stated. The finite-sample interval holds at any size."
        )


def about_method(spec: Spec, plan: Plan, analysis: Analysis) -> Iterator[str]:
    if other := [arm.name for arm in plan.arms if arm.noise.accountant != spec.privacy.accountant]:
        yield (
            f"The tight privacy accountant could not serve {listed(other)}, so the Rényi one set "
            "the noise there. The privacy guarantee is the same, but the intervals may be wider."
        )
    adjusted = [metric.name for metric in spec.metrics if metric.covariate]
    if adjusted and analysis.interval == "finite-sample":
        yield (
            f"The covariate of {listed(adjusted)} is not used: finite-sample intervals "
            "compare plain means. Ask for the asymptotic interval to apply CUPED."
        )


def doubtful(comparison: Comparison, control: Moments, treated: Moments) -> Flags:
    """Where the normal approximation is in doubt for this metric's outcomes."""
    if not isinstance(comparison, Asymptotic):
        return np.zeros(comparison.difference.shape, dtype=np.bool_)
    doubt = comparison.skewed >= 1
    if comparison.metric.denominator:
        for arm in (control, treated):
            mean, error = levels.denominator(comparison.metric, arm)
            doubt |= error > _SHAKY_DENOMINATOR * mean
    return doubt


def doubt(metric: str, arms: Sequence[str]) -> str:
    return (
        f"The interval for {metric} in {listed(arms)} is only approximate: the outcome is too "
        "rare or lopsided for this many devices. The finite-sample interval holds regardless."
    )


def noisy(metric: str, arms: Sequence[str]) -> str:
    return (
        f"Privacy noise dominates the interval for {metric} in {listed(arms)}. "
        "More devices, narrower bounds, fewer metrics or a larger ε would narrow it."
    )


def no_ratio(metric: str, arms: Sequence[str]) -> str:
    return (
        f"No effect on {metric} is shown for {listed(arms)}: its denominator cannot be told from "
        "zero there or in the control. More devices or narrower bounds on it would help."
    )
