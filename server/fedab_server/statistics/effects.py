"""From comparisons to the records of their effects, at every look."""

from collections.abc import Collection, Mapping

import numpy as np

from fedab_common.result import Distribution, Effect, Lift, Range, ValueShares, WaveEffect
from fedab_common.spec import Spec
from fedab_server.statistics import decisions
from fedab_server.statistics.comparison import Comparison
from fedab_server.statistics.decisions import Compared, Key
from fedab_server.statistics.membership import Shares
from fedab_server.statistics.multiplicity import holm
from fedab_server.statistics.quantiles import Quantiles


def by_look(
    spec: Spec, compared: Compared, shares: Mapping[Key, Shares], looks: int
) -> list[tuple[Effect, ...]]:
    """Each look's effects, with Holm's adjustment among them."""
    series = [_series(each, key[1], shares.get(key)) for key, each in compared.items()]
    family = decisions.family(spec)
    return [_adjusted([s[look] for s in series if look in s], family) for look in range(looks)]


def by_wave(compared: Compared, waves: int) -> list[tuple[WaveEffect, ...]]:
    """From comparisons of each wave alone."""
    found: list[list[WaveEffect]] = [[] for _ in range(waves)]
    for (metric, arm), comparison in compared.items():
        effect = comparison.effect()
        for wave in np.flatnonzero(effect.known).tolist():
            estimate, lower, upper = (x[wave, 0] for x in effect[:3])
            found[wave].append(
                WaveEffect(metric=metric, arm=arm, estimate=estimate, lower=lower, upper=upper)
            )
    return list(map(tuple, found))


def value_shares(shares: Shares, look: int = -1) -> ValueShares:
    control, treated, differ = (x[look, 0].item() for x in shares[:3])
    return ValueShares(control=control, arm=treated, differ=differ)


def distribution(comparison: Comparison) -> Distribution | None:
    """As of the last look."""
    if not isinstance(comparison, Quantiles):
        return None
    control, treated = (tuple(np.diff(arm.cumulative[-1, 0])) for arm in comparison.arms)
    return Distribution(edges=tuple(comparison.arms[0].edges), control=control, arm=treated)


def _adjusted(effects: list[Effect], family: Collection[str]) -> tuple[Effect, ...]:
    """The metrics on which a verdict rests pay for each other, and not for the rest."""
    adjusted = dict(enumerate(holm([effect.p_value for effect in effects])))
    own = [place for place, effect in enumerate(effects) if effect.metric in family]
    adjusted.update(zip(own, holm([effects[place].p_value for place in own]), strict=True))
    return tuple(e.model_copy(update={"p_value_holm": adjusted[i]}) for i, e in enumerate(effects))


def _series(comparison: Comparison, arm: str, shares: Shares | None) -> dict[int, Effect]:
    """By look, leaving out those at which it is not known."""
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
    if metric.guardrail:
        states = np.select(decisions.guardrail(comparison), ["held", "broken"], "unknown")
        columns["guardrail_state"] = (
            np.where(shares.differ, "unknown", states) if shares else states
        )
    constants = {
        "metric": metric.name,
        "arm": arm,
        "kind": metric.kind.name,
        "bounds": Range(lower=metric.bounds[0], upper=metric.bounds[1]),
        "quantile": metric.quantile,
        "above": metric.above,
        "goal": metric.goal,
        "guardrail": metric.guardrail,
    }

    def at(look: int) -> Effect:
        fields = constants | {name: column[look, 0].item() for name, column in columns.items()}
        if shares:
            fields["with_value"] = value_shares(shares, look)
        if lift.known[look, 0]:
            estimate, lower, upper = (x[look, 0] for x in lift[:3])
            fields["lift"] = Lift(estimate=estimate, lower=lower, upper=upper)
        else:
            fields["lift_withheld"] = (
                f"The control's {metric.kind.word(rate=False)} cannot be told from zero."
            )
        return Effect.model_validate(fields)

    return {look: at(look) for look in np.flatnonzero(effect.known).tolist()}
