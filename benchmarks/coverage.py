"""Coverage of 95% intervals over outcomes, arm sizes and ε: `python -m benchmarks.coverage`.

Exits with status 1 if a cell is below its target by more than Monte Carlo error explains.
"""

import argparse
import itertools
import math
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import NormalDist
from typing import Any

import numpy as np

from fedab.data import Rows, read_rows
from fedab.simulation import methods
from fedab.simulation.population import Drawn, Population, Resampled
from fedab.simulation.scoring import sample_levels, score
from fedab_client.fleet.synthetic import Synthetic
from fedab_common.plan.rules import allowance
from fedab_common.privacy import calibrate
from fedab_common.spec import Analysis, Spec
from fedab_server.estimator import caveats
from fedab_server.estimator.estimate import compare

SIZES = ((200, 200), (200, 2_000), (2_000, 200), (1_000, 1_000), (5_000, 1_000))
EPSILONS = (0.1, 0.5, 1.0, 2.0, 4.0)
TARGETS = {"asymptotic": 0.945, "finite-sample": 0.95}


@dataclass(frozen=True)
class Case:
    name: str
    spec: Spec
    population: Population
    shifted: bool = False  # every device has the same effect, which is SATE's hardest case
    sizes: tuple[int, ...] | None = None  # a file's own


@dataclass(frozen=True)
class Cell:
    case: str
    sizes: tuple[int, ...]
    epsilon: float
    analysis: Analysis
    coverage: float | None  # None if nearly every interval was withheld
    given: int
    warned: float
    lift: float | None  # its coverage, where it is nearly always given


def _spec(arms: Sequence[str], *metrics: Mapping[str, Any]) -> Spec:
    """No allowance for dropouts or colluders: the least noise is the hardest on the interval."""
    return Spec.parse(
        {
            "name": "coverage",
            "arms": list(arms),
            "privacy": {"epsilon": 1.0, "delta": 1e-6},
            "aggregation": {"max_dropout": 0, "max_colluding": 0},
            "metrics": metrics,
        }
    )


def _drawn(name: str, bounds: tuple[float, float], laws: str, shifted: bool = False) -> Case:
    spec = _spec("ab", {"name": "x", "bounds": bounds})
    return Case(name, spec, Drawn(spec, Synthetic.parse(spec, [f"x={laws}"])), shifted)


def _paired(name: str, metric: Mapping[str, Any], x: Any, y: Any) -> Case:
    """`x` and `y` have one row for each arm."""
    spec = _spec("ab", {"name": "x", **metric})
    values = {"x": x.ravel().astype(float), "y": y.ravel().astype(float)}
    return Case(name, spec, Resampled(spec, Rows(np.repeat([0, 1], x.shape[1]), values, ())))


def synthetic_cases() -> list[Case]:
    rng, shape = np.random.default_rng(1), (2, 20_000)
    views, before = 1 + rng.poisson(4, shape), rng.binomial(10, 0.4, shape)
    ratio = {"bounds": (0, 10), "denominator": {"column": "y", "bounds": (0, 12)}}
    cuped = {"bounds": (0, 16), "covariate": {"column": "y", "bounds": (0, 10)}}
    return [
        _drawn("Gaussian", (-1, 1), "normal(0.2,0.15);normal(0.3,0.15)", shifted=True),
        _drawn("Gaussian, unequal spread", (-1, 1), "normal(0,0.05);normal(0.1,0.4)"),
        _drawn("binary", (0, 1), "bernoulli(0.3);bernoulli(0.35)"),
        _drawn("binary, 5%", (0, 1), "bernoulli(0.05)", shifted=True),
        _drawn("rare, 1% and 2%", (0, 1), "bernoulli(0.01);bernoulli(0.02)"),
        _drawn("rare, 0.2%", (0, 1), "bernoulli(0.002)", shifted=True),
        _drawn("skewed", (0, 15), "lognormal(0,1);lognormal(0.1,1)"),
        _drawn("very skewed", (0, 100), "lognormal(0,2)", shifted=True),
        _drawn("constant", (0, 1), "constant(0.4);constant(0.5)", shifted=True),
        _drawn("at a bound", (0, 1), "constant(1)", shifted=True),
        _drawn("half at a bound", (0, 1), "normal(1,0.2);normal(0.95,0.2)"),
        _drawn("far from zero", (0, 1_000), "normal(900,20);normal(905,20)", shifted=True),
        _drawn("bounds far from zero", (1e6, 1e6 + 1), "uniform(1000000,1000001)", shifted=True),
        _paired("ratio", ratio, rng.binomial(views, [[0.3], [0.35]]), views),
        _paired("CUPED", cuped, before + rng.binomial(6, [[0.3], [0.4]], shape), before),
        _paired("CUPED, useless covariate", cuped, rng.binomial(16, 0.3, shape), before),
    ]


