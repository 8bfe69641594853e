"""What a reader should know about one metric's intervals, in plain words."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from fedab_common.prose import listed
from fedab_common.spec import Metric, Spec
from fedab_server.estimator.comparison import Comparison
from fedab_server.estimator.experiment_warnings import MUCH
from fedab_server.estimator.quantiles import Quantiles

_CLEAR_COUNT = 4.0  # standard deviations of its noise


def about_metrics(spec: Spec, compared: Mapping[tuple[str, str], Comparison]) -> Iterator[str]:
    """As of the last look."""
    for metric in spec.metrics:
        own = {arm: c for (name, arm), c in compared.items() if name == metric.name}
        known = {arm: c for arm, c in own.items() if c.known[-1, 0]}
        if arms := [arm for arm in own if arm not in known]:
            yield _withheld(metric, arms)
        if arms := [arm for arm, c in known.items() if c.approximate[-1, 0]]:
            yield (
                f"The interval for {metric.name} in {listed(arms)} is only approximate: the "
                "outcome is too rare or lopsided for this many devices. The finite-sample "
                "interval holds regardless."
            )
        if arms := [arm for arm, c in known.items() if _noise_dominates(c)]:
            yield noisy(metric.name, arms)
        yield from _at_bounds(metric, [c for c in known.values() if isinstance(c, Quantiles)])


def noisy(metric: str, arms: Sequence[str]) -> str:
    return (
        f"Privacy noise dominates the interval for {metric} in {listed(arms)}. "
        "More devices, narrower bounds, fewer metrics or a larger ε would narrow it."
    )


def _noise_dominates(comparison: Comparison) -> bool:
    return bool(comparison.privacy_variance[-1, 0] > comparison.sampling_variance[-1, 0])


def _withheld(metric: Metric, arms: Sequence[str]) -> str:
    why = (
        "its denominator cannot be told from zero there or in the control. More devices or "
        "narrower bounds on it would help."
        if metric.denominator
        else "there or in the control, too few devices have a value to tell from the noise."
    )
    return f"No effect on {metric.name} is shown for {listed(arms)}: {why}"


def _at_bounds(metric: Metric, comparisons: Sequence[Quantiles]) -> Iterator[str]:
    arms = [arm for comparison in comparisons for arm in comparison.arms]
    for end, name in ((0, "lower"), (-1, "upper")):
        shares = [
            min(arm.counts[-1, 0, end] / arm.size[-1, 0], 1)
            for arm in arms
            if arm.counts[-1, 0, end] > _CLEAR_COUNT * np.sqrt(arm.noise[-1, 0, end])
        ]
        if not (shares and metric.quantile):
            continue
        bound, share = metric.bounds[end], max(shares)
        reached = share >= (1 - metric.quantile if end else metric.quantile)
        # Many zeros are what a count or an amount has by nature, and are not clipped values.
        if reached or (share >= MUCH and (end or bound)):
            yield (
                f"In one arm, {share:.1%} of the values of {metric.name} lie at or beyond its "
                f"{name} bound, {bound:g}"
                + (
                    ", and so does the quantile, which hides any effect on it. "
                    if reached
                    else ". "
                )
                + "If values can pass that bound, move it for the next experiment."
            )
