"""Each treatment arm's verdict in words, from its findings."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from fedab_common.prose import amount, listed
from fedab_common.result import Decision, Effect, Finding, Obstacle
from fedab_server.statistics import invented, metric_warnings
from fedab_server.statistics.effects import Row
from fedab_server.statistics.findings import GAINS, HARMS
from fedab_server.statistics.history import History
from fedab_server.statistics.judging import Judgement

_GROUNDS = {
    Finding.BETTER: "it improves {}",
    Finding.HELD: "any harm to {} is less than is tolerated",
    Finding.BROKEN: "it harms {} by more than is tolerated",
    Finding.WORSE: "it makes {} worse",
}
_EARLY = 0.9  # of the planned devices: a win with fewer was selected for being large


def decision(history: History, judgement: Judgement, arm: str) -> Decision:
    """The verdict that an arm's findings give, with its reason."""
    found, numbers = judgement.findings[arm], [wave.number for wave in history.looks]
    ship = bool(found.shipped[-1, 0])
    reached = (found.shipped if ship else found.harmful)[:, 0]
    if not reached[-1]:
        return _undecided(history, judgement, arm)
    look = int(reached.argmax()) if found.setting.sequential else len(numbers) - 1
    gains = dict(_least_gains(judgement, arm, look)) if ship else {}
    early = {name: f"{name} by at least {gain}" for name, gain in gains.items()}
    reason = "; ".join(
        _GROUNDS[finding].format(listed([early.get(name, name) for name in names]))
        for finding in _GROUNDS
        if finding in (GAINS if ship else HARMS) and (names := _with(found.at(look), finding))
    )
    reason = f"as of wave {numbers[look]}, {reason}" if numbers[1:] else reason
    reason = f"{reason[0].upper()}{reason[1:]}."
    if gains:
        reason += " An early win's estimate is usually too large, so count on that least gain."
    if ship and look < len(numbers) - 1:
        reason += " No later wave shows harm, so that stands."
    arms = judgement.arms
    lacking = arms.has_uncounted(arm) or any(arms.metrics[n].metric.skips for n in found.codes)
    if ship and lacking and arms.analysis.missing_at_random:
        reason += " This assumes that the missing are like the rest (missing_at_random)."
    reason += invented.caution(history, found, {n: judgement.evidence[n, arm] for n in found.codes})
    verdict = "ship" if ship else "do-not-ship"
    return Decision.model_validate(
        {"arm": arm, "verdict": verdict, "reason": reason, "wave": numbers[look]}
    )


def with_standing_grounds(
    effect: Effect, decisions: Sequence[Decision], looks: Mapping[int, Sequence[Row]]
) -> Effect:
    """The latest effect, with the finding of an earlier wave if its arm's verdict rests on that."""
    for decided in (d for d in decisions if d.arm == effect.arm and d.wave):
        grounds = GAINS if decided.verdict == "ship" else HARMS
        for then in looks[decided.wave]:
            same = (then["metric"], then["arm"]) == (effect.metric, effect.arm)
            if same and then["finding"] in grounds and then["finding"] != effect.finding:
                return effect.with_finding(then["finding"], decided.wave)
    return effect


def _least_gains(judgement: Judgement, arm: str, look: int) -> Iterator[tuple[str, str]]:
    """The near end of each gain's interval at this look, while the experiment is far from done."""
    found = judgement.findings[arm]
    if found.setting.sequential and np.max(found.setting.everyone) < _EARLY * found.setting.planned:
        for name in _with(found.at(look), Finding.BETTER):
            metric, ends = judgement.arms.metrics[name].metric, []
            for each in judgement.evidence[name, arm].comparisons:
                margin = each.margins(each.risk)[metric.goal == "lower"]
                ends.append((np.abs(each.difference) - margin)[look, 0])
            yield name, amount(min(ends), metric.kind.is_rate(metric.bounds))


