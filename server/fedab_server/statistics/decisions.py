"""Guardrails, and what to do with each treatment arm."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from fedab_common.prose import listed
from fedab_common.result import Decision
from fedab_common.spec import Spec
from fedab_server.statistics import multiplicity
from fedab_server.statistics.channels import Flags
from fedab_server.statistics.comparison import Comparison, Setting

Key = tuple[str, str]  # a metric and an arm
Compared = Mapping[Key, Comparison]


@dataclass(frozen=True)
class Findings:
    """What each look shows of one arm's metrics, after allowing for multiplicity."""

    spec: Spec
    setting: Setting
    better: dict[str, Flags] = field(default_factory=dict)
    worse: dict[str, Flags] = field(default_factory=dict)
    held: dict[str, Flags] = field(default_factory=dict)
    broken: dict[str, Flags] = field(default_factory=dict)
    # Where a metric compares like people. One that does not may hide harm, so nothing ships.
    sound: dict[str, Flags] = field(default_factory=dict)

    @property
    def harmful(self) -> Flags:
        """As of each look. Harm that was shown once stands, and overrules any gain."""
        return self.setting.standing(np.any([*self.worse.values(), *self.broken.values()], axis=0))

    @property
    def shipped(self) -> Flags:
        """As of each look. It stands from the first that shows a gain and every guardrail held."""
        gain = [np.any([self.better[name] for name in goals(self.spec)], axis=0)]
        needed = [*self.sound.values(), *self.held.values(), *(gain if goals(self.spec) else ())]
        return self.setting.standing(np.all(needed, axis=0)) & ~self.harmful


def goals(spec: Spec) -> list[str]:
    """The metrics of which one must improve. With none, it is enough to do no harm."""
    return [metric.name for metric in spec.metrics if metric.goal and not metric.guardrail]


def family(spec: Spec) -> list[str]:
    """The metrics that a verdict can call better, and among which Holm's method adjusts."""
    return goals(spec) or [metric.name for metric in spec.metrics if metric.goal]


def guardrail(comparison: Comparison, risk: float | None = None) -> tuple[Flags, Flags]:
    """Where the harm is shown to be less than is tolerated, and where to be more."""
    metric = comparison.metric
    assert metric.guardrail
    above, below = comparison.beyond(metric.guardrail_effect, risk or comparison.setting.risk)
    broken, held = (above, below) if metric.goal == "lower" else (below, above)
    return held & ~comparison.hides_harm & metric.guardrail_can_break, broken


def judge(spec: Spec, compared: Compared, unlike: Mapping[Key, Flags]) -> dict[str, Findings]:
    """By arm. Nothing rests on a comparison where it is between `unlike` people."""
    deciding = {key: each for key, each in compared.items() if each.metric.goal}
    if not deciding:
        return {}
    found = {arm: Findings(spec, each.setting) for (_, arm), each in deciding.items()}
    aims = {key: each for key, each in deciding.items() if key[0] in family(spec)}
    changed = dict(zip(aims, multiplicity.changed(list(aims.values())), strict=True))
    guardrails = sum(bool(each.metric.guardrail) for each in deciding.values())
    for (name, arm), comparison in deciding.items():
        metric, risk, own = comparison.metric, comparison.setting.risk, found[arm]
        sound = own.sound[name] = np.ones_like(comparison.known) & np.logical_not(
            unlike.get((name, arm), False)
        )
        if metric.guardrail:
            # An arm needs all its guardrails, so only the arms multiply the chance of a false pass.
            own.held[name] = sound & guardrail(comparison, risk / (len(spec.arms) - 1))[0]
            own.broken[name] = sound & guardrail(comparison, risk / guardrails)[1]
        if (name, arm) in changed:
            gained = (comparison.difference > 0) == (metric.goal == "higher")
            own.better[name] = sound & changed[name, arm] & gained
            if not metric.guardrail:
                own.worse[name] = sound & changed[name, arm] & ~gained
    return found


def decision(
    arm: str, found: Findings, waves: Sequence[int], finished: bool, unlike: Mapping[str, str]
) -> Decision:
    """In words. `waves` are the looks' numbers; `unlike` says why a metric decides nothing."""
    for verdict, reached in (("do-not-ship", found.harmful), ("ship", found.shipped)):
        if not reached[-1, 0]:
            continue
        look = int(reached[:, 0].argmax()) if found.setting.sequential else len(waves) - 1
        reason = "; ".join(_grounds(found, look, verdict == "ship"))
        reason = f"As of wave {waves[look]}, {reason}." if len(waves) > 1 else _sentence(reason)
        if verdict == "ship" and look < len(waves) - 1:
            reason += " No later wave shows harm, so that stands."
        fields = {"arm": arm, "verdict": verdict, "reason": reason, "wave": waves[look]}
        return Decision.model_validate(fields)
    return Decision(arm=arm, verdict="not-yet-known", reason=_lacking(found, finished, unlike))


def _at(look: int, shown: Mapping[str, Flags]) -> list[str]:
    return [name for name, flags in shown.items() if flags[look, 0]]


def _grounds(found: Findings, look: int, ship: bool) -> list[str]:
    phrases = (
        (found.better, "it improves {}"),
        (found.held, "any harm to {} is less than is tolerated"),
        (found.broken, "it harms {} by more than is tolerated"),
        (found.worse, "it makes {} worse"),
    )
    return [
        words.format(listed(names))
        for shown, words in (phrases[:2] if ship else phrases[2:])
        if (names := _at(look, shown))
    ]


def _lacking(found: Findings, finished: bool, unlike: Mapping[str, str]) -> str:
    spec, yet = found.spec, "" if finished else " yet"
    sentences = [why for name, why in unlike.items() if name in found.sound]
    open_goals = [name for name in goals(spec) if name not in unlike]
    unsettled = [name for name in found.held if name not in (*_at(-1, found.held), *unlike)]
    if better := _at(-1, found.better):
        sentences.append(f"It improves {listed(better)}.")
    elif open_goals:
        sentences.append(f"No clear gain in {listed(open_goals, 'or')}{yet}.")
    if unsettled:
        sentences.append(
            f"The {listed(unsettled)} {'guardrails are' if unsettled[1:] else 'guardrail is'} "
            f"not{yet} shown to hold{', allowing for the number of arms' * (len(spec.arms) > 2)}."
        )
    if not unlike.keys() & found.sound:
        more = "It would take a larger experiment to tell." if finished else "More waves may tell."
        sentences.append(more)
    return " ".join(sentences)


def _sentence(text: str) -> str:
    return f"{text[0].upper()}{text[1:]}."
