"""What a reader should know before acting on a result, in plain words."""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.special import ndtri

from fedab_common.encoding import blocks
from fedab_common.plan import Plan
from fedab_common.prose import listed
from fedab_common.release import Release
from fedab_common.spec import Analysis, Spec
from fedab_server.statistics.comparison import Comparison
from fedab_server.statistics.history import History, counted

SMALL_ARM = 100
MUCH = 0.05  # of the devices
_COSTLY_LOOKS = 1.3  # a sequential interval's width over a fixed one's
_WAVES_NAMED = 8


def scope(spec: Spec, analysis: Analysis, finished: bool) -> str:
    """What the effects are effects on, and among whom."""
    whom = {
        "pate": "taken as a sample of the population they come from",
        "sate": "and for those devices only",
    }[analysis.estimand]
    text = (
        "Each effect is that on the outcome clipped to its bounds, "
        f"among the devices that {'were counted' if finished else 'are counted so far'}, {whom}."
    )
    if skipping := [metric.name for metric in spec.metrics if metric.skips]:
        text += (
            f" For {listed(skipping)}, only devices with a value count, and the treatment can "
            "change which those are."
        )
    return text


def about_waves(
    history: History, analysis: Analysis, comparisons: Iterable[Comparison]
) -> Iterator[str]:
    if aside := history.set_aside:
        lost = sum(counted(wave) for wave in history.release.waves if wave.number in aside)
        numbers = [str(number) for number in aside]
        which = f"Wave {numbers[0]} was" if len(aside) == 1 else f"Waves {listed(numbers)} were"
        if len(aside) > _WAVES_NAMED:
            which = f"{len(aside):,} waves were"
        yield f"{which} set aside, so {lost:,} devices are not counted. {aside[max(aside)]}"
    # Arms are compared within waves, so a wave that has only one of them tells nothing.
    lopsided = [w for w in history.looks if sum(bool(arm.reported) for arm in w.totals) == 1]
    if lopsided and len(history.looks) > 1:
        yield (
            f"Wave {lopsided[-1].number} has devices in one arm only, so its "
            f"{counted(lopsided[-1]):,} add nothing to the effects."
        )
    if not history.ended_as_planned and analysis.interval != "sequential":
        state = "ended away from its planned size" if history.release.finished else "is still open"
        yield (
            f"The experiment {state}, and these intervals hold for one look that was chosen "
            "beforehand. Stopping when they look clear errs far more often than stated. The "
            "sequential interval holds at every look."
        )
    if history.release.finished and any(map(_looks_cost_much, comparisons)):
        yield (
            "The sequential intervals are much wider than fixed ones, as the experiment ended away "
            "from its planned size or with a small wave."
            + " The asymptotic interval is valid too."
            * history.ended_as_planned
        )


def about_devices(history: History, analysis: Analysis) -> Iterator[str]:
    arms, finished = history.arms, history.release.finished
    if empty := [arm.name for arm in arms if not arm.reported]:
        yield (
            f"No device was counted in {listed(empty)}, so there is no effect to show and the "
            "sample ratio is not the intended one. Check that devices can join every arm."
            if finished
            else f"No device is counted in {listed(empty)} yet, so there is no effect to show."
        )
    if lone := [arm.name for arm in arms if arm.reported == 1]:
        yield f"Only one device is counted in {listed(lone)}, and a comparison needs two."
    small = [arm.name for arm in arms if 1 < arm.reported < SMALL_ARM]
    if small and analysis.interval != "finite-sample":
        yield (
            f"Fewer than {SMALL_ARM} devices are counted in {listed(small)}, so the intervals may "
            "miss more often than stated. The finite-sample interval holds at any size."
        )
    if invalid := sum(arm.invalid for arm in arms):
        yield f"Reports that failed their check were dropped: {invalid:,} in all."
    missed, enrolled = sum(arm.missed for arm in arms), sum(arm.enrolled for arm in arms)
    if finished and history.spec.waves and missed > MUCH * enrolled:
        yield (
            f"{missed:,} of the {enrolled:,} devices that enrolled were never counted, and the "
            "effects say nothing about them."
        )


def about_operation(release: Release) -> Iterator[str]:
    if release.outage_windows:
        yield (
            f"The aggregator was down for {release.outage_seconds:,.0f} s in all, during the "
            f"windows of {release.outage_windows:,} devices. They were given time to catch up. One "
            "that did not return is counted with what it had reported before, which can shrink the "
            "effects."
        )
    if release.stopped_windows:
        yield (
            f"The experiment was stopped during the windows of {release.stopped_windows:,} "
            "devices. Each one's values end where it learned of the stop, in every arm alike."
        )
    if spent := sum(arm.spent for wave in release.waves for arm in wave.totals):
        yield (
            f"The trustee had already helped with {spent:,} reports, so they cannot count again. "
            "That happens when the aggregator is restored from a backup older than a wave."
        )


def about_method(spec: Spec, plan: Plan, analysis: Analysis) -> Iterator[str]:
    """Warnings that the spec or plan keeps a method from being used as the analyst may expect."""
    other = {arm.name for arm in plan.arms if arm.noise.accountant != spec.privacy.accountant}
    if other:
        yield (
            f"The tight privacy accountant could not serve {listed(sorted(other))}, so the Rényi "
            "one set the noise there. The privacy guarantee is the same, but the intervals may be "
            "wider."
        )
    adjusted = [metric.name for metric in spec.metrics if metric.covariate]
    if adjusted and analysis.interval == "finite-sample":
        yield (
            f"The covariate of {listed(adjusted)} is not used: finite-sample intervals "
            "compare plain means. Ask for the asymptotic interval to apply CUPED."
        )
    if unalike := [metric.name for metric in spec.metrics if metric.combines_unalike]:
        yield (
            f"The denominator of {listed(unalike)} takes each person's last value, while its "
            "numerator combines them all. Unless each records it once, the ratio is wrong: give "
            "the denominator a `combine` in a new experiment."
        )
    split = {block.metric.name for block in blocks(spec) if block.segment}
    whole = [metric.name for metric in spec.metrics if metric.name not in split]
    if spec.segments and whole:
        yield f"No segments are shown for {listed(whole)}: ratios and quantiles are not split."


def _looks_cost_much(comparison: Comparison) -> bool:
    nominal = np.ravel(comparison.risk)[-1]
    return bool(ndtri(nominal) < _COSTLY_LOOKS * ndtri(comparison.setting.risk))
