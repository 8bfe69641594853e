"""Seeded Monte Carlo. `failures` would flag a sound estimator under another seed once in 100."""

import numpy as np
import pandas as pd
import pytest

from benchmarks import paper
from benchmarks.coverage import cases, schedules
from benchmarks.coverage.measuring import Setting, coverage, failures, measure
from fedab import simulate
from fedab_common.privacy import mechanism
from fedab_server.statistics import asymptotic, estimate, finite
from fedab_server.statistics.moments import Moments
from tests.statistics.support import collect, one_wave, spec_of
from tests.support.outside import DATA, needs

CASES = {case.name: case for case in cases.ONE_LOOK}
ANALYSES = [(i, e) for i in ("asymptotic", "finite-sample") for e in ("pate", "sate")]


def grid(case, sizes=(200, 600), epsilons=(0.1, 1.0, 4.0), repeats=3_000):
    timing, settings = schedules.equal(sizes, 1), list(map(Setting, epsilons))
    return measure(case, timing, settings, ANALYSES, repeats, np.random.default_rng(0))


@pytest.mark.parametrize("name", CASES)
def test_intervals_cover(name):
    assert failures(grid(CASES[name])) == []


@pytest.mark.parametrize("name", ["binary", "ratio", "CUPED"])
def test_intervals_and_lifts_are_no_wider_than_their_level_asks(name):
    found = grid(CASES[name], sizes=(1_000, 1_000), epsilons=[2.0], repeats=6_000)
    plain = [key for key in found if (key.interval, key.estimand) == ANALYSES[0]]
    levels = [0.95, 0.975, 0.975, 0.95]  # the effect, each of its ends, and the lift
    assert [coverage(key, found[key]) for key in plain] == pytest.approx(levels, abs=0.01)


@pytest.mark.slow
@needs("resume.csv", "cookie_cats.csv", "hillstrom.csv", "social_pressure.csv")
def test_intervals_cover_on_real_experiments():
    for case, sizes in cases.files(DATA):
        assert failures(grid(case, sizes, [1.0], 1_000)) == []


def test_the_grid_catches_noise_that_is_30_percent_above_the_estimators_figure(monkeypatch):
    pbm = type(mechanism(spec_of()))
    variance = pbm.variance
    monkeypatch.setattr(pbm, "variance", lambda *arguments: variance(*arguments) / 1.3**2)
    assert failures(grid(CASES["binary"], epsilons=[0.1]))


def test_binary_outcomes_cover_with_the_renyi_accountants_noisy_variance():
    """The tolerance is four standard errors."""
    spec = spec_of(epsilon=0.5, privacy={"accountant": "renyi"})
    frame = pd.DataFrame({"arm": ["a"] * 3 + ["b"] * 3, "x": [1, 0, 0] * 2})
    result = simulate(spec, frame, arm_column="arm", devices=[200, 200], repeats=60_000)
    assert result.effects[0].coverage > 0.95 - 0.0036


def test_rare_outcomes_need_the_widening_for_skew(monkeypatch):
    settings = {"sizes": (2_000, 200), "epsilons": [10.0]}
    assert not failures(grid(CASES["rare, 1% and 2%"], **settings))
    monkeypatch.setattr(asymptotic, "_NEGLIGIBLE_SKEW", 1e9)
    monkeypatch.setattr(asymptotic, "_UNEVEN_ARMS", 1e9)
    assert failures(grid(CASES["rare, 1% and 2%"], **settings))


@pytest.mark.parametrize("replace", [True, False])
@pytest.mark.parametrize("ones", [20, 200])
def test_bound_on_the_spread_holds_with_and_without_replacement(replace, ones):
    rng, n, risk = np.random.default_rng(0), 1_000, 0.01
    p = ones / 2_000
    hits = (
        rng.binomial(n, p, 20_000) if replace else rng.hypergeometric(ones, 2_000 - ones, n, 20_000)
    )
    mean, none = {"x": 2 * hits / n - 1, "xx": np.ones(len(hits))}, {"x": 0.0, "xx": 0.0}
    arm = Moments(n, mean, noise=none, scale=none, enough=np.True_)
    bound = finite._spread_bound(arm, "x", risk)
    assert (bound < 2 * np.sqrt(p * (1 - p))).mean() <= risk
    assert bound.max() < 1


