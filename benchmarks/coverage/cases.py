"""The outcomes that coverage is measured on."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fedab.data import Rows, read_rows
from fedab.planning.schedule import PlannedWave, Shares
from fedab.simulation.drawn import Drawn
from fedab.simulation.population import Population
from fedab.simulation.resampled import Resampled
from fedab.simulation.trial import Trial
from fedab_common.encoding import blocks
from fedab_common.spec import Spec
from fedab_fleet.synthetic import Synthetic

Table = Mapping[str, Any]
# One arm's rows in one wave, from a generator, the arm, and the time from 0 to 1.
Law = Callable[[np.random.Generator, int, float], Mapping[str, Any]]

ROWS = 2_000
BINARY = {"bounds": (0, 1)}
_RANKS = (np.arange(ROWS) + 0.5) / ROWS


@dataclass(frozen=True)
class Case:
    name: str
    spec: Spec
    population: Callable[[Shares | None], Population]  # in parts that end at these shares
    shifted: bool = False  # every device has the same effect, which is SATE's hardest case
    null: bool = False  # no effect on anyone, in any wave or segment
    evened: bool = False  # a covariate is shifted past its bounds, so no devices make these sums


def _spec(arms: Sequence[str], *metrics: Table, **tables: Any) -> Spec:
    """No allowance for dropouts or colluders: the least noise is the hardest on the interval."""
    return Spec.parse(
        {
            "name": "coverage",
            "arms": list(arms),
            "privacy": {"epsilon": 1.0, "delta": 1e-6},
            "aggregation": {"max_dropout": 0, "max_colluding": 0},
            "metrics": metrics,
            **tables,
        }
    )


def _drawn(name: str, bounds: tuple[float, float], laws: str, shifted: bool = False) -> Case:
    spec = _spec("ab", {"name": "x", "bounds": bounds})
    return Case(name, spec, lambda _: Drawn(spec, Synthetic.parse(spec, [f"x={laws}"])), shifted)


def _made(name: str, metric: Table, law: Law, null: bool = False, values: int = 0) -> Case:
    """Rows with few distinct values, whose sums are drawn whole. `values` are a segment's."""
    segments = [{"name": "s", "values": list(map(str, range(values)))}] if values else []
    spec = _spec("ab", {"name": "x", **metric}, segments=segments)

    def population(shares: Shares | None) -> Population:
        parts = len(shares or ()) or 1
        made = [
            law(np.random.default_rng(0 if null else arm), arm, (part + 0.5) / parts)
            for part in range(parts)
            for arm in (0, 1)
        ]
        columns = {key: np.concatenate([m[key] for m in made]).astype(float) for key in made[0]}
        return Resampled(spec, Rows(np.tile(np.repeat([0, 1], ROWS), parts), columns, ()), shares)

    return Case(name, spec, population, null=null)


def _rate(p: float) -> dict[str, Any]:
    return {"x": p > _RANKS}


def _tail(rng: np.random.Generator, mu: float, sigma: float) -> Any:
    """A lognormal, rounded to a power of 1.5."""
    return 1.5 ** np.round(rng.normal(mu, sigma, ROWS) / np.log(1.5))


def _before(p: float) -> Any:
    """The same in both arms, so that a covariate needs no evening out."""
    return np.random.default_rng(9).binomial(4, p, ROWS)


def _paired(rng: np.random.Generator, p: float, ratio: bool, before: float = 0.4) -> Table:
    y = _before(before)
    return (
        {"x": rng.binomial(y + 1, p), "y": y + 1}
        if ratio
        else {"x": y + rng.binomial(3, p, ROWS), "y": y}
    )