def _undecided(history: History, judgement: Judgement, arm: str) -> Decision:
    spec, finished, latest = history.spec, history.release.finished, judgement.findings[arm].at(-1)
    yet, obstacle = "" if finished else " yet", Obstacle.UNCLEAR
    if _with(latest, Finding.REVERSED):
        reason, obstacle = _reversal(history, judgement, arm), Obstacle.REVERSED
        return Decision(arm=arm, verdict="not-yet-known", reason=reason, obstacle=obstacle)
    unlike, unclear = _with(latest, Finding.UNLIKE), _with(latest, Finding.UNCLEAR)
    sentences = [
        metric_warnings.unlike(name, spec.arms[0], arm, judgement.shares[name, arm])
        for name in unlike
    ]
    at_random = judgement.findings_at_random[arm]
    # Without the bounds, a win at an earlier look would stand.
    look = int(at_random.winning[:, 0].argmax()) if at_random.shipped[-1, 0] else -1
    lacking = _with(latest, Finding.MISSING) + unlike
    lacking = lacking or _with(judgement.findings[arm].at(look), Finding.MISSING)
    if lacking and not judgement.arms.analysis.missing_at_random:
        obstacle = Obstacle.MISSING
        sentences.append(_missing(judgement, arm, lacking))
    elif unlike:
        obstacle = Obstacle.UNLIKE
    unclear = [name for name in unclear if name not in lacking]
    if better := _with(latest, Finding.BETTER):
        sentences.append(f"It improves {listed(better)}.")
    elif open_goals := [name for name in unclear if name in spec.goals]:
        sentences.append(f"No clear gain in {listed(open_goals, 'or')}{yet}.")
    if unsettled := [name for name in unclear if name not in spec.goals]:
        sentences.append(
            f"The {listed(unsettled)} {'guardrails are' if unsettled[1:] else 'guardrail is'} "
            f"not{yet} shown to hold{', allowing for the number of arms' * (len(spec.arms) > 2)}."
        )
    if ramped := _with(latest, Finding.WITHHELD):
        obstacle = Obstacle.SPLIT_MISMATCH
        sentences.append(
            "At first the split was not the intended one, and the waves since do not decide on "
            f"{listed(ramped)} by themselves."
        )
    if not lacking:
        more = "It would take a larger experiment to tell." if finished else "More waves may tell."
        sentences.append(more)
    return Decision(arm=arm, verdict="not-yet-known", reason=" ".join(sentences), obstacle=obstacle)


def _missing(judgement: Judgement, arm: str, names: Sequence[str]) -> str:
    """One sentence on who is missing from these metrics, and on the ways out."""
    arms, who, remedies = judgement.arms, [], []
    if arms.due and arms.has_uncounted(arm):
        control, treated = (
            max(round(arms.due[arms.spec.arms.index(x)].sum() - np.sum(arms.waves[x].n)), 0)
            for x in (arms.control, arm)
        )
        numbers = f"not counted ({treated:,} in {arm}, {control:,} in {arms.control})"
        who.append(f"who was {numbers if control or treated else 'counted late'}")
        remedies.append("count everyone with a trustee")
    if any(arms.metrics[name].metric.skips for name in names):
        who.append("who has no value")
        remedies.append("give `missing` a number")
    if judgement.findings_at_random[arm].shipped[-1, 0]:
        remedies.append(
            'assume with missing_at_random that they are like the rest, which would give "ship"'
        )
    bounds = (judgement.evidence[name, arm].bounded for name in names)
    claim = f"What {listed(names)} {'show' if names[1:] else 'shows'} could come from"
    if not any(each and np.ravel(each.sound)[-1] for each in bounds):
        claim = f"For a ratio such as {names[0]}, nothing limits the part played by"
    return f"{claim} {listed(who, 'or')}: {', or '.join(remedies)}."


def _reversal(history: History, judgement: Judgement, arm: str) -> str:
    found, numbers = judgement.findings[arm], [wave.number for wave in history.looks]
    harms = []
    for name in _with(found.at(-1), Finding.REVERSED):
        alone, onwards = (np.flatnonzero(x) for x in judgement.later_harm(name, arm, found.winning))
        harms.append(
            f"wave {numbers[alone[0]]} by itself shows harm to {name}"
            if alone.size
            else f"waves {numbers[onwards[0]]} to {numbers[-1]} by themselves show harm to {name}"
        )
    won = numbers[found.winning[:, 0].argmax()]
    return f"It was ahead as of wave {won}, but {listed(harms)}. The gain may have been novelty."


def _with(findings: Mapping[str, Finding], wanted: Finding) -> list[str]:
    return [name for name, finding in findings.items() if finding == wanted]
