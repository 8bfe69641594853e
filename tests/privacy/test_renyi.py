"""The Rényi accountant against high precision, and the claim it rests on against brute force."""

import itertools

import mpmath
import numpy as np
import pytest
from scipy.special import logsumexp

from fedab_common.privacy import renyi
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


@pytest.mark.parametrize("order", [1.001, 21.7, 2.0**15])
@pytest.mark.parametrize(
    ("theta", "honest"), [(0.25, 2), (0.01, 250), (1e-7, 300), (0.004, 2500), (0.25, 1500)]
)
def test_lemma_8_the_windowed_sum_matches_high_precision_from_above(theta, honest, order):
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
