"""Guardrails, and what to do with each treatment arm."""

from collections.abc import Mapping
from typing import NamedTuple

from fedab_common.prose import listed
from fedab_common.result import Decision
from fedab_common.spec import Metric, Spec
from fedab_server.estimator.channels import Flags
from fedab_server.estimator.comparison import Comparison
from fedab_server.estimator.multiplicity import holm

Compared = Mapping[tuple[str, str], Comparison]  # by metric and arm


class _Findings(NamedTuple):
    """One arm's metrics, by what is shown of them after allowing for multiplicity."""

    better: list[str]
    worse: list[str]
    held: list[str]
    broken: list[str]


def guardrail(comparison: Comparison) -> tuple[Flags, Flags]:
    """Where the harm is shown to be less than is tolerated, and where to be more."""
    tolerated, side = _tolerated(comparison.metric)
    # The margins towards less harm, and towards more.
    milder, harsher = comparison.margins(comparison.risk)[::side]
    excess = side * (comparison.difference - tolerated)
    held = (excess + harsher < 0) & ~comparison.hides_harm
    return comparison.known & held, comparison.known & (excess - milder > 0)


def decide(
    spec: Spec, compared: Compared, finished: bool, doubts: Mapping[str, str]
) -> tuple[Decision, ...]:
    """As of the last look. `doubts` says, by arm, why its comparisons cannot be acted on."""
    if not any(metric.goal for metric in spec.metrics):
        return ()
    findings = _findings(spec, {key: c for key, c in compared.items() if c.known[-1, 0]})
    return tuple(
        Decision(arm=arm, verdict="not-yet-known", reason=doubts[arm])
        if arm in doubts
        else _decision(spec, arm, findings[arm], finished)
        for arm in spec.arms[1:]
    )


def _tolerated(metric: Metric) -> tuple[float, int]:
    """The worst effect that a guardrail tolerates, and the side on which harm lies."""
    assert metric.guardrail
    side = 1 if metric.goal == "lower" else -1
    return side * metric.guardrail, side


def _findings(spec: Spec, compared: Compared) -> dict[str, _Findings]:
    found = {arm: _Findings([], [], [], []) for arm in spec.arms[1:]}
    changes = holm([min(p[-1, 0] for p in c.p_values) for c in compared.values()])
    aims = _goals(spec) or [metric.name for metric in spec.metrics if metric.goal]
    guardrails = sum(bool(c.metric.guardrail) for c in compared.values())
    for ((name, arm), comparison), change in zip(compared.items(), changes, strict=True):
        metric, risk = comparison.metric, comparison.setting.risk
        if metric.guardrail:
            tolerated, side = _tolerated(metric)
            broken, held = (p[-1, 0] for p in comparison.p_beyond(tolerated)[::side])
            # An arm needs all its guardrails, so only the arms multiply the chance of a false pass.
            if held * len(found) <= risk and not comparison.hides_harm[-1, 0]:
                found[arm].held.append(name)
            elif broken * guardrails <= risk:
                found[arm].broken.append(name)
        if metric.name in aims and change <= risk:
            gained = (comparison.difference[-1, 0] > 0) == (metric.goal == "higher")
            if gained:
                found[arm].better.append(name)
            elif not metric.guardrail:
                found[arm].worse.append(name)
    return found


def _decision(spec: Spec, arm: str, found: _Findings, finished: bool) -> Decision:
    harms = []
    if found.broken:
        harms.append(f"it harms {listed(found.broken)} by more than is tolerated")
    if found.worse:
        harms.append(f"it makes {listed(found.worse)} worse")
    if harms:
        return Decision(arm=arm, verdict="do-not-ship", reason=_sentence(harms))
    goals = _goals(spec)
    unsettled = [m.name for m in spec.metrics if m.guardrail and m.name not in found.held]
    parts = []
    if found.better:
        parts.append(f"it improves {listed(found.better)}")
    elif goals:
        parts.append(f"it shows no clear gain in {listed(goals, 'or')}")
    if unsettled:
        several = ", allowing for the number of arms" if len(spec.arms) > 2 else ""
        parts.append(
            f"more harm to {listed(unsettled)} than is tolerated is not ruled out{several}"
        )
    elif found.held:
        parts.append(f"any harm to {listed(found.held)} is less than is tolerated")
    if not unsettled and (found.better or not goals):
        return Decision(arm=arm, verdict="ship", reason=_sentence(parts))
    remedy = "It would take a larger experiment to tell." if finished else "More waves may tell."
    return Decision(arm=arm, verdict="not-yet-known", reason=f"{_sentence(parts)} {remedy}")


def _goals(spec: Spec) -> list[str]:
    """The metrics of which one must improve. With none, it is enough to do no harm."""
    return [metric.name for metric in spec.metrics if metric.goal and not metric.guardrail]


def _sentence(parts: list[str]) -> str:
    text = "; ".join(parts)
    return f"{text[0].upper()}{text[1:]}."
