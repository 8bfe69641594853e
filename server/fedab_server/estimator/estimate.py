"""Spec, plan and sums in, result out. This is post-processing: repeating it costs no privacy."""

import math
from collections.abc import Sequence

import numpy as np

from fedab_common.errors import InvalidInput
from fedab_common.plan import Plan
from fedab_common.release import ArmTotals, Release
from fedab_common.result import ArmCounts, Effect, Guarantee, Lift, Range, Result
from fedab_common.spec import Analysis, Metric, Spec
from fedab_server.estimator import attrition, caveats, validation
from fedab_server.estimator.asymptotic import Asymptotic
from fedab_server.estimator.comparison import Comparison
from fedab_server.estimator.finite import FiniteSample
from fedab_server.estimator.moments import Moments, decode


def compare(
    metric: Metric, control: Moments, treated: Moments, analysis: Analysis, everyone: int
) -> Comparison:
    """The comparison that the analysis asks for. `everyone` counts the reporters of all arms."""
    if analysis.interval == "finite-sample":
        return FiniteSample(metric, control, treated, analysis)
    return Asymptotic(metric, control, treated, analysis, everyone)


def estimate(spec: Spec, release: Release, analysis: Analysis) -> Result:
    """Every arm against the control on every metric."""
    opened = [(wave.plan, wave.totals) for wave in release.waves if wave.plan]
    if len(opened) != 1:
        raise InvalidInput("Cannot estimate: the release must have one wave with sums.")
    ((plan, totals),) = opened
    validation.check(spec, plan, totals)
    moments = {
        counts.name: decode(spec, arm.noise, counts.reported, np.array([counts.sums], np.int64))
        for counts in totals
        if (arm := plan.arm(counts.name))
    }
    effects: list[Effect] = []
    about_metrics: list[str] = []
    for metric in spec.metrics:
        by_arm = {name: arm[metric.name] for name, arm in moments.items()}
        found, warnings = _analyse(metric, by_arm, totals, analysis)
        effects += found
        about_metrics += warnings
    adjusted = holm([effect.p_value for effect in effects])
    about_attrition = [
        attrition.warning(totals[0], arm, effects)
        for arm in totals[1:]
        if arm.reported and attrition.differs(totals[0], arm)
    ]
    return Result(
        experiment=spec.name,
        privacy=guarantee(spec, plan),
        analysis=analysis,
        arms=tuple(_counts(plan, arm) for arm in totals),
        effects=tuple(
            effect.model_copy(update={"p_value_holm": p})
            for effect, p in zip(effects, adjusted, strict=True)
        ),
        warnings=(
            *caveats.about_collection(spec, plan, totals, analysis),
            *about_attrition,
            *about_metrics,
        ),
        scope=caveats.scope(analysis),
    )


def holm(p_values: Sequence[float]) -> list[float]:
    """Holm's step-down adjustment, which holds whatever the dependence between the tests."""
    adjusted, floor = list(p_values), 0.0
    for rank, index in enumerate(sorted(range(len(p_values)), key=p_values.__getitem__)):
        adjusted[index] = floor = max(floor, min(1.0, (len(p_values) - rank) * p_values[index]))
    return adjusted


def guarantee(spec: Spec, plan: Plan) -> Guarantee:
    fell_back = any(arm.noise.accountant == "renyi" for arm in plan.arms)
    return Guarantee(
        epsilon=plan.epsilon,
        delta=plan.delta,
        accountant="renyi" if fell_back else spec.privacy.accountant,
        mechanism=spec.privacy.mechanism,
        max_dropout=spec.aggregation.max_dropout,
        max_colluding=spec.aggregation.max_colluding,
    )


def _analyse(
    metric: Metric, moments: dict[str, Moments], totals: Sequence[ArmTotals], analysis: Analysis
) -> tuple[list[Effect], list[str]]:
    control, everyone = totals[0], sum(arm.reported for arm in totals)
    effects, withheld, doubtful = [], [], []
    for arm in totals[1:]:
        if arm.name not in moments:
            continue
        pair = (moments[control.name], moments[arm.name])
        comparison = compare(metric, *pair, analysis, everyone)
        if not comparison.effect().known[0]:
            withheld.append(arm.name)
            continue
        worst = None
        if attrition.differs(control, arm):
            # CUPED takes the arms' reporters to be alike, which is just what is in doubt.
            plain = compare(
                metric.model_copy(update={"covariate": None}), *pair, analysis, everyone
            )
            worst = attrition.bounds(plain, pair, (control, arm))
        effects.append(_effect(comparison, arm.name, worst))
        if caveats.doubtful(comparison, *pair)[0]:
            doubtful.append(arm.name)
    noisy = [effect.arm for effect in effects if effect.privacy_error > effect.sampling_error]
    concerns = ((caveats.no_ratio, withheld), (caveats.doubt, doubtful), (caveats.noisy, noisy))
    return effects, [words(metric.name, arms) for words, arms in concerns if arms]


def _effect(comparison: Comparison, arm: str, attrition_bounds: Range | None) -> Effect:
    metric = comparison.metric
    value, lower, upper = (float(x[0]) for x in comparison.effect()[:3])
    errors = [math.sqrt(v[0]) for v in (comparison.sampling_variance, comparison.privacy_variance)]
    unadjusted = metric.covariate and comparison.analysis.interval == "finite-sample"
    relative, p_value = comparison.lift(), comparison.p_value()
    lift = None
    if relative.known[0]:
        lift = Lift(estimate=relative[0][0], lower=relative.lower[0], upper=relative.upper[0])
    return Effect(
        metric=metric.name,
        arm=arm,
        kind="mean" if unadjusted else metric.kind,
        control_mean=comparison.control.value[0],
        arm_mean=comparison.treated.value[0],
        estimate=value,
        lower=lower,
        upper=upper,
        p_value=p_value,
        p_value_holm=p_value,
        sampling_error=errors[0],
        privacy_error=errors[1],
        lift=lift,
        lift_withheld=None if lift else "The control's mean cannot be told from zero.",
        attrition_bounds=attrition_bounds,
    )


def _counts(plan: Plan, totals: ArmTotals) -> ArmCounts:
    arm = plan.arm(totals.name)
    return ArmCounts(
        name=totals.name,
        enrolled=totals.enrolled,
        advertised=totals.advertised,
        shared=totals.shared,
        reported=totals.reported,
        revealed=totals.revealed,
        min_honest=arm.min_honest if arm else 0,
    )
