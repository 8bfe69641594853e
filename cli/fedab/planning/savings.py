"""The changes to a spec that would save most devices. Each is tried by itself."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fedab.data import propose_bounds, round_up
from fedab.planning.assumptions import Assumptions
from fedab.planning.outcome import Column, ExpectedOutcome
from fedab.planning.question import Question
from fedab.planning.records import Change, Saving
from fedab_common.encoding import blocks
from fedab_common.errors import InvalidInput
from fedab_common.prose import listed
from fedab_common.spec import MechanismName, Metric, Spec

FEW_LOOKS = (0.1, 0.5, 1)
_WORTH_SAYING = 0.03
_MOST_SHOWN = 5
_MOST_OF_A_KIND = 3  # that are tried
_MOST_CLIPPED = 0.05  # of the total, by a bound that rests on the mean and sd alone
_EDGES_A_SIDE = 16


class Option(NamedTuple):
    """One change to try: the lines to write, and the question as it would then be."""

    change: Change
    name: str
    lines: tuple[str, ...]
    question: Question
    clipped: float | None = None


def savings(
    question: Question, needed: int | None, assume: Callable[[Spec], Assumptions]
) -> list[Saving]:
    """The changes that need clearly fewer than `needed` devices, best first.

    `assume` applies what the analyst gave to a spec with other bounds.
    """
    found = []
    for change, name, lines, changed, clipped in _options(question, assume):
        with suppress(InvalidInput):  # a change that the limits do not allow
            if sizes := changed.needs(needed and int(needed * (1 - _WORTH_SAYING))):
                share = 1 - sum(sizes) / needed if needed else None
                fields = {
                    "lines": lines,
                    "devices": sum(sizes),
                    "saving": share,
                    "clipped": clipped,
                }
                found.append(Saving.model_validate(fields | {"change": change, "name": name}))
    return sorted(found, key=lambda saving: saving.devices)[:_MOST_SHOWN]


def _options(question: Question, assume: Callable[[Spec], Assumptions]) -> Iterator[Option]:
    design, spec = question.design, question.design.spec
    if not (spec.mode.masks_twice or spec.privacy.m or spec.privacy.accountant == "renyi"):
        other: MechanismName = "pbm" if spec.privacy.mechanism == "laplace" else "laplace"
        changed = replace(question, design=design.with_mechanism(other))
        yield Option("mechanism", other, (f'mechanism = "{other}"',), changed)
    if len(design.parts) > len(FEW_LOOKS):
        fewer = replace(question, design=design.with_looks(FEW_LOOKS))
        yield Option("looks", "", (f"looks = {list(FEW_LOOKS)}",), fewer)
    for metric in question.metrics[: 2 * _MOST_OF_A_KIND]:
        outcome = question.assumed.outcomes[metric.name]
        yield from _more_weight(question, [metric])
        if outcome.points is None:
            yield from _narrower_bounds(question, outcome, assume)
        else:
            yield from _fitting_buckets(question, outcome)
            yield from _as_threshold(question, outcome)
    if len(question.metrics) > 1:
        yield from _more_weight(question, question.metrics)
    spare = [metric for metric in spec.metrics if metric not in question.metrics]
    for metric in sorted(spare, key=lambda each: -each.weight)[:_MOST_OF_A_KIND]:
        yield Option(
            "metric", metric.name, (), replace(question, design=design.without_metric(metric))
        )
    for segment in sorted(spec.segments, key=lambda each: -each.weight)[:_MOST_OF_A_KIND]:
        without = replace(question, design=design.without_segment(segment))
        yield Option("segment", segment.name, (), without)


def _more_weight(question: Question, metrics: Sequence[Metric]) -> Iterator[Option]:
    """Half of the budget for these together; or, if they have about that, most of it."""
    own = (b for b in blocks(question.design.spec) if b.metric in metrics and not b.segment)
    share = sum(block.share for block in own)
    factor = (1 / share - 1) * (1 if share < 0.4 else 4 if share < 0.55 else 9)
    weights = {metric.name: float(f"{metric.weight * factor:.2g}") for metric in metrics}
    if share >= 0.8 or max(weights.values()) > 1000:
        return
    for name, weight in weights.items():
        outcome = question.assumed.outcomes[name]
        heavier = outcome.metric.model_copy(update={"weight": weight})
        question = question.with_outcome(replace(outcome, metric=heavier))
    lines = tuple(f"weight = {weight:g}  # {name}" for name, weight in weights.items())
    yield Option("weight", listed(list(weights)), lines, question)


def _narrower_bounds(
    question: Question, outcome: ExpectedOutcome, assume: Callable[[Spec], Assumptions]
) -> Iterator[Option]:
    metric, column, control = outcome.metric, outcome.columns[0], question.assumed.control
    (low, high), variable = metric.bounds, metric.variables[0]
    if control is not None:
        (least, most), clipped = propose_bounds(variable.reported_by_all(control[variable.key]))
    elif low == 0 and column.given_mean and column.given_sd is not None:
        # A value x is clipped by at most x²/4b, whatever the distribution.
        square = column.mean**2 + column.sd**2
        least, most = low, round_up(square / column.mean / (4 * _MOST_CLIPPED))
        clipped = square / column.mean / (4 * most)
    else:
        return
    low, high = max(low, least), min(high, most)
    fits = not isinstance(metric.missing, float) or low <= metric.missing <= high
    if not (fits and 0 < high - low < metric.bounds[1] - metric.bounds[0]):
        return
    narrow = metric.model_copy(update={"bounds": (low, high)})
    with suppress(InvalidInput):
        narrowed = assume(question.design.with_metric(narrow).spec).outcomes[metric.name]
        changed = question.with_outcome(narrowed)
        if metric.name in question.effects and outcome.level:  # the same lift
            effect = question.effects[metric.name] * narrowed.level / outcome.level
            changed = replace(changed, effects={**question.effects, metric.name: effect})
        if narrow.guardrail_can_break:
            line = f"bounds = [{low:.10g}, {high:.10g}]"
            yield Option("bounds", metric.name, (line,), changed, clipped)


def _fitting_buckets(question: Question, outcome: ExpectedOutcome) -> Iterator[Option]:
    metric, (low, high) = outcome.metric, outcome.metric.bounds
    sought = abs(question.effects.get(metric.name) or metric.guardrail_effect(outcome.level))
    reach = max(2 * sought, abs(outcome.level) / 20)
    if not reach:
        return
    step = round_up(reach / _EDGES_A_SIDE)
    first, last = (round((outcome.level + side * reach) / step) for side in (-1, 1))
    edges = tuple(
        x for k in range(first, last + 1) if low < (x := float(f"{k * step:.10g}")) < high
    )
    if edges:
        fitted = replace(outcome, metric=metric.model_copy(update={"buckets": edges}))
        line = f"buckets = [{', '.join(f'{edge:.10g}' for edge in edges)}]"
        yield Option("buckets", metric.name, (line,), question.with_outcome(fitted))


def _as_threshold(question: Question, outcome: ExpectedOutcome) -> Iterator[Option]:
    """The share above the quantile, which may move as far as a shift by the guardrail takes it."""
    metric, points = outcome.metric, outcome.points
    if not metric.has_guardrail or points is None:
        return
    above = float(f"{outcome.level:.2g}")
    share = float(np.mean(points > above))

    def moved(shift: float) -> float:
        return float(np.mean(points + shift > above)) - share

    tolerated = float(f"{abs(moved(metric.guardrail_effect(outcome.level))):.2g}")
    if not tolerated or not 0 < share < 1:
        return
    table = metric.model_dump(
        exclude_none=True, exclude={"quantile", "buckets", "relative_guardrail"}
    )
    with suppress(ValueError):
        threshold = Metric.model_validate(table | {"above": above, "guardrail": tolerated})
        rate = ExpectedOutcome(threshold, (Column((0, 1), share, None),), skipped=outcome.skipped)
        effects = {**question.effects, metric.name: moved(question.effects.get(metric.name, 0.0))}
        lines = f"above = {above:.10g}", f"guardrail = {tolerated:g}"
        yield Option(
            "above", metric.name, lines, replace(question.with_outcome(rate), effects=effects)
        )
