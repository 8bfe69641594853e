"""A result wave by wave: how each interval narrowed, what was lost, and whether to stop."""

from collections.abc import Iterator, Sequence
from itertools import accumulate, groupby
from typing import NamedTuple

from fedab.views import figures, findings
from fedab.views.figures import Figures
from fedab.views.plots import Axis, Meter, Plot
from fedab.views.sections import Line, Part, Row, Section, Sentence, Table
from fedab_common.result import Effect, Obstacle, Result, WaveEffect, WaveResult
from fedab_common.status import WaveStatus

_WIDEST = 5  # times the latest interval: a first look can be wide enough to flatten all others
_ROWS, _FEWEST_LOOKS, _MOST_LOOKS = 120, 3, 50  # the rows are shared among the effects
_PICTURES = (
    "Each bar is the interval after one wave, from all the devices counted by then. Each diamond "
    "is the effect in that wave alone: it scatters more, but a steady fall suggests that novelty "
    "is wearing off. A device is counted once, so the looks cost no further privacy."
)


class _Look(NamedTuple):
    wave: int
    counted: int  # in this wave and all before it
    effect: Effect
    own: WaveEffect | None  # among this wave's devices alone


def section(result: Result) -> Section:
    """Whether to stop, the waves that were lost, and a card for each effect with several looks."""
    parts: list[Part] = []
    if result.planned:
        counted, (answer, why) = sum(arm.reported for arm in result.arms), stopping(result)
        released = figures.count(sum(wave.state == "released" for wave in result.waves), "wave")
        progress = f"{counted:,} devices were counted in {released}, of {result.planned:,} planned."
        parts += Line(why, "", answer), Meter(counted, result.planned, "counted"), Line(progress)
    parts += (Line(reason, "setback", fate) for fate, reason in lost(result.waves))
    cards = list(_histories(result))
    about = Line(_PICTURES, "help") if cards else ""
    return Section("Wave by wave", *parts, about, *cards, anchor="waves")


def lost(waves: Sequence[WaveResult | WaveStatus]) -> Iterator[tuple[str, str]]:
    """What became of the waves that gave nothing, and why. A run with one cause is told once."""
    for (state, reason), run in groupby(waves, lambda wave: (wave.state, wave.reason)):
        if state in ("aborted", "set-aside"):
            first, *rest = (wave.number for wave in run)
            which = f"Waves {first} to {rest[-1]} were" if rest else f"Wave {first} was"
            yield f"{which} {state.replace('-', ' ')}.", reason


def stopping(result: Result) -> tuple[str, str]:
    """Whether one may stop here, and why."""
    undecided = [d for d in result.decisions if d.verdict == "not-yet-known"]
    if result.finished and result.safe_to_stop:
        return "The experiment has ended.", "No further wave can come."
    if result.finished:
        return "The experiment has ended.", "That was not at the size that these intervals need."
    if undecided and all(decision.is_spoiled for decision in undecided):
        return (
            "No further verdict can come.",
            "Stop the experiment, mend the cause and run it again.",
        )
    if not result.safe_to_stop:
        return "It is not safe to stop on this result.", (
            "These intervals hold for one look, chosen beforehand. Sequential ones hold for all."
        )
    why = "The intervals allow for looking after every wave."
    if undecided and all(d.obstacle != Obstacle.UNCLEAR for d in undecided):
        return "Not all is clear yet.", "More waves alone may not help: see the verdict's reason."
    if not findings.settled(result):
        return "Not all is clear yet.", f"{why} Further waves would narrow them."
    return "It is safe to stop.", why


def _histories(result: Result) -> Iterator[Section]:
    """A card for each effect. Of many looks it has some, evenly spread from first to latest."""
    most = min(max(_ROWS // (len(result.effects) or 1), _FEWEST_LOOKS), _MOST_LOOKS)
    looks: dict[tuple[str, str], list[_Look]] = {}
    totals = accumulate(wave.reported for wave in result.waves)
    for wave, counted in zip(result.waves, totals, strict=True):
        own = {(effect.metric, effect.arm): effect for effect in wave.own_effects}
        for effect in wave.effects:
            look = _Look(wave.number, counted, effect, own.get((effect.metric, effect.arm)))
            looks.setdefault((effect.metric, effect.arm), []).append(look)
    heads = ["wave", "alone", "counted", "effect so far", figures.interval_head(result)]
    for metric in figures.by_metric(result):
        for key in ((effect.metric, effect.arm) for effect in metric.effects):
            if len(found := looks.get(key, [])) > 1:
                places = sorted({round(i * (len(found) - 1) / (most - 1)) for i in range(most)})
                rows = _rows(metric, [found[place] for place in places])
                yield Section(Sentence("{}, wave by wave: {}", key), Table(heads, *rows))


def _rows(metric: Figures, looks: Sequence[_Look]) -> Iterator[Row]:
    spans = [metric.drawn(look.effect.estimate, look.effect) for look in looks]
    low, high = spans[-1]
    slack = (high - low) * (_WIDEST - 1) / 2
    ends = [min(max(end, low - slack), high + slack) for span in spans for end in span]
    estimates = [found.estimate for look in looks for found in (look.effect, look.own) if found]
    axis, unit = Axis.around([*ends, *estimates], metric.unit.scale), metric.unit
    for wave, counted, effect, own in looks:
        alone = own.estimate if own else None
        cells = [str(wave), "" if alone is None else unit.signed(alone), f"{counted:,}"]
        plot = Plot(axis, metric.side, effect.estimate, effect.lower, effect.upper, None, alone)
        yield Row(
            [*cells, unit.change(effect.estimate), metric.interval(effect)], effect.finding, plot
        )
