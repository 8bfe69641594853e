"""A result wave by wave: how each interval narrowed, what was lost, and whether to stop."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, groupby

from fedab.views import figures, findings
from fedab.views.axis import Axis
from fedab.views.figures import Figures
from fedab_common.result import Effect, Result, WaveEffect, WaveResult
from fedab_common.status import WaveStatus

_WIDEST = 5  # times the latest interval: a first look can be wide enough to flatten all others


@dataclass(frozen=True, slots=True)
class Look:
    wave: int
    counted: int  # in this wave and all before it
    effect: Effect
    own: WaveEffect | None  # among this wave's devices alone


@dataclass(frozen=True, slots=True)
class EffectHistory:
    """One effect at each look."""

    metric: Figures
    arm: str
    looks: tuple[Look, ...]
    axis: Axis


def histories(result: Result, most: int) -> Iterator[EffectHistory]:
    """Of each effect with several looks: at most `most`, evenly spread from first to latest."""
    looks: dict[tuple[str, str], list[Look]] = {}
    totals = accumulate(wave.reported for wave in result.waves)
    for wave, counted in zip(result.waves, totals, strict=True):
        own = {(effect.metric, effect.arm): effect for effect in wave.own_effects}
        for effect in wave.effects:
            look = Look(wave.number, counted, effect, own.get((effect.metric, effect.arm)))
            looks.setdefault((effect.metric, effect.arm), []).append(look)
    for metric in figures.by_metric(result):
        for effect in metric.effects:
            if len(found := looks.get((effect.metric, effect.arm), [])) > 1:
                places = sorted({round(i * (len(found) - 1) / (most - 1)) for i in range(most)})
                shown = tuple(found[place] for place in places)
                yield EffectHistory(metric, effect.arm, shown, _axis(metric, shown))


def _axis(metric: Figures, looks: Sequence[Look]) -> Axis:
    spans = [metric.drawn(look.effect.estimate, look.effect) for look in looks]
    low, high = spans[-1]
    slack = (high - low) * (_WIDEST - 1) / 2
    ends = [min(max(end, low - slack), high + slack) for span in spans for end in span]
    estimates = [found.estimate for look in looks for found in (look.effect, look.own) if found]
    return Axis.around([*ends, *estimates], metric.unit.scale)


def lost(waves: Sequence[WaveResult | WaveStatus]) -> Iterator[tuple[str, str]]:
    """What became of the waves that gave nothing, and why. A run with one cause is told once."""
    for (state, reason), run in groupby(waves, lambda wave: (wave.state, wave.reason)):
        if state in ("aborted", "set-aside"):
            first, *rest = (wave.number for wave in run)
            which = f"Waves {first} to {rest[-1]} were" if rest else f"Wave {first} was"
            yield f"{which} {state.replace('-', ' ')}.", reason


def progress(result: Result) -> str:
    counted = sum(arm.reported for arm in result.arms)
    released = figures.count(sum(wave.state == "released" for wave in result.waves), "wave")
    return f"{counted:,} devices were counted in {released}, of {result.planned:,} planned."


def stopping(result: Result) -> tuple[str, str]:
    """Whether one may stop here, and why."""
    if result.finished:
        return "The experiment has ended.", "No further wave can come."
    if not result.safe_to_stop:
        return "It is not safe to stop on this result.", (
            "These intervals hold for one look, chosen beforehand. Sequential ones hold for all."
        )
    why = "The intervals allow for looking after every wave."
    if not findings.settled(result):
        return "Not all is clear yet.", f"{why} Further waves would narrow them."
    return "It is safe to stop.", why


def uncounted(result: Result) -> str:
    """Empty if every enrolled device is counted."""
    enrolled = sum(arm.enrolled for arm in result.arms)
    if (left := enrolled - sum(arm.reported for arm in result.arms)) <= 0:
        return ""
    verb = ("was", "were") if result.finished else ("is", "are")
    fate = "never counted" if result.finished else "not counted so far"
    if not result.finished and (missed := sum(arm.missed for arm in result.arms)):
        fate += f"; {missed:,} of them missed a wave"
    return (
        f"{left:,} of the {enrolled:,} enrolled devices ({figures.share(left / enrolled)}) "
        f"{verb[left > 1]} {fate}."
    )


def dropped(result: Result) -> str:
    """Empty if no report was invalid."""
    if not (invalid := sum(arm.invalid for arm in result.arms)):
        return ""
    return f"{figures.count(invalid, 'invalid report')} {'were' if invalid > 1 else 'was'} dropped."