@pytest.mark.parametrize("estimand", ["pate", "sate"])
def test_finite_sample_margin_is_the_one_that_the_manual_derives(estimand):
    """Coverage is too near 100% to show a lost term, so the derivation is followed step by step."""
    spec, alpha = spec_of({"name": "x", "bounds": [-1, 1]}), 0.025
    arms = [{"x": np.linspace(0, 0.4, 3_000)}, {"x": np.linspace(-0.8, 0.2, 1_000)}]
    plan, totals = collect(spec, arms)
    coder, variances, noises = mechanism(spec), [], []
    for arm, counts in zip(plan.arms, totals, strict=True):
        n, p, channels = counts.reported, alpha / 5 / 2 / 6, arm.noise.channels
        u, second = (
            coder.decode(channel, total, n, arm.noise.modulus)
            for channel, total in zip(channels, counts.sums, strict=True)
        )
        tau, tau_second = (coder.tail(channel, n, p) for channel in channels)
        s2 = (second + tau_second + 1) / 2 - max(abs(u) - tau, 0) ** 2
        c = np.sqrt(-2 * np.log(p) / n)
        variances.append((c + np.sqrt(2 * c**2 + s2)) ** 2 / n)
        noises.append(coder.tail(channels[0], n, 0.1 * alpha))

    def bernstein(variance, n, p):
        k = -2 * np.log(p) / (3 * n)
        return k + np.sqrt(k**2 - 2 * variance * np.log(p))

    sampling = {
        "pate": bernstein(sum(variances), 1_000, 0.6 * alpha),
        "sate": bernstein(np.array(variances), np.array([3_000, 1_000]), 0.3 * alpha).sum(),
    }[estimand]
    analysis = spec.analysis.changed(interval="finite-sample", estimand=estimand)
    (effect,) = estimate(spec, one_wave(plan, totals), analysis).effects
    margins = (effect.estimate - effect.lower, effect.upper - effect.estimate)
    assert margins == pytest.approx((sampling + sum(noises),) * 2, rel=1e-9)


def test_finite_sample_interval_approaches_bernsteins_width():
    def width(interval):
        spec = spec_of(analysis={"interval": interval})
        rows = {"arm": ["a"] * 10 + ["b"] * 10, "x": ([1] + [0] * 9) * 2}
        frame = pd.DataFrame(rows)
        sizes = [10**7, 3 * 10**7]
        return (
            simulate(spec, frame, arm_column="arm", devices=sizes, repeats=20).effects[0].mean_width
        )

    bernstein = np.sqrt(-2 * np.log(0.6 * 0.025))
    assert width("finite-sample") / width("asymptotic") == pytest.approx(bernstein / 1.96, rel=0.03)


@pytest.mark.parametrize("alternative", ["two-sided", "greater"])
@pytest.mark.parametrize("epsilon", [0.1, 2])
def test_a_a_tests_reject_at_their_level(alternative, epsilon):
    """The tolerance is four standard errors."""
    spec = spec_of(epsilon=epsilon, analysis={"alternative": alternative})
    result = simulate(spec, outcomes=["x=bernoulli(0.3)"], devices=[500, 500], repeats=10_000)
    assert result.effects[0].power == pytest.approx(0.05, abs=0.009)


@pytest.mark.parametrize(
    ("alternative", "bounds", "treated"),
    [("greater", [0, 1], 1), ("less", [1, 5], 1), ("greater", [-5, -1], -1)],
)
def test_one_sided_lift_covers_when_the_treated_arm_is_at_a_bound(alternative, bounds, treated):
    """The tolerance is four standard errors."""
    metric = {"name": "x", "bounds": bounds}
    spec = spec_of(metric, epsilon=4, analysis={"alternative": alternative})
    frame = pd.DataFrame({"arm": ["a", "a", "b"], "x": [*bounds, treated]})
    result = simulate(spec, frame, arm_column="arm", devices=[500, 500], repeats=10_000)
    assert result.effects[0].lift.coverage == pytest.approx(0.95, abs=0.009)


def test_the_papers_widths_are_reproduced_and_then_beaten():
    table = paper.PRINTED["tables"][0]
    measured = paper.Setting("gaussian", 2_000, np.random.default_rng(0)).measure(table)
    assert paper.largest_gap(table, measured) <= 0.03
    assert max(paper.tight_against(measured, table["widths"]["256"])) < 1
    assert max(paper.tight_against(measured, paper.widths(measured["trusted"]))) <= 1.05
    assert min(cell.coverage for cell in measured["tight"]) > 0.88
