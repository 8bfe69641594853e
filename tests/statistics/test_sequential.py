"""Every look is valid. Simulations are seeded, with bands of at least 3.5 standard errors."""

import numpy as np
import pytest
from scipy import stats

from fedab_server.statistics.asymptotic import student
from fedab_server.statistics.sequential import Boundary, spent
from tests.statistics.support import MEAN, compared, coverage, repeated, spec_of


def boundary_of(shares, information):
    return Boundary(shares, np.sqrt(np.append(0, information[:-1] / information[1:])))


def test_the_risk_is_spent_slowly_up_to_the_plan_and_never_all():
    assert spent(np.array([0.5, 1, 2, 1e6])) == pytest.approx([0.1125, 0.9, 0.95, 1 - 1e-7])


@pytest.mark.parametrize("risk", [0.025, 0.013, 0.1])
@pytest.mark.parametrize(
    ("shares", "information"),
    [
        ([0.5, 1], [1, 2]),
        ([0.2, 0.4, 0.6, 0.8, 1], [1, 2, 3, 4, 5]),
        ([0.1, 0.9, 0.91, 3], [1, 2, 3, 4]),
        ([0.9, 0.95, 1], [90, 95, 100]),
    ],
)
def test_the_boundary_spends_what_scipys_integration_says(shares, information, risk):
    shares, information = np.array(shares), np.array(information, float)
    limits = stats.norm.isf(boundary_of(shares, information).nominal(risk)[:, 0])
    ratio = information[:, None] / information
    law = stats.multivariate_normal(cov=np.sqrt(np.minimum(ratio, ratio.T)), seed=0)
    assert 1 - law.cdf(limits) == pytest.approx(risk * spent(shares[-1]), rel=0.01)


def test_hundreds_of_looks_spend_the_risk_and_cost_under_a_fifth_in_width():
    shares, rng = np.arange(1, 301) / 300, np.random.default_rng(0)
    boundary = boundary_of(shares, shares)
    limits = stats.norm.isf(boundary.nominal(0.2)) * np.sqrt(300 * shares[:, None])
    walks = rng.standard_normal((300, 20_000), np.float32).cumsum(axis=0)
    crossed = (walks > limits).any(axis=0).mean() + (walks < -limits).any(axis=0).mean()
    assert crossed / 2 == pytest.approx(0.18, abs=0.007)
    assert stats.norm.isf(boundary.nominal(0.025)[-1, 0]) < 1.2 * stats.norm.isf(0.025)
    assert boundary.overall(boundary.nominal(0.013)) == pytest.approx(0.013)


def test_the_quick_quantile_is_students():
    freedom, risk = np.geomspace(1, 1e6, 200), np.geomspace(1e-30, 0.5, 30)[:, None]
    expected = stats.t.isf(risk, freedom)
    assert student(freedom + 0 * risk, risk) == pytest.approx(expected, rel=1e-8, abs=1e-12)


def watched(rates, sizes, epsilon, planned, repeats=6_000):
    spec = spec_of(MEAN | {"missing": 0}, epsilon=epsilon, waves={"devices": planned})
    waves = [[(n, [1 - p, p])] * 2 for n, p in zip(sizes, rates, strict=True)]
    people, rng = {"x": np.array([0.0, 1.0])}, np.random.default_rng(0)
    return spec, repeated(spec, people, waves, rng, repeats)


@pytest.mark.parametrize(
    ("rates", "sizes", "epsilon", "planned"),
    [
        ([0.3] * 20, [1_000] * 20, 1, 40_000),
        (np.geomspace(0.001, 0.2, 20), [2_000] * 20, 10, 80_000),
        ([0.3] * 20, [300, 1_000] * 10, 0.02, 26_000),
        ([0.3] * 20, [1_500] * 20, 0.2, 20_000),
    ],
    ids=["plain", "rare and rising", "noise dominates unequal waves", "three times the plan"],
)
def test_all_looks_together_cover_where_fixed_intervals_do_not(rates, sizes, epsilon, planned):
    spec, arms = watched(rates, sizes, epsilon, planned)
    assert 0.942 < coverage(compared(spec, arms).effect(), 0) < 0.97
    assert coverage(compared(spec, arms, interval="asymptotic").effect(), 0) < 0.85


@pytest.mark.parametrize(
    ("rates", "sizes", "epsilon"),
    [([0.3] * 3, [500, 1_500, 6_000], 0.01), ([0.002, 0.01, 0.05], [9_000] * 3, 10)],
    ids=["noise", "drift"],
)
def test_the_looks_correlation_is_the_true_one_and_not_that_of_the_counts(rates, sizes, epsilon):
    comparison = compared(*watched(rates, sizes, epsilon, 2 * sum(sizes)))
    true = np.diag(np.corrcoef(comparison.difference), 1)
    assert comparison.correlations[1:, 0] == pytest.approx(true, abs=0.04)
    assert all(true < np.sqrt(np.cumsum(sizes)[:-1] / np.cumsum(sizes)[1:]) - 0.1)
