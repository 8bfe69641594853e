"""Checks that what a replay left out cannot have decided its verdict.

The released sums are moved by what the strays would add if they fell in the worst way, and are
analysed again. The noise stays as it was, so the strays alone can change the verdict.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from fedab.data import Rows, Strays
from fedab.planning import reported_values
from fedab.planning.reported_values import WeightedPeople
from fedab_common.encoding import Block, blocks, layout
from fedab_common.encoding.block import Floats
from fedab_common.errors import Aborted
from fedab_common.prose import listed
from fedab_common.release import Release
from fedab_common.result import Finding, Result
from fedab_common.spec import Indicator, Metric, Spec, Variable
from fedab_server.statistics import estimate

Values = dict[str, Floats]


def caveats(written: Spec, rows: Rows, spec: Spec, release: Release) -> Iterator[str]:
    """Yields the reason to withhold the verdict, unless it survives the strays of `rows`.

    The rows were read for the `written` spec, and `spec` is that as it was run.
    """
    if not rows.strays:
        return
    result = estimate(spec, release, spec.analysis)
    claims, treatments = _claims(result), spec.arms[1:]
    # For each arm, 1 if the strays are to flatter it, and −1 if they are to harm it.
    cases = [[-side, *[side] * len(treatments)] for side in (1, -1)]
    if result.best_arm and treatments[1:]:
        cases.append([-1 if arm == result.best_arm else 1 for arm in spec.arms])
    for sides in cases:
        try:
            moved = _moved(written, rows, release, sides)
            others = _claims(estimate(spec, moved, spec.analysis))
            # Where nothing is clear, the analyst should know if the strays may be the reason.
            survives = claims <= others if claims else not others
        except Aborted:  # the moved sums are impossible, as they can be after many dropouts
            survives = False
        if not survives:
            causes = listed([each.cause for each in rows.strays])
            remedies = " ".join(dict.fromkeys(each.remedy for each in rows.strays))
            yield f"What was left out of the data could decide the result: {causes}. {remedies}"
            return


def _claims(result: Result) -> set[tuple[str, ...]]:
    """What the headline asserts: the verdicts and the best arm or, without goals, the findings."""
    if not result.decisions:
        clear = Finding.HIGHER, Finding.LOWER
        return {(e.arm, e.metric, e.finding) for e in result.effects if e.finding in clear}
    best = [(result.best_arm, "best")] if result.best_arm else []
    return {*best, *((d.arm, d.verdict) for d in result.decisions if d.verdict != "not-yet-known")}


def _moved(spec: Spec, rows: Rows, release: Release, sides: Sequence[int]) -> Release:
    """Returns the release as it would be with each arm's strays on that arm's side."""
    waves = [wave for wave in release.waves if wave.plan]
    totals = {wave.number: list(wave.totals) for wave in waves}
    for arm, side in enumerate(sides):
        sizes = [wave.totals[arm].reported for wave in waves]
        if not any(sizes):
            continue
        for wave, shift in zip(waves, _shifts(spec, rows, arm, side, sizes), strict=True):
            own = wave.totals[arm]
            if wave.plan and (plan := wave.plan.arm(own.name)):
                units = [own.reported * c.m * c.theta for c in plan.noise.channels]
                steps = zip(own.sums, (shift * units).tolist(), strict=True)
                sums = tuple((total + round(step)) % plan.noise.modulus for total, step in steps)
                totals[wave.number][arm] = replace(own, sums=sums)
    moved = (replace(w, totals=tuple(totals.get(w.number, w.totals))) for w in release.waves)
    return replace(release, waves=tuple(moved))


def _shifts(spec: Spec, rows: Rows, arm: int, side: int, sizes: Sequence[int]) -> Floats:
    """How far the strays move each channel's mean, in each of an arm's waves of these sizes."""
    members = np.flatnonzero(reported_values.members(spec, rows, arm))
    edges = np.cumsum([0, *sizes]) * len(members) // sum(sizes)
    shifts = np.zeros((len(sizes), len(layout(spec))))
    for block in (block for block in blocks(spec) if not block.segment):
        metric = block.metric
        way = -side if metric.goal == "lower" else side
        before = {v.key: rows.values[v.key][members] for v in metric.variables}
        level = np.nan_to_num(
            metric.kind.level(metric, WeightedPeople(before, np.ones(len(members))))
        )
        after, (outcome, *second) = dict(before), metric.variables
        pushes = [(outcome, way)]
        if metric.denominator:
            pushes.append((second[0], -way if level >= 0 else way))
        for variable, sign in pushes:
            values = before[variable.key]
            for each in (each for each in rows.strays if each.kind == "same people"):
                other = each.values[variable.key][members]
                gain = variable.reported_by_all(other) - variable.reported_by_all(values)
                new = np.isnan(gain) & (sign * (variable.reported_by_all(other) - level) > 0)
                values = np.where((sign * gain > 0) | new, other, values)
            loose = _pooled(rows.strays, "rows", arm, variable)
            after[variable.key] = _given(metric, variable, values, loose, sign, level)
        joining = {v.key: _pooled(rows.strays, "people", arm, v) for v in metric.variables}
        joining = _beyond(metric, joining, way, level)
        channels = zip(*(_carry(block, each) for each in (before, after, joining)), strict=True)
        for place, (old, new, extra) in enumerate(channels, block.start):
            by_joining = (extra - new.mean()).sum() / (len(new) + len(extra))
            for wave, (start, stop) in enumerate(pairwise(edges)):
                change = new[start:stop] - old[start:stop]
                shifts[wave, place] = change.sum() / max(len(change), 1) + by_joining
    return shifts


def _pooled(strays: Sequence[Strays], kind: str, arm: int, variable: Variable) -> Floats:
    """The values of all strays of one kind that may be in this arm."""
    parts = (
        s.values[variable.key][(s.arms < 0) | (s.arms == arm)] for s in strays if s.kind == kind
    )
    return np.concatenate([np.zeros(0), *parts])


def _given(
    metric: Metric, variable: Variable, values: Floats, loose: Floats, sign: int, level: float
) -> Floats:
    """Gives loose rows to the people in whom they move the level furthest, up for a `sign` of 1.

    Below, values are multiplied by that sign, so that further is always higher.
    """
    loose = -np.sort(-sign * loose[~np.isnan(loose)])
    now = sign * variable.reported_by_all(values)
    shuffle = np.random.default_rng(0).permutation(len(now))  # equal people share all the waves
    order = shuffle[np.argsort(now[shuffle], kind="stable")]
    # A row cannot lower a person's maximum, nor raise their minimum.
    if variable.combine == ("min" if sign > 0 else "max"):
        order = order[np.isnan(values[order])]
    blank, order = order[np.isnan(now[order])], order[~np.isnan(now[order])]
    given = sign * np.nan_to_num(values, nan=variable.missing or 0.0)
    if variable.combine in ("sum", "count"):
        people, total = order[: int((loose > 0).sum())], loose[loose > 0].sum()
        if metric.quantile or isinstance(variable, Indicator):
            given[people] += total  # each may be the one whom the rows carry over the line
        else:
            room = max(sign * bound for bound in variable.bounds) - now[people]
            given[people] = now[people] + np.clip(total - (room.cumsum() - room), 0, room)
    else:
        people = order[: len(loose)]
        given[people] = np.maximum(given[people], loose[: len(people)])
    given[np.isnan(now)] = np.nan
    # Those whom the metric skips join it with the rows that lie beyond its level.
    beyond = sign * variable.reported_by_all(sign * loose[: len(blank)])
    levels: Floats | float = sign * level
    if beyond.size and metric.kind.is_average:  # each that joins moves the level for the next
        others = sign * variable.reported_by_all(sign * given[~np.isnan(now)])
        sizes = np.maximum(len(others) + np.arange(len(beyond)), 1)
        levels = (others.sum() + beyond.cumsum() - beyond) / sizes
    joining = int((beyond > levels).sum())
    given[blank[:joining]] = loose[:joining]
    return sign * given


def _beyond(metric: Metric, people: Values, way: int, level: float) -> Values:
    """Those of the people who would move the metric's level this way by joining."""
    outcome, *second = (reported_values.reported(v, people) for v in metric.variables)
    pull = way * (outcome - level * (second[0] if metric.denominator else 1))
    chosen = (pull >= 0) & ~np.isnan(second).any(axis=0)
    return {key: values[chosen] for key, values in people.items()}


def _carry(block: Block, values: Values) -> Iterator[Floats]:
    reported = [reported_values.reported(variable, values) for variable in block.variables]
    return map(np.asarray, block.carry(reported, np.full_like(reported[0], np.nan)))
