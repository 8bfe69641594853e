"""`simulate`: repeats an experiment many times, with the product's plan and estimator."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from os import PathLike
from typing import Any

import numpy as np

from fedab.data import ReadOptions, read_rows
from fedab.data.specfile import load_spec
from fedab.planning import sizes
from fedab.printable import Simulation
from fedab.simulation import methods
from fedab.simulation.methods import ByMetric
from fedab.simulation.population import Drawn, Population, Resampled
from fedab.simulation.records import (
    Baselines,
    SimulatedArm,
    SimulatedEffect,
    SimulatedLift,
)
from fedab.simulation.scoring import sample_levels, score
from fedab_client.fleet.synthetic import Synthetic
from fedab_common.encoding import layout
from fedab_common.errors import InvalidInput
from fedab_common.plan.rules import make_plan
from fedab_common.spec import Metric, Spec
from fedab_server.estimator import caveats
from fedab_server.estimator.estimate import compare, guarantee
from fedab_server.estimator.moments import Floats

MAX_SUMS = 20_000_000  # repeats × arms × channels: about 1 GB of working memory
_DEFAULT_DEVICES = 1_000  # in the average arm


def simulate(
    spec: str | PathLike[str] | Mapping[str, Any] | Spec,
    data: object = None,
    *,
    arm_column: str | None = None,
    outcomes: Sequence[str] = (),
    devices: Sequence[int] | None = None,
    repeats: int = 2_000,
    seed: int = 0,
    dropout: float = 0.0,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Simulation:
    """Coverage, width and power of the spec's intervals, beside three baselines.

    Devices are resampled from each arm's rows of `data` (a path, or a pandas or Polars frame),
    or drawn from `outcomes` such as "clicked=bernoulli(0.3);bernoulli(0.35)". `devices` is each
    arm's size, by default the data's. The same seed gives the same result. The result reveals
    the data's true means: it is not private.
    """
    spec = load_spec(spec)
    _check(spec, repeats, seed)
    dropout = sizes.checked_dropout(spec, dropout)
    options = ReadOptions(encoding, decimal, sheet)
    population, usual, warnings = _source(spec, data, arm_column, outcomes, options)
    planned = make_plan(spec, usual if devices is None else sizes.checked(spec, devices))
    reported = [sizes.reporters(arm.devices, dropout) for arm in planned.arms]

    rng = np.random.default_rng(seed)
    samples = [population.sample(arm, n, repeats, rng) for arm, n in enumerate(reported)]
    seen = {
        "fedab": [
            methods.distributed(spec, arm.noise, sample, rng)
            for arm, sample in zip(planned.arms, samples, strict=True)
        ],
        "non_private": [methods.non_private(spec, sample) for sample in samples],
        "central": [methods.central(spec, sample, rng) for sample in samples],
        "local": [methods.local(spec, sample, rng) for sample in samples],
    }
    own = (
        sample_levels(spec, population, samples, rng) if spec.analysis.estimand == "sate" else None
    )
    return Simulation(
        experiment=spec.name,
        privacy=guarantee(spec, planned),
        analysis=spec.analysis,
        repeats=repeats,
        seed=seed,
        arms=tuple(
            SimulatedArm(name=arm.name, devices=arm.devices, reported=n)
            for arm, n in zip(planned.arms, reported, strict=True)
        ),
        effects=tuple(
            _effect(spec, metric, arm, population, own, seen)
            for metric in spec.metrics
            for arm in range(1, len(spec.arms))
        ),
        warnings=(*warnings, *caveats.about_method(spec, planned, spec.analysis)),
    )


def _check(spec: Spec, repeats: int, seed: int) -> None:
    most = min(1_000_000, MAX_SUMS // (len(spec.arms) * len(layout(spec))))
    if not isinstance(repeats, Integral) or not 1 <= repeats <= most:
        raise InvalidInput(f"repeats must be a whole number from 1 to {most:,}, not {repeats!r}.")
    if not isinstance(seed, Integral) or seed < 0:
        raise InvalidInput(f"The seed must be a whole number from 0 up, not {seed!r}.")


def _source(
    spec: Spec, data: object, arm_column: str | None, outcomes: Sequence[str], options: ReadOptions
) -> tuple[Population, Sequence[int], Sequence[str]]:
    """The population, the arms' sizes if none are given, and what to say about it."""
    if data is None:
        if arm_column is not None:
            raise InvalidInput("--arm-column names a column of --data. Give the file too.")
        texts = [outcomes] if isinstance(outcomes, str) else outcomes
        named = {text.rpartition("=")[0].strip() for text in texts}
        others = [column for column in spec.columns if column not in named]
        note = "No --outcome names {}, so values are drawn uniformly over the bounds in every arm."
        total = _DEFAULT_DEVICES * len(spec.arms)
        return (
            Drawn(spec, Synthetic.parse(spec, texts)),
            [max(1, round(total * share)) for share in spec.split],
            [note.format(caveats.listed(others))] if others else [],
        )
    if outcomes:
        raise InvalidInput("Give --data or --outcome, not both.")
    if arm_column is None:
        raise InvalidInput("--data needs --arm-column: the column that holds each row's arm.")
    rows = read_rows(data, spec, arm_column, options)
    population = Resampled(spec, rows)
    imbalances = [
        f"The covariate of {name} differs between the arms by more than chance explains. The "
        "simulation evens it out, but a real run is biased unless it predates the experiment."
        for name in population.imbalanced
    ]
    return population, population.sizes, [*rows.warnings, *imbalances]


def _effect(
    spec: Spec,
    metric: Metric,
    arm: int,
    population: Population,
    own: Sequence[Mapping[str, Floats]] | None,
    seen: Mapping[str, Sequence[ByMetric]],
) -> SimulatedEffect:
    """`own` holds each repeat's own true levels, where the estimand is SATE."""
    base, level = population.level(metric, 0), population.level(metric, arm)
    control, treated = (
        (own[0][metric.name], own[arm][metric.name]) if own else np.array([[base], [level]])
    )
    everyone = sum(moments[metric.name].n for moments in seen["fedab"])
    pairs = {name: (arms[0][metric.name], arms[arm][metric.name]) for name, arms in seen.items()}
    compared = {
        name: compare(metric, *pair, spec.analysis, everyone) for name, pair in pairs.items()
    }
    slack = 1e-13 * (abs(base) + abs(level))
    scores = {name: score(c.effect(), treated - control, slack) for name, c in compared.items()}
    lift = None
    if base:
        truth = treated / np.where(control == 0, np.nan, control) - 1
        lift = SimulatedLift(truth=level / base - 1, **dict(score(compared["fedab"].lift(), truth)))
    return SimulatedEffect(
        **dict(scores.pop("fedab")),
        metric=metric.name,
        arm=spec.arms[arm],
        kind=metric.kind,
        truth=level - base,
        warned=float(caveats.doubtful(compared["fedab"], *pairs["fedab"]).mean()),
        lift=lift,
        baselines=Baselines(**scores),
    )
