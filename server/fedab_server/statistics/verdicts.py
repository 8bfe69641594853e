"""Each treatment arm's verdict in words, from its findings."""

from collections.abc import Collection, Mapping, Sequence
from typing import TypeVar

from fedab_common.prose import listed
from fedab_common.result import Decision, Effect, Finding, Obstacle, Result
from fedab_server.statistics import invented, metric_warnings
from fedab_server.statistics.findings import GAINS, HARMS, Compared, Findings, Key
from fedab_server.statistics.history import History
from fedab_server.statistics.membership import Shares

R = TypeVar("R", bound=Result)

_GROUNDS = {
    Finding.BETTER: "it improves {}",
    Finding.HELD: "any harm to {} is less than is tolerated",
    Finding.BROKEN: "it harms {} by more than is tolerated",
    Finding.WORSE: "it makes {} worse",
}


def decision(
    history: History, arm: str, found: Findings, compared: Compared, shares: Mapping[Key, Shares]
) -> Decision:
    """The verdict that an arm's findings give, with its reason."""
    numbers = [wave.number for wave, _ in history.looks]
    skipping = {name: shares[name, arm] for name in found.codes if (name, arm) in shares}
    ship = bool(found.shipped[-1, 0])
    reached = (found.shipped if ship else found.harmful)[:, 0]
    if not reached[-1]:
        return _undecided(history, arm, found, skipping)
    look = int(reached.argmax()) if found.setting.sequential else len(numbers) - 1
    reason = "; ".join(
        _GROUNDS[finding].format(listed(names))
        for finding in _GROUNDS
        if finding in (GAINS if ship else HARMS) and (names := _with(found.at(look), finding))
    )
    reason = f"as of wave {numbers[look]}, {reason}" if numbers[1:] else reason
    reason = f"{reason[0].upper()}{reason[1:]}."
    if ship and look < len(numbers) - 1:
        reason += " No later wave shows harm, so that stands."
    if ship and (vague := [name for name, each in skipping.items() if each.vague[-1, 0]]):
        reason += (
            f" This assumes that the treatment does not change who has a value for "
            f"{listed(vague)}: with so few devices, a tenth could be missing unnoticed."
        )
    reason += invented.caution(history, arm, look, found, compared)
    return Decision(
        arm=arm, verdict="ship" if ship else "do-not-ship", reason=reason, wave=numbers[look]
    )


def with_standing_grounds(
    effect: Effect, decisions: Sequence[Decision], looks: Mapping[int, Sequence[Effect]]
) -> Effect:
    """The latest effect, with the finding of an earlier wave if its arm's verdict rests on that."""
    for decided in (d for d in decisions if d.arm == effect.arm and d.wave):
        grounds = GAINS if decided.verdict == "ship" else HARMS
        for then in looks[decided.wave]:
            same = (then.metric, then.arm) == (effect.metric, effect.arm)
            if same and then.finding in grounds and then.finding != effect.finding:
                return effect.with_finding(then.finding, decided.wave)
    return effect


def withhold(result: R, arms: Collection[str], obstacle: Obstacle, reason: str) -> R:
    """The result with no verdict and no finding for these arms, whatever their intervals say."""

    def blank(effects: Sequence[Effect]) -> tuple[Effect, ...]:
        return tuple(e.with_finding(Finding.WITHHELD) if e.arm in arms else e for e in effects)

    if not result.decisions:
        return result
    decisions = (
        Decision(arm=d.arm, verdict="not-yet-known", reason=reason, obstacle=obstacle)
        if d.arm in arms
        else d
        for d in result.decisions
    )
    waves = (wave.model_copy(update={"effects": blank(wave.effects)}) for wave in result.waves)
    fields = {"decisions": tuple(decisions), "waves": tuple(waves)}
    return result.model_copy(update=fields | {"effects": blank(result.effects)})


def _undecided(
    history: History, arm: str, found: Findings, skipping: Mapping[str, Shares]
) -> Decision:
    spec, finished, latest = history.spec, history.release.finished, found.at(-1)
    yet, obstacle = "" if finished else " yet", Obstacle.UNCLEAR
    unlike, unclear = _with(latest, Finding.UNLIKE), _with(latest, Finding.UNCLEAR)
    sentences = [metric_warnings.unlike(name, spec.arms[0], arm, skipping[name]) for name in unlike]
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
    if unlike:
        obstacle = Obstacle.UNLIKE
    else:
        more = "It would take a larger experiment to tell." if finished else "More waves may tell."
        sentences.append(more)
    return Decision(arm=arm, verdict="not-yet-known", reason=" ".join(sentences), obstacle=obstacle)


def _with(findings: Mapping[str, Finding], wanted: Finding) -> list[str]:
    return [name for name, finding in findings.items() if finding == wanted]
