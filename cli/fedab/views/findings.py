"""What a result allows one to say, in plain words.

A difference counts as found only when its Holm-adjusted p-value passes. Nothing is called better
or worse: a spec does not say which way is good.
"""

from dataclasses import dataclass
from typing import Literal

from fedab.views import figures
from fedab_common.result import Effect, Result

Verdict = Literal["higher", "lower", "unconfirmed", "unclear"]

KINDS = {"mean": "mean", "ratio": "ratio of means", "cuped": "CUPED-adjusted mean"}


@dataclass(frozen=True, slots=True)
class Sentence:
    """Our words with a `{}` for each of the user's names, which every medium escapes its way."""

    words: str
    names: tuple[str, ...] = ()

    def __str__(self) -> str:
        return self.words.format(*self.names)


def verdict(result: Result, effect: Effect) -> Verdict:
    level = 1 - result.analysis.confidence
    if effect.p_value_holm < level:
        side = result.analysis.alternative
        rose = effect.estimate > 0 if side == "two-sided" else side == "greater"
        return "higher" if rose else "lower"
    return "unconfirmed" if effect.p_value < level else "unclear"


def label(result: Result, effect: Effect) -> str:
    return {
        "higher": "Higher",
        "lower": "Lower",
        "unconfirmed": "Not confirmed",
        "unclear": f"No clear {_sought(result)}",
    }[verdict(result, effect)]


def _sought(result: Result) -> str:
    sides = {"two-sided": "difference", "greater": "increase", "less": "decrease"}
    return sides[result.analysis.alternative]


def conclusion(result: Result) -> Sentence:
    """The whole result in one sentence."""
    effects, control = result.effects, result.arms[0].name
    if not effects:
        return Sentence("No arm could be compared with {}.", (control,))
    found = [e for e in effects if verdict(result, e) in ("higher", "lower")]
    if not found and len(effects) == 1:
        words = f"{{}} showed no clear {_sought(result)} in {{}} compared with {{}}."
        return Sentence(words, (effects[0].arm, effects[0].metric, control))
    if not found:
        words = (
            f"None of the {len(effects)} comparisons with {{}} showed a clear {_sought(result)}."
        )
        return Sentence(words, (control,))
    words, names = _changes(result, found)
    if len(effects) > 1 and (len(names) > 8 or sum(map(len, names)) > 160):
        tally = [verdict(result, effect) for effect in found]
        ways = " and ".join(f"{tally.count(v)} {v}" for v in ("higher", "lower") if v in tally)
        return Sentence(
            f"{len(found)} of the {len(effects)} comparisons with {{}} showed a clear "
            f"{_sought(result)}: {ways}.",
            (control,),
        )
    if len(found) == 1 and found[0].lift and found[0].control_mean > 0:
        words += f" by about {figures.lift(abs(found[0].lift.estimate), sign='')}"
    words += " compared with {}"
    if rest := len(effects) - len(found):
        others = "comparison" if rest == 1 else f"{rest} comparisons"
        words += f"; the other {others} showed no clear {_sought(result)}"
    return Sentence(f"{words}.", (*names, control))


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
        verbs = []
        for way, verb in (("higher", "raised"), ("lower", "lowered")):
            if metrics := [metric for direction, metric in shared if direction == way]:
                verbs.append(f"{verb} {_slots(len(metrics))}")
                names += metrics
        clauses.append(f"{_slots(len(arms))} {' but '.join(verbs)}")
    return ", and ".join(clauses), names


def _slots(count: int) -> str:
    return "{}" if count == 1 else ", ".join(["{}"] * (count - 1)) + " and {}"


def unconfirmed_note(result: Result) -> str:
    return (
        f"Taken alone this would count, but not after allowing for the {len(result.effects)} "
        "comparisons made (Holm). Treat it as a lead for another experiment."
    )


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
