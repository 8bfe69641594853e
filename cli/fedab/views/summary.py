"""The table under a verdict: one row for each metric, and with several arms for each of those."""

from dataclasses import dataclass

from fedab.views import figures, findings
from fedab.views.figures import Figures
from fedab_common.result import Effect, Result


@dataclass(frozen=True, slots=True)
class Row:
    metric: Figures
    effect: Effect
    finding: str  # such as "Better" or "Guardrail held"
    tone: str


def rows(result: Result) -> list[Row]:
    return [
        Row(metric, effect, *finding(result, effect))
        for metric in figures.by_metric(result)
        for effect in metric.effects
    ]


def finding(result: Result, effect: Effect) -> tuple[str, str]:
    """Its words and tone. Where a verdict stands from an earlier look, so do its grounds."""
    now = _as_shown(result, effect)
    if effect.goal and now[1] in ("unclear", "unconfirmed", "unknown"):
        decided = next((d.wave for d in result.decisions if d.arm == effect.arm), 0)
        for then in (e for wave in result.waves if wave.number == decided for e in wave.effects):
            words, tone = _as_shown(result, then)
            own = (then.metric, then.arm) == (effect.metric, effect.arm)
            if own and tone in ("better", "worse", "held", "broken"):
                return f"{words} as of wave {decided}", tone
    return now


def _as_shown(result: Result, effect: Effect) -> tuple[str, str]:
    verdict, guardrail = findings.verdict(result, effect), findings.guardrail(effect)
    if guardrail and verdict != "unlike":
        return guardrail[0], effect.guardrail_state or ""
    return findings.label(result, effect), verdict