def file_cases(folder: Path) -> Iterator[Case]:
    def binary(name: str) -> dict[str, Any]:
        return {"name": name, "bounds": (0, 1)}

    before = {"covariate": {"column": "primary2004", "bounds": (0, 1)}}
    rounds, spend = (
        {"name": "sum_gamerounds", "bounds": (0, 500)},
        {"name": "spend", "bounds": (0, 499)},
    )
    mails = ("No E-Mail", "Mens E-Mail", "Womens E-Mail")
    for file, column, arms, metrics in (
        ("resume", "race", ("white", "black"), [binary("call")]),
        ("cookie_cats", "version", ("gate_30", "gate_40"), [binary("retention_7"), rounds]),
        ("hillstrom", "segment", mails, [binary("visit"), binary("conversion"), spend]),
        ("social_pressure", "arm", "CDHN", [binary("primary2006") | before]),
    ):
        spec = _spec(arms, *metrics)
        population = Resampled(spec, read_rows(folder / f"{file}.csv", spec, column))
        yield Case(f"{file}.csv", spec, population, sizes=population.sizes)


def measure(
    case: Case,
    sizes: tuple[int, ...],
    epsilons: Sequence[float],
    repeats: int,
    rng: np.random.Generator,
    accountant: str = "tight",
) -> Iterator[Cell]:
    """One cell for each ε, kind of interval, estimand, metric and treatment arm."""
    samples = [case.population.sample(arm, n, repeats, rng) for arm, n in enumerate(sizes)]
    own = None if case.shifted else sample_levels(case.spec, case.population, samples, rng)
    for epsilon in epsilons:
        privacy = case.spec.privacy.model_copy(
            update={"epsilon": epsilon, "accountant": accountant}
        )
        spec = case.spec.model_copy(update={"privacy": privacy})
        noises = [calibrate(spec, devices=n, min_honest=allowance(spec, n)[1]) for n in sizes]
        arms = [methods.distributed(spec, *pair, rng) for pair in zip(noises, samples, strict=True)]
        for interval, estimand, metric, arm in itertools.product(
            TARGETS, ("pate", "sate"), spec.metrics, range(1, len(sizes))
        ):
            analysis = Analysis().changed(interval=interval, estimand=estimand)
            base, level = (
                own[a][metric.name]
                if own and estimand == "sate"
                else case.population.level(metric, a)
                for a in (0, arm)
            )
            pair = (arms[0][metric.name], arms[arm][metric.name])
            comparison = compare(metric, *pair, analysis, sum(sizes))
            effect = score(comparison.effect(), level - base)
            with np.errstate(divide="ignore", invalid="ignore"):
                lift = score(comparison.lift(), np.divide(level, base) - 1)
            yield Cell(
                case=case.name,
                sizes=sizes,
                epsilon=epsilon,
                analysis=analysis,
                coverage=effect.coverage if effect.withheld < 0.9 else None,
                given=round(repeats * (1 - effect.withheld)),
                warned=float(caveats.doubtful(comparison, *pair).mean()),
                lift=lift.coverage if lift.withheld < 0.01 else None,
            )


def failures(cells: Sequence[Cell], false_alarm: float = 0.01) -> list[Cell]:
    """The cells that miss their target. Were all on target, any would show with `false_alarm`."""
    z = -NormalDist().inv_cdf(false_alarm / (2 * len(cells)))

    def misses(cell: Cell) -> bool:
        target = TARGETS[cell.analysis.interval]
        floor = target - z * math.sqrt(target * (1 - target) / max(cell.given, 1))
        return any(x is not None and x < floor for x in (cell.coverage, cell.lift))

    return list(filter(misses, cells))


def _row(name: str, cells: Sequence[Cell]) -> str:
    def span(values: Sequence[float | None]) -> str:
        known = [100 * value for value in values if value is not None]
        return f"{min(known):.1f}–{max(known):.1f}" if known else "–"

    normal = [cell for cell in cells if cell.analysis.interval == "asymptotic"]
    finite = [cell for cell in cells if cell.analysis.interval == "finite-sample"]
    columns = (
        [cell.coverage for cell in normal if cell.analysis.estimand == "pate"],
        [cell.coverage for cell in normal if cell.analysis.estimand == "sate"],
        [cell.lift for cell in normal if cell.analysis.estimand == "pate"],
        [x for cell in finite for x in (cell.coverage, cell.lift)],
    )
    return f"| {name} | {' | '.join(map(span, columns))} |"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=10_000)
    parser.add_argument("--accountant", choices=("tight", "renyi"), default="tight")
    parser.add_argument("--data", type=Path, help="a folder with the four real experiments")
    options = parser.parse_args()
    rng, cells = np.random.default_rng(0), list[Cell]()
    print("| outcome | PATE | SATE | lift | finite-sample |\n|---|---|---|---|---|")
    for case in (*synthetic_cases(), *(file_cases(options.data) if options.data else ())):
        measured = [
            cell
            for sizes in ([case.sizes] if case.sizes else SIZES)
            for cell in measure(case, sizes, EPSILONS, options.repeats, rng, options.accountant)
        ]
        print(_row(case.name, measured), flush=True)
        cells += measured
    failed = failures(cells)
    print(f"\n{len(cells):,} cells of {options.repeats:,} repeats; {len(failed)} below target.")
    for cell in failed:
        print(cell)
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
