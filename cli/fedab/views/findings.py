"""What a result allows one to say, in plain words.

A difference counts as found only when its Holm-adjusted p-value passes. It is called better or
worse only where the metric has a goal.
"""

from typing import Literal

from fedab.views import figures
from fedab.views.sentence import Sentence, slots
from fedab_common.prose import listed
from fedab_common.result import Effect, Result

Verdict = Literal["better", "worse", "higher", "lower", "unconfirmed", "unclear"]

_VERBS: dict[Verdict, str] = {
    "better": "improved",
    "higher": "raised",
    "lower": "lowered",
    "worse": "worsened",
}
_DECISIONS = {
    "ship": ("Ship", "Ship {}."),
    "do-not-ship": ("Do not ship", "Do not ship {}."),
    "not-yet-known": ("Not yet known", "Not yet known whether to ship {}."),
}


def verdict(result: Result, effect: Effect) -> Verdict:
    level = 1 - result.analysis.confidence
    if effect.p_value_holm >= level:
        return "unconfirmed" if effect.p_value < level else "unclear"
    side = result.analysis.alternative
    rose = effect.estimate > 0 if side == "two-sided" else side == "greater"
    if effect.goal:
        return "better" if rose == (effect.goal == "higher") else "worse"
    return "higher" if rose else "lower"


def label(result: Result, effect: Effect) -> str:
    found = verdict(result, effect)
    if found in _VERBS:
        return found.capitalize()
    return "Not confirmed" if found == "unconfirmed" else f"No clear {_sought(result)}"


def settled(result: Result) -> bool:
    """Whether every decision is made or, without goals, every effect is clear."""
    if result.decisions:
        return all(decision.verdict != "not-yet-known" for decision in result.decisions)
    return bool(result.effects) and all(verdict(result, e) in _VERBS for e in result.effects)


def decision_label(decided: str) -> str:
    return _DECISIONS[decided][0]


def _sought(result: Result) -> str:
    sides = {"two-sided": "difference", "greater": "increase", "less": "decrease"}
    return sides[result.analysis.alternative]


def headline(result: Result) -> Sentence:
    """What to do, where goals allow a decision, and otherwise what was found."""
    return _decision(result) if result.decisions else conclusion(result)


def _decision(result: Result) -> Sentence:
    """Arms are compared with the control and not with each other, so any good one may ship."""
    parts, names = [], []
    for decided, (_, words) in _DECISIONS.items():
        if arms := [d.arm for d in result.decisions if d.verdict == decided]:
            few = len(arms) <= 4
            parts.append(
                words.format(slots(len(arms), "or") if few else f"any of {len(arms)} arms")
            )
            names += arms if few else []
    return Sentence(" ".join(parts), tuple(names))


def conclusion(result: Result) -> Sentence:
    """All the effects in one sentence."""
    effects, control = result.effects, result.arms[0].name
    if not effects:
        return Sentence("No arm could be compared with {}.", (control,))
    found = [e for e in effects if verdict(result, e) in _VERBS]
    end = "." if result.finished else ", so far."
    if not found and len(effects) == 1:
        words = f"{{}} showed no clear {_sought(result)} in {{}} compared with {{}}{end}"
        return Sentence(words, (effects[0].arm, effects[0].metric, control))
    comparisons = f"of the {len(effects)} comparisons with {{}} showed a clear {_sought(result)}"
    if not found:
        return Sentence(f"None {comparisons}{end}", (control,))
    words, names = _changes(result, found)
    if len(effects) > 1 and (len(names) > 8 or sum(map(len, names)) > 160):
        tally = [verdict(result, effect) for effect in found]
        ways = listed([f"{tally.count(way)} {way}" for way in _VERBS if way in tally])
        return Sentence(f"{len(found)} {comparisons}: {ways}.", (control,))
    words += f"{_size(found[0]) if len(found) == 1 else ''} compared with {{}}"
    if rest := len(effects) - len(found):
        others = "comparison" if rest == 1 else f"{rest} comparisons"
        words += f"; the other {others} showed no clear {_sought(result)}"
    return Sentence(words + (end if rest else "."), (*names, control))


def _size(effect: Effect) -> str:
    """A rate moves by points: beside a percentage, a relative lift would be misread."""
    if (unit := figures.unit_of(effect)).rate:
        return f" by about {unit.amount(abs(effect.estimate), 2)}"
    if effect.lift and effect.control_mean > 0:
        return f" by about {figures.lift(abs(effect.lift.estimate), sign='')}"
    return ""


def _changes(result: Result, found: list[Effect]) -> tuple[str, list[str]]:
    """Such as "b and c raised visit and spend": arms that did the same share a clause."""
    moves: dict[str, list[tuple[Verdict, str]]] = {}
    for effect in found:
        moves.setdefault(effect.arm, []).append((verdict(result, effect), effect.metric))
    alike: dict[tuple[tuple[Verdict, str], ...], list[str]] = {}
    for arm, moved in moves.items():
        alike.setdefault(tuple(moved), []).append(arm)
    clauses, names = [], []
    for shared, arms in alike.items():
        names += arms
        verbs = {}
        for way, verb in _VERBS.items():
            if metrics := [metric for direction, metric in shared if direction == way]:
                verbs[way] = f"{verb} {slots(len(metrics))}"
                names += metrics
        opposed = "worse" in verbs or list(verbs)[-2:] == ["higher", "lower"]
        clauses.append(
            f"{slots(len(arms))} {listed([*verbs.values()], 'but' if opposed else 'and')}"
        )
    return ", and ".join(clauses), names


def unconfirmed_note(result: Result) -> str:
    return (
        f"Taken alone this would count, but not after allowing for the {len(result.effects)} "
        "comparisons made (Holm). Treat it as a lead for another experiment."
    )


def guardrail(effect: Effect) -> tuple[str, str] | None:
    """Its state in a word or two, and what that means."""
    if effect.guardrail is None or effect.guardrail_state is None:
        return None
    way = "fall" if effect.goal == "higher" else "rise"
    harm = f"{way} of more than {figures.unit_of(effect).amount(effect.guardrail)}"
    return {
        "held": ("Guardrail held", f"A {harm} is ruled out."),
        "broken": ("Guardrail broken", f"The data show a {harm}."),
        "unknown": ("Guardrail in doubt", f"A {harm} is neither shown nor ruled out."),
    }[effect.guardrail_state]


def method(result: Result) -> str:
    analysis = result.analysis
    sides = {
        "two-sided": "two-sided tests",
        "greater": "one-sided tests for an increase",
        "less": "one-sided tests for a decrease",
    }
    return (
        f"{figures.percent(analysis.confidence)} {analysis.interval} intervals for the "
        f"{analysis.estimand.upper()}, privacy noise included; {sides[analysis.alternative]}"
    )
