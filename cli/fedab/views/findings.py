"""A result's findings and verdicts in plain words. The statistics decide them."""

from fedab.views import figures
from fedab.views.sections import Sentence
from fedab_common.prose import listed
from fedab_common.result import Decision, Effect, Finding, Result

_VERBS: dict[str, str] = {
    Finding.BETTER: "improved",
    Finding.HIGHER: "raised",
    Finding.LOWER: "lowered",
    Finding.WORSE: "worsened",
}
_LABELS: dict[str, str] = {
    **{finding: str(finding) for finding in _VERBS},
    Finding.HELD: "guardrail held",
    Finding.BROKEN: "guardrail broken",
    Finding.UNCONFIRMED: "not confirmed",
    Finding.UNLIKE: "not comparable",
    Finding.MISSING: "depends on the missing",
    Finding.REVERSED: "harm in later waves",
}
_ORDER = ("ship", "do-not-ship", "not-yet-known")
_UNDECIDED = (Finding.UNCLEAR, Finding.UNCONFIRMED)


def label(result: Result, effect: Effect) -> str:
    """An effect's finding in a few words, such as "better as of wave 2"."""
    if effect.has_guardrail and effect.finding in _UNDECIDED:
        return "guardrail in doubt"
    if effect.finding == Finding.UNCLEAR:
        return f"no clear {_sought(result)}"
    since = f" as of wave {effect.finding_wave}" if effect.finding_wave else ""
    return _LABELS.get(effect.finding, "no finding") + since


def meaning(effect: Effect) -> str:
    """What the finding means, where its label does not say it all; otherwise empty."""
    way = "fall" if effect.goal == "higher" else "rise"
    tolerated = figures.unit_of(effect).tolerance(effect.guardrail or 0, effect.relative_guardrail)
    harm = f"{way} of more than {tolerated}"
    meanings: dict[str, str] = {
        Finding.HELD: f"A {harm} is ruled out.",
        Finding.BROKEN: f"The data show a {harm}.",
        Finding.UNCLEAR: f"A {harm} is neither shown nor ruled out." * effect.has_guardrail,
        Finding.MISSING: "It is clear among those who are counted, but not with every missing "
        "value at its worst and at its best.",
        Finding.UNCONFIRMED: "Taken alone it would be clear, but not after allowing for the other "
        "comparisons made. Treat it as a lead for another experiment.",
    }
    return meanings.get(effect.finding, "")


def settled(result: Result) -> bool:
    """Whether every verdict is reached or, without goals, every effect is clear."""
    if result.decisions:
        return all(decision.verdict != "not-yet-known" for decision in result.decisions)
    return bool(result.effects) and all(effect.finding in _VERBS for effect in result.effects)


def headline(result: Result) -> Sentence:
    """What to do, where goals allow a verdict, and otherwise what was found."""
    if not result.decisions:
        return _conclusion(result)
    groups: dict[str, list[str]] = {}
    for decision in sorted(result.decisions, key=lambda each: _ORDER.index(each.verdict)):
        groups.setdefault(_advice(result, decision), []).append(decision.arm)
    best = Sentence("")
    if result.best_arm and len(groups["Ship {}."]) > 1:
        others = [arm for arm in groups.pop("Ship {}.") if arm != result.best_arm]
        whom = _slots(len(others)) if len(others) <= 4 else f"{len(others)} other good arms"
        best = Sentence(f"Ship {{}}, which beats {whom}." + " " * bool(groups))
        best += Sentence("", (result.best_arm, *others[: 4 * (len(others) <= 4)]))
    parts = [
        words.format(_slots(len(arms), "or") if len(arms) <= 4 else f"any of {len(arms)} arms")
        for words, arms in groups.items()
    ]
    names = (arm for arms in groups.values() if len(arms) <= 4 for arm in arms)
    return best + Sentence(" ".join(parts), tuple(names))


def _advice(result: Result, decision: Decision) -> str:
    if decision.verdict != "not-yet-known":
        return "Ship {}." if decision.verdict == "ship" else "Do not ship {}."
    return (
        f"Not {'' if result.finished or decision.is_spoiled else 'yet '}known whether to ship {{}}."
    )


def _conclusion(result: Result) -> Sentence:
    """All the effects in one sentence."""
    if not all(effect.finding for effect in result.effects):
        return Sentence("The server is too old to give findings, so read the intervals.")
    effects = [effect for effect in result.effects if effect.finding != Finding.UNLIKE]
    control = result.arms[0].name
    if not effects:
        return Sentence("No arm could be compared with {}.", (control,))
    found = [effect for effect in effects if effect.finding in _VERBS]
    end = "." if result.finished else ", so far."
    if not found and len(effects) == 1:
        words = f"{{}} showed no clear {_sought(result)} in {{}} compared with {{}}{end}"
        return Sentence(words, (effects[0].arm, effects[0].metric, control))
    comparisons = f"of the {len(effects)} comparisons with {{}} showed a clear {_sought(result)}"
    if not found:
        return Sentence(f"None {comparisons}{end}", (control,))
    words, names = _changes(found)
    if len(effects) > 1 and (len(names) > 8 or sum(map(len, names)) > 160):
        tally = [effect.finding for effect in found]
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


def _changes(found: list[Effect]) -> tuple[str, list[str]]:
    """Words such as "b and c raised visit and spend": arms that did the same share a clause."""
    moves: dict[str, list[tuple[str, str]]] = {}
    for effect in found:
        moves.setdefault(effect.arm, []).append((effect.finding, effect.metric))
    alike: dict[tuple[tuple[str, str], ...], list[str]] = {}
    for arm, moved in moves.items():
        alike.setdefault(tuple(moved), []).append(arm)
    clauses, names = [], []
    for shared, arms in alike.items():
        names += arms
        verbs = {}
        for way, verb in _VERBS.items():
            if metrics := [metric for direction, metric in shared if direction == way]:
                verbs[way] = f"{verb} {_slots(len(metrics))}"
                names += metrics
        opposed = Finding.WORSE in verbs or list(verbs)[-2:] == [Finding.HIGHER, Finding.LOWER]
        clauses.append(
            f"{_slots(len(arms))} {listed([*verbs.values()], 'but' if opposed else 'and')}"
        )
    return ", and ".join(clauses), names


def _sought(result: Result) -> str:
    sides = {"two-sided": "difference", "greater": "increase", "less": "decrease"}
    return sides[result.analysis.alternative]


def _slots(count: int, last: str = "and") -> str:
    return listed(["{}"] * count, last)