_RATIO = {"bounds": (0, 5), "denominator": {"column": "y", "bounds": (0, 5)}}
_CUPED = {"bounds": (0, 7), "covariate": {"column": "y", "bounds": (0, 4)}}
_USELESS = _made(
    "CUPED, useless covariate",
    _CUPED,
    lambda rng, *_: {"x": rng.binomial(7, 0.3, ROWS), "y": _before(0.4)},
)
PAIRS = [
    _made("ratio", _RATIO, lambda rng, arm, _: _paired(rng, 0.3 + 0.05 * arm, ratio=True)),
    _made("CUPED", _CUPED, lambda rng, arm, _: _paired(rng, 0.3 + 0.1 * arm, ratio=False)),
]
ONE_LOOK = [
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
    *PAIRS,
    _USELESS,
]
DRIFTING = _made("drifting, 5% to 50%", BINARY, lambda _, arm, t: _rate(0.05 + 0.45 * t), null=True)
MEANS = [
    _made("binary", BINARY, lambda _, arm, t: _rate(0.3 + 0.05 * arm)),
    DRIFTING,
    _made("fading effect", BINARY, lambda _, arm, t: _rate(0.4 - 0.35 * t + arm * 0.2 * (1 - t))),
    _made("rare, 1% and 2%", BINARY, lambda _, arm, t: _rate(0.01 + 0.01 * arm)),
    _made("rare, 0.2%", BINARY, lambda *_: _rate(0.002), null=True),
    _made("skewed", {"bounds": (0, 15)}, lambda rng, arm, _: {"x": _tail(rng, 0.1 * arm, 1)}),
    *PAIRS,
    _made("CUPED, drifting", _CUPED, lambda rng, _, t: _paired(rng, 0.3, False, 0.2 + 0.5 * t)),
]


def _split(shares: Sequence[float], outcome: Callable[..., Any]) -> Law:
    """`outcome` takes the generator, the arm, and each row's segment."""

    def law(rng: np.random.Generator, arm: int, _: float) -> Table:
        labels = np.searchsorted(np.cumsum(shares), _RANKS)
        return {"s": labels, "x": outcome(rng, arm, labels)}

    return law


def _some(share: float, values: Any) -> dict[str, Any]:
    return {"x": np.where(share > _RANKS, values, np.nan)}


def _coin(rng: np.random.Generator, p: Any) -> Any:
    return rng.random(ROWS) < p


_SKIP = {"missing": "skip"}
_UNEVEN = (0.7, 0.25, 0.05)  # a fourth listed value, and "other", stay empty
SEGMENTS = [
    _made(name, metric, _split(shares, outcome), null, values)
    for name, metric, shares, values, null, outcome in (
        ("binary", BINARY, _UNEVEN, 4, False, lambda r, a, s: _coin(r, 0.3 + 0.1 * a * s)),
        ("binary, A/A", BINARY, _UNEVEN, 4, True, lambda r, a, s: _coin(r, 0.1 + 0.3 * s)),
        ("rare, A/A", BINARY, (0.5, 0.5), 2, True, lambda r, a, s: _coin(r, 0.02)),
        (
            "long tail, A/A",
            {"bounds": (0, 50)},
            (0.6, 0.4),
            2,
            True,
            lambda r, a, s: _tail(r, s, 1.2),
        ),
        ("12 values, A/A", BINARY, [1 / 12] * 12, 12, True, lambda r, a, s: _coin(r, 0.3)),
    )
]
SKIPPED = [
    _made(
        "binary, 60% skipped", BINARY | _SKIP, lambda r, a, _: _some(0.4, _coin(r, 0.3 + 0.1 * a))
    ),
    _made(
        "long tail, 90% and 80% skipped",
        {"bounds": (0, 50)} | _SKIP,
        lambda rng, arm, _: _some(0.1 + 0.1 * arm, _tail(rng, 1, 1.2)),
    ),
    _made("all tied, drifting share", BINARY | _SKIP, lambda _, a, t: _some(0.8 - 0.6 * t, 0.9)),
]
QUANTILES = [
    _made(name, {"bounds": (0, high), "quantile": q} | more, law)
    for name, high, q, more, law in (
        (
            "median, smooth",
            100,
            0.5,
            {},
            lambda r, a, _: {"x": r.normal(40 + a, 15, ROWS).round(1)},
        ),
        (
            "p95, long tail",
            10_000,
            0.95,
            {},
            lambda r, a, t: {"x": r.lognormal(5 + t + a / 9, 1, ROWS)},
        ),
        ("p90, ties", 100, 0.9, {}, lambda r, a, _: {"x": r.poisson(3 + a / 5, ROWS)}),
        # The distribution function jumps right at the quantile, between two buckets' edges.
        (
            "median, on a jump",
            100,
            0.5,
            {},
            lambda r, a, _: {"x": 10 + 10 * (0.5 - a / 2000 < _RANKS)},
        ),
        ("p75, half skipped", 100, 0.75, _SKIP, lambda r, a, _: _some(0.5, _tail(r, 2, 1))),
    )
]


