"""From comparisons to the records of their effects, at every look."""

from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from fedab_common.result import Distribution, Effect, Finding, Lift, Range, ValueShares, WaveEffect
from fedab_common.spec import Analysis, Spec
from fedab_server.statistics.comparison import Comparison, Key
from fedab_server.statistics.findings import Findings, gain_and_harm
from fedab_server.statistics.membership import Shares
from fedab_server.statistics.missing import Bounded
from fedab_server.statistics.quantiles import Quantiles


def by_look(
    spec: Spec,
    compared: Mapping[Key, Comparison],
    shares: Mapping[Key, Shares],
    judged: Mapping[str, Findings],
    looks: int,
) -> list[tuple[Effect, ...]]:
    """Each look's effects, with Holm's adjustment among them and their findings."""
    series = [_series(each, key[1], shares.get(key)) for key, each in compared.items()]

    def at(look: int) -> Iterator[Effect]:
        decided = {arm: found.at(look) for arm, found in judged.items()}
        for effect in _adjusted([s[look] for s in series if look in s], spec.goals):
            analysis = compared[effect.metric, effect.arm].analysis
            own = decided.get(effect.arm, {}).get(effect.metric)
            yield effect.with_finding(_finding(effect, analysis, own))

    return [tuple(at(look)) for look in range(looks)]


def _finding(effect: Effect, analysis: Analysis, decided: Finding | None) -> Finding:
    """`decided` is the finding that the verdict uses; None for a metric with no goal."""
    level = 1 - analysis.confidence
    if decided and decided != Finding.UNCLEAR:
        return decided
    if effect.with_value and effect.with_value.differ:
        return Finding.UNLIKE
    if not decided and effect.p_value_holm < level:
        side = analysis.alternative
        rose = effect.estimate > 0 if side == "two-sided" else side == "greater"
        return Finding.HIGHER if rose else Finding.LOWER
    alone = effect.guardrail_state != "unknown" if effect.has_guardrail else effect.p_value < level
    return Finding.UNCONFIRMED if alone else Finding.UNCLEAR


def by_wave(compared: Mapping[Key, Comparison], waves: int) -> list[tuple[WaveEffect, ...]]:
    """Each wave's own effects, from comparisons of each wave alone."""
    found: list[list[WaveEffect]] = [[] for _ in range(waves)]
    for (metric, arm), comparison in compared.items():
        effect = comparison.effect()
        for wave in np.flatnonzero(effect.known).tolist():
            estimate, lower, upper = (x[wave, 0] for x in effect[:3])
            found[wave].append(
                WaveEffect(metric=metric, arm=arm, estimate=estimate, lower=lower, upper=upper)
            )
    return list(map(tuple, found))


def distribution(comparison: Comparison) -> Distribution | None:
    """Both arms' histograms as of the last look, for a quantile metric."""
    if not isinstance(comparison, Quantiles):
        return None
    control, treated = (tuple(np.diff(arm.cumulative[-1, 0])) for arm in comparison.arms)
    return Distribution(edges=tuple(comparison.arms[0].edges), control=control, arm=treated)


def missing_bounds(bounded: Bounded | None) -> Range | None:
    """The span of both bounds' intervals, as of the last look; None if they have none."""
    if not (bounded and np.ravel(bounded.sound)[-1]):
        return None
    _, lower, upper, known = np.array([each.effect() for each in bounded[:2]])[..., -1, 0].T
    return Range(lower=lower.min(), upper=upper.max()) if known.all() else None


def _adjusted(effects: list[Effect], family: Collection[str]) -> tuple[Effect, ...]:
    """With Holm's p-values. The metrics in `family` are adjusted among themselves alone."""
    adjusted = dict(enumerate(holm([effect.p_value for effect in effects])))
    own = [place for place, effect in enumerate(effects) if effect.metric in family]
    adjusted.update(zip(own, holm([effects[place].p_value for place in own]), strict=True))
    return tuple(e.model_copy(update={"p_value_holm": adjusted[i]}) for i, e in enumerate(effects))


def _series(comparison: Comparison, arm: str, shares: Shares | None) -> dict[int, Effect]:
    """The effect at each look at which it is known."""
    metric, effect, lift = comparison.metric, comparison.effect(), comparison.lift()
    p_value = comparison.p_value()
    columns = {
        "control_mean": comparison.control.value,
        "arm_mean": comparison.treated.value,
        "estimate": effect.estimate,
        "lower": effect.lower,
        "upper": effect.upper,
        "p_value": p_value,
        "p_value_holm": p_value,
        "sampling_error": np.sqrt(comparison.sampling_variance),
        "privacy_error": np.sqrt(comparison.privacy_variance),
        "sampling_hidden": comparison.sampling_hidden,
    }
    if metric.has_guardrail:
        # By itself, until `with_finding` allows for the other comparisons.
        states = gain_and_harm(comparison, comparison.setting.risk)
        columns["guardrail_state"] = np.select(states, ["held", "broken"], "unknown")
    constants = {
        "metric": metric.name,
        "arm": arm,
        "kind": metric.kind.name,
        "bounds": Range(lower=metric.bounds[0], upper=metric.bounds[1]),
        "quantile": metric.quantile,
        "above": metric.above,
        "goal": metric.goal,
        "guardrail": metric.guardrail,
        "relative_guardrail": metric.relative_guardrail,
    }

    def at(look: int) -> Effect:
        fields = constants | {name: column[look, 0].item() for name, column in columns.items()}
        if shares:
            control, treated, differ = (x[look, 0].item() for x in shares[:3])
            fields["with_value"] = ValueShares(control=control, arm=treated, differ=differ)
        if lift.known[look, 0]:
            estimate, lower, upper = (x[look, 0] for x in lift[:3])
            fields["lift"] = Lift(estimate=estimate, lower=lower, upper=upper)
        else:
            fields["lift_withheld"] = (
                f"The control's {metric.kind.word(rate=False)} cannot be told from zero."
            )
        return Effect.model_validate(fields)

    return {look: at(look) for look in np.flatnonzero(effect.known).tolist()}


def holm(p_values: Sequence[float]) -> list[float]:
    """Holm's step-down adjustment, which holds whatever the dependence between the tests."""
    adjusted, floor = list(p_values), 0.0
    for rank, index in enumerate(sorted(range(len(p_values)), key=p_values.__getitem__)):
        adjusted[index] = floor = max(floor, min(1.0, (len(p_values) - rank) * p_values[index]))
    return adjusted
