"""An interval, worked out from an export by the formulas in the docs, with SciPy and no fedab."""

import json

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import fedab
from fedab import export
from tests.statistics.support import release_of, spec_of


def channel(spec, totals, noise, place):
    """A channel's mean and its noise's variance: docs/reference/export.md."""
    n, c, modulus = totals["reported"], noise["channels"][place], noise["modulus"]
    m, theta, nu = c["m"], c["theta"], c["noise"]
    total = totals["sums"][place]
    total -= modulus * round((total - n * m / 2) / modulus)
    t = 2**24 / spec["privacy"]["epsilon"]
    variances = {
        ("peers", "pbm"): (1 + nu / (n * m)) / (4 * theta**2 * n * m),
        ("peers", "laplace"): (2 * n * nu * t**2 + n / 4) / (n * m / 2) ** 2,
        ("trustee", "laplace"): (4 * nu**2 + n / 4) / (n * m / 2) ** 2,
        ("trustee", "pbm"): (2 * nu + n / 4) / (n * m / 2) ** 2,
    }
    mode = spec["aggregation"].get("masks", "peers"), spec["privacy"]["mechanism"]
    return (total - n * m / 2) / (n * m * theta), variances[mode]


def look(spec, waves):
    """The effect, its two variances and the waves' weight: "Waves and looks" in statistics.md."""

    def arm(index):
        pairs = [(wave["totals"][index], wave["plan"]["arms"][index]["noise"]) for wave in waves]
        rows = [
            (t["reported"], *channel(spec, t, p, 0), channel(spec, t, p, 1)[0]) for t, p in pairs
        ]
        return np.array(rows).T

    arms = arm(0), arm(1)
    w = 1 / sum(1 / n + v / 0.35 for n, _, v, _ in arms)
    effect = sampling = privacy = 0
    for sign, (n, u, v, square) in zip((-1, 1), arms, strict=True):
        n, v = w.sum() ** 2 / (w**2 / n).sum(), (w**2 * v).sum() / w.sum() ** 2
        u, q = np.average(u, weights=w), (np.average(square, weights=w) + 1) / 2
        effect, sampling, privacy = (
            effect + sign * u,
            sampling + (q - u**2 + v) / (n - 1),
            privacy + v,
        )
    return effect, sampling, privacy, w.sum()


def by_hand(file, multiple):
    found = json.loads(file.read_text())
    spec, waves = found["spec"], found["release"]["waves"]
    low, high = spec["metrics"][0]["bounds"]
    effect, sampling, privacy, _ = look(spec, waves)
    margin = multiple(spec, waves) * np.sqrt(sampling + privacy)
    return np.array([effect, margin]) * (high - low) / 2


def normal(spec, waves):
    return stats.norm.isf(0.025)


def with_heavy_tails(spec, waves):
    """Both servers add a Laplace draw to both arms. This inverts the characteristic function."""
    _, sampling, privacy, _ = look(spec, waves)
    share = privacy / (sampling + privacy)
    assert share > 0.25

    def tail(x):
        def integrand(s):
            normal_part = np.exp(-(1 - share) * s**2 / 2)
            return np.sin(s * x) / s * normal_part / (1 + share * s**2 / 8) ** 4

        return 0.5 - integrate.quad(integrand, 0, 30, limit=200)[0] / np.pi

    return optimize.brentq(lambda x: tail(x) - 0.025, 1, 4)


def second_of_two_looks(spec, waves):
    counted = np.cumsum([sum(arm["reported"] for arm in wave["totals"]) for wave in waves])
    spent = 0.9 * 0.025 * (counted / spec["waves"]["devices"]) ** 3
    (_, *early, weight), (_, *late, whole) = look(spec, waves[:1]), look(spec, waves)
    rho = min(weight / whole * np.sqrt(sum(early) / sum(late)), np.sqrt(weight / whole))
    first = stats.norm.isf(spent[0])

    def errs_only_now(z):
        def density(x):
            return stats.norm.pdf(x) * stats.norm.sf((z - rho * x) / np.sqrt(1 - rho**2))

        return integrate.quad(density, -8, first)[0]

    return optimize.brentq(lambda z: errs_only_now(z) - (spent[1] - spent[0]), 1, 5)


TRUSTEE, LAPLACE = {"aggregation": {"masks": "trustee"}}, {"privacy": {"mechanism": "laplace"}}
FIXED = {"waves": {"devices": 20_000}, "analysis": {"interval": "asymptotic"}}


@pytest.mark.parametrize(
    ("tables", "sizes", "multiple"),
    [
        ({}, [(5_000, 5_000)], normal),
        (TRUSTEE, [(5_000, 5_000)], normal),
        (LAPLACE, [(5_000, 5_000)], normal),
        (TRUSTEE | LAPLACE | {"epsilon": 0.1}, [(5_000, 5_000)], with_heavy_tails),
        (FIXED, [(300, 290), (3_000, 3_050), (6_000, 5_900)], normal),
        ({"waves": {"devices": 20_000}}, [(5_000, 5_000), (4_000, 4_000)], second_of_two_looks),
    ],
)
def test_the_docs_formulas_give_the_interval(tmp_path, tables, sizes, multiple):
    rng = np.random.default_rng(0)
    spec = spec_of({"name": "x", "bounds": [2, 12], "missing": 2}, **tables)
    waves = [[{"x": 2 + 10 * rng.beta(1, 1, n)} for n in pair] for pair in sizes]
    export.write(file := tmp_path / "e.json", spec, release_of(spec, waves), "a test")
    (effect,) = fedab.analyse(file).effects
    estimate, margin = by_hand(file, multiple)
    assert effect.estimate == pytest.approx(estimate, abs=1e-12)
    margins = effect.estimate - effect.lower, effect.upper - effect.estimate
    # The degrees of freedom, which this leaves out, lengthen a margin by less than that.
    assert margins == pytest.approx((margin, margin), rel=0.002)
