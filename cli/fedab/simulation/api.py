"""`simulate`: repeats an experiment many times, with the product's plan and estimator."""

from collections.abc import Mapping, Sequence
from functools import partial
from numbers import Integral
from os import PathLike
from typing import Any

import numpy as np

from fedab.data import ReadOptions, TimeColumns, Where, load_spec, read_rows, row_order
from fedab.planning import named_options, schedule, sizes
from fedab.planning.reported_values import explained
from fedab.planning.schedule import Shares, Sizes
from fedab.printable import Simulation
from fedab.simulation import baselines
from fedab.simulation.drawn import Drawn
from fedab.simulation.population import Population
from fedab.simulation.records import SimulatedArm
from fedab.simulation.resampled import Resampled
from fedab.simulation.sate import Counterfactuals
from fedab.simulation.scoring import OfMetric, OfSegments, OfVerdicts
from fedab.simulation.trial import Trial, questions
from fedab_common.errors import InvalidInput
from fedab_common.prose import listed
from fedab_common.spec import Masks, Spec
from fedab_fleet.availability import by_arm, for_each_arm, fraction
from fedab_fleet.synthetic import Synthetic
from fedab_server.statistics import Judgement, about_method, guarantee

MAX_REPEATS = 1_000_000
_DEFAULT_DEVICES = 1_000  # in the average arm

Source = tuple[Population, Sizes, Sequence[str]]  # with the arms' usual sizes, and warnings


