"""One case under one schedule of waves, through the code that `fedab simulate` runs."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from benchmarks.coverage.cases import Case
from fedab.planning import schedule
from fedab.planning.schedule import Sizes, noise_for
from fedab.simulation.sate import Counterfactuals
from fedab.simulation.scoring import Scores, lift, score
from fedab.simulation.trial import Samples, Sums, Trial, cells, questions
from fedab_common import privacy, release
from fedab_common.plan import ArmPlan, Plan
from fedab_common.spec import Spec
from fedab_server.statistics import findings, segments
from fedab_server.statistics.arms import Arms
from fedab_server.statistics.channels import Flags, decode

_SUSPECTS = 3  # of each batch's sums for one wave and arm


@dataclass(frozen=True)
class Schedule:
    name: str
    arrivals: Sequence[Sequence[Sizes]]  # one or more ways that devices arrive, part by part
    overrun: int = 1  # the devices that come, over those planned
    planned_looks: bool = False  # as with [waves] looks: the last takes all the risk that is left


class Setting(NamedTuple):
    epsilon: float
    masks: str = "peers"
    accountant: str = "tight"
    mechanism: str = "pbm"


class Key(NamedTuple):
    case: str
    schedule: str
    setting: Setting
    interval: str
    estimand: str
    what: str  # effect, end, lift, segment, empty segment, differs, guardrail, ship or set aside
    which: str = ""


Cells = dict[Key, Scores]


def measure(
    case: Case,
    timing: Schedule,
    settings: Sequence[Setting],
    analyses: Sequence[tuple[str, str]],
    repeats: int,
    rng: np.random.Generator,
) -> Cells:
    """`analyses` are pairs of an interval and an estimand. All share the same samples."""
    found: Cells = defaultdict(Scores)
    population = case.population(schedule.equal_parts(len(timing.arrivals[0])))
    sate = not case.shifted and any(estimand == "sate" for _, estimand in analyses)
    for arrivals in timing.arrivals:
        watched = schedule.with_waves(case.spec, int(np.sum(arrivals)) // timing.overrun)
        if timing.planned_looks:
            watched = schedule.with_looks(watched, len(arrivals))
        trial = Trial(watched, population, schedule.cut(watched, arrivals))
        for samples in trial.batches(repeats // len(timing.arrivals), rng):
            own = Counterfactuals(trial.samplers, samples, rng) if sate else None
            for setting in settings:
                spec, names = _under(watched, setting), (case.name, timing.name, setting)
                sums = trial.release(spec, samples, rng)
                if not case.evened:
                    aside = _set_aside(spec, trial, samples, sums)
                    found[Key(*names, "", "", "set aside")] += aside
                for interval, estimand in analyses:
                    analysis = spec.analysis.changed(interval=interval, estimand=estimand)
                    asked = spec.model_copy(update={"analysis": analysis})
                    seen = trial.decoded(asked, sums)
                    truths = own if estimand == "sate" else None
                    for what, which, tally in _scores(asked, trial, seen, truths, case.null):
                        found[Key(*names, interval, estimand, what, which)] += tally
    return dict(found)


def coverage(key: Key, tally: Scores) -> float:
    """Among the repeats with an interval, or among all where those are a selected few."""
    return 1 - tally.missed / _trials(key, tally)


def target(key: Key) -> float:
    """A tenth more errors than the level allows, but none more for a finite-sample interval."""
    if key.what == "end":
        return 0.97 if key.setting.mechanism == "laplace" else 0.95
    level = {"guardrail": 0.025, "ship": 0.025, "set aside": 0.0}.get(key.what, 0.05)
    return 1 - level * (1 if key.interval == "finite-sample" else 1.1)


def failures(found: Cells, false_alarm: float = 0.01) -> list[Key]:
    """The cells that miss their target. Were all on target, any would show with `false_alarm`."""
    z = -NormalDist().inv_cdf(false_alarm / max(len(found), 1))

    def misses(key: Key) -> bool:
        error = math.sqrt(target(key) * (1 - target(key)) / _trials(key, found[key]))
        return coverage(key, found[key]) < target(key) - z * error

    return list(filter(misses, found))


def _trials(key: Key, tally: Scores) -> int:
    # A lift is shown only where the control's estimate clears 0, which selects on its error.
    enough = 0.99 if key.what == "lift" else 0.1
    return tally.given if tally.given >= enough * tally.repeats else tally.repeats


def _under(spec: Spec, setting: Setting) -> Spec:
    budget = {"epsilon": setting.epsilon, "accountant": setting.accountant}
    budget["mechanism"] = setting.mechanism
    return spec.model_copy(
        update={
            "privacy": spec.privacy.model_copy(update=budget),
            "aggregation": spec.aggregation.model_copy(update={"masks": setting.masks}),
        }
    )


def _scores(
    spec: Spec, trial: Trial, seen: Arms, own: Counterfactuals | None, null: bool
) -> Iterator[tuple[str, str, Scores]]:
    for block, arm in questions(spec):
        name = f"{block.metric.name}, {spec.arms[arm]}"
        compared = [seen.compare(block, spec.arms[arm], cell) for cell in cells(block)]
        for cell, found in enumerate(compared):
            weights = seen.weights(spec.arms[arm])[:, 0]
            base, level = trial.levels(block, cell, arm, weights)
            if own and own.cover(block):
                base, level = (own.level(block, side, weights) for side in (0, arm))
            level = base if null else level
            tally = score(found.effect(), level - base, 1e-13 * max(map(abs, block.metric.bounds)))
            if block.segment:
                yield (
                    "empty segment" if np.isnan(base).all() else "segment",
                    f"{name}, {cell}",
                    tally,
                )
                continue
            yield "effect", name, tally
            _, lower, upper, known = found.effect()
            for end, wrong in (("lower", lower > level - base), ("upper", upper < level - base)):
                yield "end", f"{name}, {end}", _errors(known & wrong)
            yield "lift", name, score(found.lift(), lift(base, level), 1e-12)
            if block.metric.guardrail:
                for state, wrong in zip(
                    ("held", "broken"),
                    findings.gain_and_harm(found, found.setting.risk),
                    strict=True,
                ):
                    yield "guardrail", f"{name}, {state}", _errors(wrong)
        if block.metric.goal and null and not block.metric.guardrail:
            (judged,) = findings.judge(
                spec, {(block.metric.name, "b"): findings.Evidence(compared[0])}
            ).values()
            yield "ship", name, _errors(judged.shipped)
        if block.segment and null:
            p = segments.segments_differ(seen.compare_cells(block, spec.arms[arm]))
            yield "differs", name, _errors(p <= 0.05)


def _errors(wrong: Flags) -> Scores:
    repeats = wrong.shape[-1]
    return Scores(repeats, given=repeats, missed=int(wrong.any(axis=0).sum()))


def _set_aside(spec: Spec, trial: Trial, samples: Samples, sums: Sums) -> Scores:
    """Only noise can make honest sums look impossible, so the noisiest are put to the check."""
    flags = []
    for arm, name in enumerate(spec.arms):
        for wave, sample, released in zip(trial.waves, samples[arm], sums[arm], strict=True):
            n, noise = sample.n, noise_for(spec, wave.roster[arm])
            decoded = decode(spec, noise, n, released)
            strayed = ((decoded.mean - sample.mean) ** 2 / decoded.noise).max(axis=1)
            plan = Plan(0, 0, (ArmPlan(name, n, n, n, 0, 0, noise),))
            for repeat in np.argsort(strayed)[-_SUSPECTS:]:
                totals = release.ArmTotals(name, n, n, n, n, n, tuple(released[repeat].tolist()))
                flags.append(
                    bool(privacy.impossible(spec, release.WaveRelease(1, plan, (totals,))))
                )
    return _errors(np.array([flags]))
