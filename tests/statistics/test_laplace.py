"""Intervals, plans and simulations with Laplace noise, whose tails are heavy."""

import tomllib

import numpy as np
import pytest
from scipy import integrate, stats

import fedab
from benchmarks.coverage import cases, schedules
from benchmarks.coverage.measuring import Setting, failures, measure
from fedab.data import ProposedMetric
from fedab.simulation.drawn import Drawn
from fedab.simulation.kinds import Kinds
from fedab.views.init_template import Draft
from fedab_fleet.synthetic import Synthetic
from fedab_server.statistics import asymptotic, channels, tails
from tests.statistics.support import binary, release_of, result_of, spec_of

GOAL = {"name": "x", "bounds": [0, 1], "missing": 0, "goal": "higher"}
LAPLACE = {"mechanism": "laplace"}


def exact_tail(x, share, draws):
    """The sum of so many Laplace draws is normal with a gamma-distributed variance."""
    mixing = stats.gamma(draws, scale=share / draws)
    return integrate.quad(
        lambda v: mixing.pdf(v) * stats.norm.sf(x / (1 - share + v) ** 0.5), 0, 60
    )[0]


@pytest.mark.parametrize(("share", "draws"), [(1, 2), (1, 2.67), (0.52, 2), (0.13, 4), (1, 12)])
def test_the_widened_margin_is_passed_as_often_as_its_risk_says(share, draws):
    for risk in (0.025, 5e-4, 1e-6):
        x = tails.heavier(stats.norm.isf(risk), share, 3 / draws)
        assert exact_tail(x.item(), share, draws) == pytest.approx(risk, rel=0.12)
        assert tails.as_normal(x, share, 3 / draws) == pytest.approx(
            stats.norm.isf(risk), rel=0.003
        )


def early_errors():
    """The share of A/A tests that an early look's risk of 0.05% calls clear, with noise alone."""
    spec = spec_of(GOAL, epsilon=0.01, privacy=LAPLACE, aggregation={"masks": "trustee"})
    spec = spec.model_copy(update={"analysis": spec.analysis.changed(confidence=0.999)})
    found = fedab.simulate(
        spec, outcomes=["x=constant(0.5)"], devices=[20_000] * 2, repeats=100_000
    )
    return found.effects[0].power / 2


@pytest.mark.slow
def test_an_early_looks_small_risk_holds_when_noise_is_all_there_is(monkeypatch):
    """Seeded. The first is 0.05% with a standard error of 0.005%."""
    assert 0.0002 < early_errors() < 0.00065
    monkeypatch.setattr(asymptotic, "heavier", lambda z, *_: z)
    assert early_errors() > 0.001


@pytest.mark.parametrize("case", cases.EVERY_KIND[::4], ids=lambda case: case.name)
@pytest.mark.slow
def test_intervals_cover_over_planned_looks(case):
    settings = [
        Setting(0.02, "peers", "tight", "laplace"),
        Setting(1, "trustee", "tight", "laplace"),
    ]
    arguments = settings, [("sequential", "pate")], 500, np.random.default_rng(0)
    assert failures(measure(case, schedules.PLANNED[0], *arguments)) == []


@pytest.mark.slow
def test_neither_end_errs_too_often_for_a_long_tail_in_a_small_arm(monkeypatch):
    (case,) = (case for case in cases.EVERY_KIND if case.name == "skewed")

    def worst_end():
        settings, rng = [Setting(1, "peers", "tight", "laplace")], np.random.default_rng(5)
        found = measure(case, schedules.PLANNED[1], settings, [("sequential", "pate")], 20_000, rng)
        return max(ends.missed / ends.repeats for key, ends in found.items() if key.what == "end")

    assert worst_end() < 0.03
    monkeypatch.setattr(asymptotic, "_UNEVEN_ARMS", 1e9)
    assert worst_end() > 0.03


def test_the_p_value_is_the_level_at_which_the_interval_reaches_zero():
    spec = spec_of(GOAL, epsilon=0.05, privacy=LAPLACE)
    release = release_of(spec, [[binary(300, 1_000), binary(500, 1_000)]], finished=True)
    p = result_of(spec, release).effects[0].p_value
    assert result_of(spec, release, confidence=1 - p).effects[0].lower == pytest.approx(0, abs=1e-4)