THRESHOLDS = [
    _made(name, {"above": 20} | more, law)
    for name, more, law in (
        ("share above", {}, lambda r, a, _: {"x": _tail(r, 1 + a / 9, 1.2)}),
        ("share above, half skipped", _SKIP, lambda r, a, _: _some(0.5, _tail(r, 1 + a / 9, 1.2))),
    )
]
OWN_BUCKETS = _made(
    "p95, own buckets",
    {"bounds": (0, 10_000), "quantile": 0.95, "buckets": list(range(1_900, 2_800, 20))},
    lambda r, a, _: {"x": r.lognormal(6.68 + a / 50, 0.65, ROWS)},
)
EVERY_KIND = [*MEANS, *THRESHOLDS, *SKIPPED[:2], *QUANTILES[1:4], OWN_BUCKETS, SEGMENTS[0]]
# A/A tests in which the baseline drifts.
NO_EFFECT = [
    _made(name, metric | {"goal": "higher"}, law, null=True)
    for name, metric, law in (
        ("binary, 3.0% to 3.3%", BINARY, lambda r, a, t: _rate(0.03 + 0.003 * t)),
        ("binary, 5% to 50%", BINARY, lambda r, a, t: _rate(0.05 + 0.45 * t)),
        ("long tail", {"bounds": (0, 50)}, lambda r, a, t: {"x": _tail(r, t, 1)}),
        ("ratio", _RATIO, lambda r, a, t: _paired(r, 0.2 + 0.3 * t, True, 0.2 + 0.5 * t)),
        ("CUPED", _CUPED, lambda r, a, t: _paired(r, 0.2 + 0.3 * t, False, 0.2 + 0.5 * t)),
        ("share above", {"above": 5}, lambda r, a, t: {"x": _tail(r, t, 1)}),
        ("skipped", BINARY | _SKIP, lambda r, a, t: _some(0.8 - 0.5 * t, _coin(r, 0.2 + 0.3 * t))),
        ("p90", {"bounds": (0, 50), "quantile": 0.9}, lambda r, a, t: {"x": _tail(r, t, 1)}),
    )
]


def guarded(case: Case) -> Case:
    """With a guardrail that the true harm just meets; in an A/A case, with next to none."""
    block, wave = blocks(case.spec)[0], PlannedWave(range(1), (1, 1), (1, 1), (1, 1))
    trial = Trial(case.spec, case.population(None), [wave])
    control, treated = (level[0, 0] for level in trial.levels(block, 0, 1, trial.by_size(1)))
    limit = {"guardrail": max(abs(treated - control), 1e-9)}
    metric = block.metric.model_copy(
        update=limit | {"goal": "lower" if treated > control else "higher"}
    )
    return replace(case, spec=case.spec.model_copy(update={"metrics": (metric,)}))


def files(folder: Path) -> Iterator[tuple[Case, tuple[int, ...]]]:
    """Four public experiments, each with its own sizes."""

    def binary(name: str) -> dict[str, Any]:
        return {"name": name, **BINARY}

    before = {"covariate": {"column": "primary2004", **BINARY}}
    rounds = {"name": "sum_gamerounds", "bounds": (0, 500)}
    spend = {"name": "spend", "bounds": (0, 499)}
    mails = ("No E-Mail", "Mens E-Mail", "Womens E-Mail")
    for file, column, arms, metrics in (
        ("resume", "race", ("white", "black"), [binary("call")]),
        ("cookie_cats", "version", ("gate_30", "gate_40"), [binary("retention_7"), rounds]),
        ("hillstrom", "segment", mails, [binary("visit"), binary("conversion"), spend]),
        ("social_pressure", "arm", "CDHN", [binary("primary2006") | before]),
    ):
        spec = _spec(arms, *metrics)
        population = partial(Resampled, spec, read_rows(folder / f"{file}.csv", spec, column))
        evened = any(metric.covariate for metric in spec.metrics)
        yield Case(f"{file}.csv", spec, population, evened=evened), population(None).sizes
