"""What a result allows one to say, in plain words.

A difference counts as found only when its Holm-adjusted p-value passes. It is called better or
worse only where the metric has a goal.
"""

from typing import Literal

from fedab.views import figures
from fedab.views.sentence import Sentence, slots
from fedab_common.prose import listed
from fedab_common.result import Effect, Result

Verdict = Literal["better", "worse", "higher", "lower", "unconfirmed", "unclear", "unlike"]

_VERBS: dict[Verdict, str] = {
    "better": "improved",
    "higher": "raised",
    "lower": "lowered",
    "worse": "worsened",
}
UNCONFIRMED = (
    "Taken alone this would count, but not after allowing for the other comparisons made (Holm). "
    "Treat it as a lead for another experiment."
)
_DECISIONS = {
    "ship": "Ship {}.",
    "do-not-ship": "Do not ship {}.",
    "not-yet-known": "Not yet known whether to ship {}.",
}


def verdict(result: Result, effect: Effect) -> Verdict:
    level = 1 - result.analysis.confidence
    if effect.with_value and effect.with_value.differ:
        return "unlike"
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
    others = {"unconfirmed": "Not confirmed", "unlike": "Not comparable"}
    return others.get(found, f"No clear {_sought(result)}")


def settled(result: Result) -> bool:
    """Whether every decision is made or, without goals, every effect is clear."""
    if result.decisions:
        return all(decision.verdict != "not-yet-known" for decision in result.decisions)
    return bool(result.effects) and all(verdict(result, e) in _VERBS for e in result.effects)


def _sought(result: Result) -> str:
    sides = {"two-sided": "difference", "greater": "increase", "less": "decrease"}
    return sides[result.analysis.alternative]


def headline(result: Result) -> Sentence:
    """What to do, where goals allow a decision, and otherwise what was found."""
    return _decision(result) if result.decisions else conclusion(result)


def _decision(result: Result) -> Sentence:
    """Arms are compared with the control and not with each other, so any good one may ship."""
    parts, names = [], []
    for decided, words in _DECISIONS.items():
        if arms := [d.arm for d in result.decisions if d.verdict == decided]:
            few = len(arms) <= 4
            parts.append(
                words.format(slots(len(arms), "or") if few else f"any of {len(arms)} arms")
            )
            names += arms if few else []
    return Sentence(" ".join(parts), tuple(names))


def conclusion(result: Result) -> Sentence:
    """All the effects in one sentence."""
    effects = [effect for effect in result.effects if verdict(result, effect) != "unlike"]
    control = result.arms[0].name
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


def p_values(result: Result, effect: Effect) -> tuple[str, str]:
    """Alone, and adjusted for the other comparisons.

    One that allows for looks, buckets or other comparisons soon reaches 1, also beside an interval
    that nearly leaves out 0. Above the level it says only that the level is not met.
    """
    level = 1 - result.analysis.confidence
    exact = effect.quantile is None and not (
        result.planned and result.analysis.interval == "sequential"
    )

    def shown(p: float, exact: bool) -> str:
        return figures.p_value(p) if exact or p <= level else f">{level:.10g}"

    return shown(effect.p_value, exact), shown(effect.p_value_holm, exact=False)


def with_value(result: Result, effect: Effect) -> Sentence | None:
    if not (shares := effect.with_value):
        return None
    words = f"About {shares.control:.1%} of {{}} and {shares.arm:.1%} of {{}} have a value"
    end = ", which is no chance: the effect compares different people." if shares.differ else "."
    return Sentence(words + end, (result.arms[0].name, effect.arm))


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