def simulate(
    spec: str | PathLike[str] | Mapping[str, Any] | Spec,
    data: object = None,
    *,
    arm_column: str | None = None,
    id_column: str | None = None,
    time_column: TimeColumns = None,
    where: Where = None,
    event_id_column: str | None = None,
    outcomes: Sequence[str] = (),
    skipped: named_options.Named = None,
    devices: Sequence[int] | None = None,
    waves: int | None = None,
    masks: Masks | None = None,
    repeats: int = 2_000,
    seed: int = 0,
    dropout: float | str = 0.0,
    returning: float | str = 0.0,
    missing_at_random: bool | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Simulation:
    """Coverage, width and power of the spec's intervals, beside three baselines.

    Devices are resampled from each arm's rows of `data` (paths, or pandas or Polars frames),
    or drawn from `outcomes` such as "clicked=bernoulli(0.3);bernoulli(0.35)". `devices` is each
    arm's size, by default the data's. With `waves` or the spec's `looks`, they arrive in parts, and
    an interval covers only if it does at every look. `dropout` is the share that misses its wave,
    and `returning` the share of those that joins the next; text such as "0.1;0.2" gives each arm
    its own. The same seed gives the same result. The result reveals the data's true means: it is
    not private.
    """
    written, waves = (
        named_options.with_masks(load_spec(spec).assuming(missing_at_random), masks),
        schedule.checked(waves),
    )
    spec, parts = schedule.arranged(written, waves)
    _check(repeats, seed)
    dropouts = [
        sizes.checked_dropout(spec, x) for x in for_each_arm("dropout", by_arm(dropout), spec)
    ]
    chances = [fraction("chance of returning", x) for x in by_arm(returning)]
    returns = for_each_arm("return", chances, spec)
    chosen = None if devices is None else sizes.checked(spec, devices)
    options = ReadOptions.parse(
        encoding, decimal, sheet, id_column, time_column, where, event_id_column
    )
    if data is None:
        options.check_without_data(arm_column)
        population, usual, warnings = _drawn(spec, outcomes, skipped)
    elif outcomes or skipped is not None:
        raise InvalidInput(f"Give --data or --{'outcome' if outcomes else 'skipped'}, not both.")
    else:
        population, usual, warnings = _resampled(spec, data, arm_column, options, parts, waves)
    arms = chosen or usual
    if waves and not spec.waves:
        spec = schedule.with_waves(spec, sum(map(sizes.counted, arms, dropouts)))
    elif spec.looks:
        spec = schedule.with_waves(spec, sum(arms))
    with explained(() if data is None else warnings):
        cut = schedule.cut(spec, population.arrivals(arms, parts), dropouts, returns)
        planned = schedule.smallest_plan(spec, cut)
        metrics, splits, verdicts = _repeat(Trial(spec, population, cut), repeats, seed)
    return Simulation(
        experiment=spec.name,
        privacy=guarantee(spec, planned),
        analysis=spec.analysis,
        repeats=repeats,
        seed=seed,
        waves=len(cut),
        planned=spec.waves.devices if spec.waves else 0,
        arms=tuple(
            SimulatedArm(name=name, devices=size, reported=counted)
            for name, size, counted in zip(spec.arms, arms, schedule.total(cut), strict=True)
        ),
        verdicts=tuple(verdicts.records(repeats)),
        effects=tuple(metric.record() for metric in metrics),
        segments=tuple(record for split in splits for record in split.records()),
        segment_tests=tuple(split.test() for split in splits),
        warnings=(
            *warnings,
            *schedule.replaced_looks(written, waves),
            *schedule.warnings(spec, waves, cut, arms),
            *about_method(spec, planned, spec.analysis),
        ),
    )


def _repeat(
    trial: Trial, repeats: int, seed: int
) -> tuple[list[OfMetric], list[OfSegments], OfVerdicts]:
    spec, rng = trial.spec, np.random.default_rng(seed)
    metrics = [OfMetric(trial, block, arm) for block, arm in questions(spec) if not block.segment]
    splits = [OfSegments(trial, b, b.segment, arm) for b, arm in questions(spec) if b.segment]
    verdicts = OfVerdicts()
    for samples in trial.batches(repeats, rng):
        due = trial.due(len(samples[0][0].mean), rng)
        seen = {
            "fedab": trial.decoded(spec, trial.release(spec, samples, rng), due),
            "non_private": trial.baseline(partial(baselines.non_private, spec), samples),
            "central": trial.baseline(partial(baselines.central, spec, rng=rng), samples),
            "local": trial.baseline(partial(baselines.local, spec, rng=rng), samples),
        }
        sate = spec.analysis.estimand == "sate"
        own = Counterfactuals(trial.samplers, samples, rng) if sate else None
        judgement = Judgement(seen["fedab"])
        verdicts.add(judgement, due)
        for metric in metrics:
            metric.add(seen, judgement, own, rng)
        for split in splits:
            split.add(seen["fedab"])
    return metrics, splits, verdicts


def _check(repeats: int, seed: int) -> None:
    if not isinstance(repeats, Integral) or not 1 <= repeats <= MAX_REPEATS:
        raise InvalidInput(
            f"repeats must be a whole number from 1 to {MAX_REPEATS:,}, not {repeats!r}."
        )
    if not isinstance(seed, Integral) or seed < 0:
        raise InvalidInput(f"The seed must be a whole number from 0 up, not {seed!r}.")


def _drawn(spec: Spec, outcomes: Sequence[str], skipped: named_options.Named) -> Source:
    texts = [outcomes] if isinstance(outcomes, str) else outcomes
    named = {text.rpartition("=")[0].strip() for text in texts}
    others = [column for column in spec.columns if column not in named]
    note = "No --outcome names {}, so values are drawn uniformly over the bounds in every arm."
    total = spec.waves.devices if spec.waves else _DEFAULT_DEVICES * len(spec.arms)
    return (
        Drawn(spec, Synthetic.parse(spec, texts), named_options.skipped(spec, skipped)),
        sizes.split(spec, total),
        [note.format(listed(others))] if others else [],
    )


def _resampled(
    spec: Spec,
    data: object,
    arm_column: str | None,
    options: ReadOptions,
    shares: Shares,
    waves: int | None,
) -> Source:
    if arm_column is None:
        raise InvalidInput("--data needs --arm-column: the column that holds each row's arm.")
    rows = read_rows(data, spec, arm_column, options)
    parts = shares if waves or rows.in_order_of_time else None
    if parts and len(parts) > len(rows.arms):
        raise InvalidInput(
            f"The data's {len(rows.arms):,} devices cannot make {len(parts):,} waves."
        )
    with explained(rows.warnings):
        population = Resampled(spec, rows, parts)
    imbalances = [
        f"The covariate of {name} differs between the arms by more than chance explains. The "
        "simulation evens it out, but a real run is biased unless it predates the experiment."
        for name in population.imbalanced()
    ]
    of_order = [*row_order.order_warnings(rows, waves)]
    of_order += row_order.simulation_warnings(rows, parts) if parts else ()
    return population, population.sizes, [*rows.warnings, *imbalances, *of_order]
