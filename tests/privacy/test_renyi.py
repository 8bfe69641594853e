"""The proved Rényi bound against brute force, and the paper's figures against high precision."""

import itertools

import mpmath
import numpy as np
import pytest
from scipy.special import logsumexp

from fedab_common.privacy import calibrate, certifies, gaussian, price, renyi
from tests.privacy import oracle


def precise(m, theta, honest, order):
    """The extreme pair's divergence in each direction, to 50 digits."""

    def law(trials, p):
        masses = [(1 - p) ** trials]
        for k in range(trials):
            masses.append(masses[-1] * (trials - k) * p / ((k + 1) * (1 - p)))
        return np.array(masses, dtype=object)

    with mpmath.workdps(50):
        p, order = 0.5 - mpmath.mpf(theta), mpmath.mpf(order)
        low, high = law(m * honest, p), np.convolve(law(m * (honest - 1), p), law(m, 1 - p))
        moments = (sum(low * (high / low) ** power) for power in (order, 1 - order))
        return [mpmath.log(moment) / (order - 1) for moment in moments]


@pytest.mark.parametrize("order", [1.001, 2.0, 21.7, 128.0])
@pytest.mark.parametrize(("m", "theta", "honest"), [(2, 0.25, 2), (4, 0.1, 30), (16, 0.02, 8)])
def test_the_exact_accountant_matches_high_precision_from_above(m, theta, honest, order):
    truth = max(precise(m, theta, honest, order))
    assert truth <= renyi.exact(m, theta, honest, order) <= truth * 1.0001


@pytest.mark.slow
@pytest.mark.parametrize("order", [1.001, 21.7, 2.0**15])
@pytest.mark.parametrize(
    ("theta", "honest"), [(0.25, 2), (0.01, 250), (1e-7, 300), (0.004, 2500), (0.25, 1500)]
)
def test_lemma_10_the_windowed_sum_matches_high_precision_from_above(theta, honest, order):
    truth = max(precise(1, theta, honest, order))
    assert truth <= renyi.approximate(1, theta, honest, order) <= truth * 1.001


def test_the_window_keeps_its_precision_at_ten_million_devices():
    # At order 2 the moment of the likelihood ratio is 1 + its variance; the other is next to it.
    theta, honest = 0.004, 10**7
    truth = np.log1p(4 * theta**2 / (0.25 - theta**2) / honest)
    assert truth <= renyi.approximate(1, theta, honest, 2.0) <= truth * (1 + 1e-6)


def test_the_approximation_is_never_below_the_exact_bound_and_is_close_for_many_devices():
    for m, theta, order in itertools.product([2, 16], [0.02, 0.25], [2.0, 32.0]):
        assert renyi.exact(m, theta, 20, order) < renyi.approximate(m, theta, 20, order)
    assert renyi.approximate(16, 0.1, 500, 2) < 1.001 * renyi.exact(16, 0.1, 500, 2)


@pytest.mark.parametrize(
    ("honest", "m"),
    [(n, 1) for n in (*range(2, 17), 40, 120, 250)]
    + list(itertools.product((2, 3, 6, 12), (2, 3, 8))),
)
def test_no_pair_of_inputs_has_a_larger_divergence_than_the_extreme_one(honest, m):
    trials = honest * m
    for theta in (0.01, 0.1, 0.25):
        laws = np.log([oracle.split_trials(trials, high, theta) for high in range(trials + 1)])
        first = np.concatenate([laws[move:] for move in range(1, m + 1)])
        second = np.concatenate([laws[:-move] for move in range(1, m + 1)])
        for order in (1.1, 2.0, 5.0, 32.0, 1024.0):
            moment = max(
                logsumexp(second + power * (first - second), axis=1).max()
                for power in (order, 1 - order)
            )
            bound = renyi.divergence(m, theta, honest, order)
            assert moment / (order - 1) == pytest.approx(bound, rel=1e-5)


@pytest.mark.parametrize("trials", [2, 3, 10, 150])
@pytest.mark.parametrize("theta", [0.01, 0.1, 0.25])
def test_lemma_8_bounds_the_likelihood_ratio_of_one_trial(trials, theta):
    laws = np.array([oracle.split_trials(trials, high, theta) for high in range(trials + 1)])
    means = trials * (0.5 - theta) + 2 * theta * np.arange(trials)[:, None]
    z = 2 * theta / (0.25 - theta**2) * (np.arange(trials + 1) - means) / trials
    assert (1 - laws[:-1] / laws[1:] <= z + 1e-10).all()
    assert (np.log(laws[1:] / laws[:-1]) <= z + z**2 + 1e-10).all()


@pytest.mark.parametrize(
    ("honest", "m"), [(2, 1), (7, 1), (120, 1), (2, 2), (6, 3), (30, 4), (2, 60), (8, 24)]
)
def test_lemma_9_holds_both_ways_whatever_the_other_devices_hold(honest, m):
    trials = honest * m
    for theta in (0.002, 0.03, 0.12, 0.25):
        laws = np.log([oracle.split_trials(trials, high, theta) for high in range(trials + 1)])
        low, high = laws[:-m], laws[m:]
        for order in (1.01, 2.0, 12.0, 128.0, 2.0**15):
            moment = max(
                logsumexp(low + power * (high - low), axis=1).max() for power in (order, 1 - order)
            )
            assert moment / (order - 1) <= renyi.certified(m, theta, honest, order)


@pytest.mark.parametrize("epsilon", [0.1, 1, 1.9])
def test_the_proof_costs_under_one_percent_of_noise_at_the_papers_size(epsilon):
    noise = calibrate(
        oracle.make_spec(epsilon, accountant="renyi", m=256), devices=500, min_honest=500
    )

    def papers_epsilon(scale):
        costs = (renyi.divergence(c.m, scale * c.theta, 500, noise.order) for c in noise.channels)
        return sum(costs) + gaussian.conversion_cost(noise.order, 1e-6)

    assert papers_epsilon(1) <= epsilon < papers_epsilon(1.01)


@pytest.mark.parametrize("accountant", ["renyi", "tight"])
def test_a_devices_check_does_not_rest_on_the_extreme_pair(monkeypatch, accountant):
    spec, sizes = oracle.make_spec(accountant=accountant, m=256), {"devices": 50, "min_honest": 50}
    noise = oracle.make_noise(spec, [(256, 0.25)] * 2, order=20.0)
    cost = price(spec, noise, **sizes)
    for name in ("divergence", "exact", "approximate"):
        monkeypatch.setattr(renyi, name, lambda *_: 0.0)
    assert price(spec, noise, **sizes) == cost
    assert not certifies(spec, noise, **sizes, epsilon=1)
