"""From comparisons to the records of their effects, at every look."""

import numpy as np

from fedab_common.result import Distribution, Effect, Lift, Range
from fedab_server.estimator import decisions
from fedab_server.estimator.comparison import Comparison
from fedab_server.estimator.multiplicity import holm
from fedab_server.estimator.quantiles import Quantiles


def by_look(compared: decisions.Compared, looks: int) -> list[tuple[Effect, ...]]:
    """Each look's effects, with Holm's adjustment among them."""
    series = [_series(comparison, arm) for (_, arm), comparison in compared.items()]
    return [_adjusted([s[look] for s in series if look in s]) for look in range(looks)]


def distribution(comparison: Comparison) -> Distribution | None:
    """As of the last look."""
    if not isinstance(comparison, Quantiles):
        return None
    control, treated = (tuple(np.diff(arm.cumulative[-1, 0])) for arm in comparison.arms)
    return Distribution(edges=tuple(comparison.arms[0].edges), control=control, arm=treated)


def _adjusted(effects: list[Effect]) -> tuple[Effect, ...]:
    pairs = zip(effects, holm([effect.p_value for effect in effects]), strict=True)
    return tuple(effect.model_copy(update={"p_value_holm": p}) for effect, p in pairs)


def _series(comparison: Comparison, arm: str) -> dict[int, Effect]:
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
        columns["guardrail_state"] = states
    constants = {
        "metric": metric.name,
        "arm": arm,
        "kind": metric.kind.name,
        "bounds": Range(lower=metric.bounds[0], upper=metric.bounds[1]),
        "quantile": metric.quantile,
        "goal": metric.goal,
        "guardrail": metric.guardrail,
    }

    def at(look: int) -> Effect:
        fields = constants | {name: column[look, 0].item() for name, column in columns.items()}
        if lift.known[look, 0]:
            estimate, lower, upper = (x[look, 0] for x in lift[:3])
            fields["lift"] = Lift(estimate=estimate, lower=lower, upper=upper)
        else:
            fields["lift_withheld"] = (
                f"The control's {metric.kind.word(rate=False)} cannot be told from zero."
            )
        return Effect.model_validate(fields)

    return {look: at(look) for look in np.flatnonzero(effect.known).tolist()}