def small(masks, metrics, mechanism):
    others = [{"name": f"m{i}", "bounds": [0, 1], "missing": 0} for i in range(metrics - 1)]
    tables = {"aggregation": {"masks": masks}, "waves": {"devices": 2_000, "looks": [0.1, 0.5, 1]}}
    spec = spec_of(GOAL, *others, privacy={"mechanism": mechanism}, **tables)
    return spec, fedab.plan(spec, mean={"x": 0.1}, effect={"x": "40.6%"})


@pytest.mark.parametrize(
    ("masks", "metrics", "most"),
    [("peers", 1, 2_250), ("trustee", 1, 2_300), ("trustee", 2, 2_800)],
)
def test_a_small_experiment_costs_hardly_more_than_a_plain_test(masks, metrics, most):
    """Seeded; the simulated share has a standard error of 0.6 points."""
    spec, sizing = small(masks, metrics, "laplace")
    assert sizing.verdict.plain_devices >= 2_000 and sizing.verdict.devices <= most
    outcomes = ["x=bernoulli(0.1);bernoulli(0.1406)", *["m0=bernoulli(0.5)"] * (metrics - 1)]
    found = fedab.simulate(spec, outcomes=outcomes, devices=sizing.verdict.arms, repeats=4_000)
    assert found.verdicts[0].ship == pytest.approx(0.8, abs=0.03)


@pytest.mark.parametrize(
    ("metrics", "own", "other"), [(1, "pbm", "laplace"), (20, "laplace", "pbm")]
)
@pytest.mark.slow
def test_plan_names_the_other_mechanism_where_it_needs_fewer_people(metrics, own, other):
    savings = {each.change: each for each in small("peers", metrics, own)[1].savings}
    assert savings["mechanism"].lines == (f'mechanism = "{other}"',)
    assert savings["mechanism"].saving > 0.1


@pytest.mark.parametrize(
    ("metrics", "masks", "written"),
    [(1, None, "laplace"), (3, "trustee", "laplace"), (1, "both", None), (12, None, None)],
)
def test_init_writes_the_better_mechanism(metrics, masks, written):
    draft = Draft("t", ["a", "b"], [ProposedMetric(f"m{i}", (0, 1)) for i in range(metrics)])
    assert tomllib.loads(draft.toml(masks))["privacy"].get("mechanism") == written


def test_weighting_waves_by_their_noise_narrows_a_small_experiment(monkeypatch):
    spec = spec_of(GOAL, epsilon=0.3, waves={"devices": 2_000, "looks": [0.1, 0.5, 1]})
    release = release_of(spec, [[binary(n // 10, n)] * 2 for n in (100, 400, 500)])

    def error():
        (effect,) = result_of(spec, release).effects
        return effect.privacy_error

    weighted = error()
    monkeypatch.setattr(channels, "_USUAL_VARIANCE", 1e30)
    assert 0.88 < weighted / error() < 0.92


def test_sums_that_are_drawn_by_kind_have_the_law_of_devices_drawn_one_by_one():
    """Seeded. Each of about 200 figures is allowed 4.5 standard errors."""
    metrics = [
        {"name": "time", "bounds": [0, 3_000], "missing": "skip"},
        {"name": "slow", "column": "time", "above": 1_500},
        {"name": "p50", "column": "n", "bounds": [0, 6], "quantile": 0.5, "buckets": [1, 2, 3]},
        {"name": "per", "bounds": [0, 1], "denominator": {"column": "n", "bounds": [0, 6]}},
    ]
    spec = spec_of(*metrics, segments=[{"name": "s", "values": ["a", "b"]}])
    texts = ["time=lognormal(6.7,0.65)", "n=poisson(2)", "per=bernoulli(0.3)", "s=a:3,b:1"]
    source, rng = Synthetic.parse(spec, texts), np.random.default_rng(0)
    samples = (
        Kinds(spec, source, {"time": 0.2}, 0).sample(50, 4_000, rng),
        Drawn(spec, source, {"time": 0.2}).sample(0, 50, 4_000, rng),
    )
    # The last figure is the tie between two metrics of one column.
    whole, single = (
        np.column_stack([s.mean, s.mean**2, s.square, s.mean[:, 0] * s.mean[:, 3]]) for s in samples
    )
    error = np.sqrt((whole.var(axis=0) + single.var(axis=0)) / 4_000)
    assert np.all(np.abs(whole.mean(axis=0) - single.mean(axis=0)) <= 4.5 * error + 1e-12)
