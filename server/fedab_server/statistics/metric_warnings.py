"""What a reader should know about one metric's intervals, in plain words."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from fedab_common.prose import listed
from fedab_common.spec import Metric, Spec
from fedab_server.statistics.comparison import Comparison
from fedab_server.statistics.experiment_warnings import MUCH
from fedab_server.statistics.membership import Shares
from fedab_server.statistics.quantiles import Quantiles
from fedab_server.statistics.tails import heavier

_CLEAR_COUNT = 4.0  # standard deviations of its noise


def about_metrics(spec: Spec, compared: Mapping[tuple[str, str], Comparison]) -> Iterator[str]:
    """Warnings on each metric's interval as of the last look."""
    known = {key: c for key, c in compared.items() if c.known[-1, 0]}
    for metric in spec.metrics:
        own = {arm: c for (name, arm), c in compared.items() if name == metric.name}
        if arms := [arm for arm, c in own.items() if not c.known[-1, 0]]:
            yield _withheld(metric, arms)
        shown = [c for c in own.values() if c.known[-1, 0]]
        if shown and (idle := idle_guardrail(metric, shown[0].control.value[-1, 0])):
            yield idle
        histograms = [c for c in shown if isinstance(c, Quantiles)]
        yield from _at_bounds(metric, histograms)
        yield from _beyond_buckets(metric, histograms)
    for which in _grouped(key for key, c in known.items() if c.approximate[-1, 0]):
        yield (
            f"The interval for {which} is only approximate: the outcome is too rare or lopsided "
            "for this many devices. The finite-sample interval holds regardless."
        )
    yield from noisy(key for key, c in known.items() if _noise_dominates(c))


def noisy(comparisons: Iterable[tuple[str, str]]) -> Iterator[str]:
    """Warnings that privacy noise dominates these pairs of a metric and an arm."""
    for which in _grouped(comparisons):
        yield (
            f"Privacy noise dominates the interval for {which}. "
            "More devices, fewer waves or metrics, narrower bounds or a larger ε would narrow it."
        )


def idle_guardrail(metric: Metric, level: float) -> str | None:
    """A warning if the control's level is too near its bound to be harmed by so much."""
    room = abs(metric.kind.extremes(metric)[metric.goal == "lower"] - level)
    if not (harm := abs(metric.guardrail_effect(max(level, 0)))) or harm < room:
        return None
    unit = " A guardrail is in the metric's own unit, in which one point of a rate is 0.01."
    return (
        f"The guardrail of {metric.name} tolerates a harm of {harm:g}, but from the control's "
        f"{level:.3g} it can worsen by {room:.3g} at most.{unit * bool(metric.guardrail)}"
    )


def about_shares(spec: Spec, with_value: Mapping[tuple[str, str], Shares]) -> Iterator[str]:
    for (metric, arm), shares in with_value.items():
        if shares.differ[-1, 0]:
            yield (
                f"{unlike(metric, spec.arms[0], arm, shares)} The treatment seems to change who "
                "has one. To compare everyone, give `missing` a number."
            )


def unlike(metric: str, control: str, arm: str, shares: Shares) -> str:
    return (
        f"{shares.control[-1, 0]:.1%} of {control} have a value for {metric}, against "
        f"{shares.treated[-1, 0]:.1%} of {arm}, so it compares different people."
    )


def _grouped(comparisons: Iterable[tuple[str, str]]) -> Iterator[str]:
    """The pairs in words, such as "a and b in new": metrics with the same arms share a phrase."""
    arms: dict[str, list[str]] = {}
    for metric, arm in comparisons:
        arms.setdefault(metric, []).append(arm)
    metrics: dict[str, list[str]] = {}
    for metric, own in arms.items():
        metrics.setdefault(listed(own), []).append(metric)
    return (f"{listed(names)} in {where}" for where, names in metrics.items())


def _beyond_buckets(metric: Metric, comparisons: Sequence[Quantiles]) -> Iterator[str]:
    levels = [arm.value[-1, 0] for c in comparisons for arm in (c.control, c.treated)]
    if metric.buckets and not all(metric.buckets[0] <= x <= metric.buckets[-1] for x in levels):
        yield (
            f"The quantile of {metric.name} lies outside its buckets, {metric.buckets[0]:g} to "
            f"{metric.buckets[-1]:g}. The interval holds, but the estimate is only a guess within "
            "it. Move the buckets for the next experiment."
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
            if arm.counts[-1, 0, end] / np.sqrt(arm.noise[-1, 0, end] + 1e-300)
            > np.ravel(heavier(_CLEAR_COUNT, 1, arm.kurtosis))[-1]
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
