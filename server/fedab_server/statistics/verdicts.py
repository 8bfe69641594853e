"""Each treatment arm's verdict: what its intervals decide, unless something casts doubt on them."""

from collections.abc import Iterator, Mapping

from fedab_common.encoding import blocks
from fedab_common.prose import listed
from fedab_common.result import Decision
from fedab_server.statistics import decisions, invented, metric_warnings
from fedab_server.statistics.arms import Arms
from fedab_server.statistics.decisions import Compared, Key
from fedab_server.statistics.doubts import Doubts
from fedab_server.statistics.history import History
from fedab_server.statistics.membership import Shares


def verdicts(
    history: History, arms: Arms, compared: Compared, doubts: Doubts, shares: Mapping[Key, Shares]
) -> Iterator[Decision]:
    spec, numbers = history.spec, [wave.number for wave, _ in history.looks]
    unlike = {key: each.differ[-1] for key, each in shares.items()}
    findings = recent = decisions.judge(spec, compared, unlike)
    if findings and (since := doubts.intended_since):
        waves = [arms.waves.get(arm) for arm in spec.arms]
        later = Arms(spec, arms.analysis, waves, history.final, since)
        own = {block.metric.name: block for block in blocks(spec) if not block.segment}
        recent = decisions.judge(
            spec, {k: later.compare(own[k[0]], k[1]) for k in compared}, unlike
        )
    for index, arm in enumerate(spec.arms[1:] if decisions.family(spec) else (), 1):
        if doubt := doubts.against(index):
            yield Decision(arm=arm, verdict="not-yet-known", reason=doubt)
            continue
        skipping = {
            name: shares[name, arm] for name in findings[arm].sound if (name, arm) in shares
        }
        why = {
            name: metric_warnings.unlike(name, spec.arms[0], arm, each)
            for name, each in skipping.items()
            if each.differ[-1, 0]
        }
        whole, confirmed = (
            decisions.decision(arm, found[arm], numbers, history.release.finished, why)
            for found in (findings, recent)
        )
        if whole.wave and confirmed.verdict != whole.verdict:
            reason = (
                f"Before wave {numbers[doubts.intended_since]} the split was not the intended one, "
                "and the waves since do not decide by themselves."
            )
            yield Decision(arm=arm, verdict="not-yet-known", reason=reason)
        else:
            decision = confirmed if whole.wave else whole
            cautions = _about_skipping(decision, skipping)
            cautions += invented.caution(history, decision, recent[arm], compared)
            yield decision.model_copy(update={"reason": decision.reason + cautions})


def _about_skipping(decision: Decision, skipping: Mapping[str, Shares]) -> str:
    vague = [name for name, shares in skipping.items() if shares.vague[-1, 0]]
    if decision.verdict != "ship" or not vague:
        return ""
    return (
        f" But this takes it that the treatment does not change who has a value for "
        f"{listed(vague)}: with so few devices, a tenth could be missing unnoticed."
    )
