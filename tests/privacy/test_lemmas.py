"""Each lemma of docs/protocol/privacy.md against exact numbers. Each bound is nearly sharp."""

import itertools
import math

import mpmath
import numpy as np
import pytest
from scipy import stats

from fedab_common.encoding import expand, moments
from fedab_common.privacy import additive, gaussian, shifts, tight
from tests.privacy import oracle


def mass_over_isoperimetric(mass, p):
    lower = np.cumsum(mass) - p * mass
    upper = np.cumsum(mass[::-1])[::-1] - (1 - p) * mass
    kept = mass > 1e-280
    return (mass[kept] / oracle.isoperimetric(lower[kept], upper[kept])).max()


def test_lemma_1_bounds_every_point_mass_of_fair_coins():
    for coins in [*range(200), 900, 10_001, 300_000]:
        used = mass_over_isoperimetric(oracle.binomial(coins, 0.5), 0.5) / tight.slope(coins)
        assert 1 - 1 / (coins + 2) < used <= 1


def test_lemma_2_survives_a_biased_trial_and_any_independent_addend():
    rng = np.random.default_rng(2)
    for coins, theta in itertools.product([0, 1, 2, 7, 60, 800], [0.001, 0.05, 0.25]):
        for addend in ([1.0], rng.dirichlet(np.full(9, 0.3))):
            mass = np.convolve(oracle.binomial(coins, 0.5), addend)
            for p in np.linspace(0.5 - theta, 0.5 + theta, 5):
                assert mass_over_isoperimetric(mass, p) <= tight.slope(coins) / (1 - 2 * theta)


@pytest.mark.parametrize("theta", [0.002, 0.06, 0.25])
@pytest.mark.parametrize(("coins", "m"), [(0, 1), (0, 9), (3, 2), (40, 16), (400, 64)])
def test_lemma_3_no_threshold_test_beats_the_gaussian_shift(coins, m, theta):
    values = np.linspace(-1, 1, 21)
    fair = oracle.binomial(coins, 0.5)
    laws = np.array([np.convolve(fair, oracle.binomial(m, 0.5 + theta * u)) for u in values])
    assert (np.diff(np.log(laws[1:] / laws[:-1]), axis=1) > -1e-9).all()
    scores = np.array([oracle.threshold_scores(law) for law in laws])
    steepest = np.abs(np.diff(scores, axis=0)).max() / 0.1
    bound = tight.slope(coins) * m * theta / (1 - 2 * theta)
    assert steepest <= bound
    if theta < 0.01 and coins > 100:
        assert steepest > 0.9 * bound


def test_lemma_3_is_what_the_accountant_computes():
    coins = tight.fair_coins(64 * 49, 0.1, 20)
    assert tight.weight(64, 0.1, 50, 20) == pytest.approx((tight.slope(coins) * 6.4 / 0.8) ** 2)


def test_lemma_4_fair_coins_fall_short_no_more_often_than_stated():
    grid = itertools.product([1, 30, 5000, 10**9], [1e-6, 0.004, 0.25], [3.0, 21.0, 250.0])
    for trials, theta, surprise in grid:
        coins = tight.fair_coins(trials, theta, surprise)
        assert stats.binom.sf(trials - coins, trials, 2 * theta) <= math.exp(-surprise)
    assert tight.fair_coins(10**9, 0.004, 21) > 0.9919 * 10**9


def squared_moves(*axes):
    points = np.array(expand(*(axis.ravel() for axis in np.meshgrid(*axes)))).T
    return ((points[:, None] - points[None]) ** 2).reshape(-1, points.shape[1])


def test_lemma_5_gives_the_exact_worst_shift_of_a_mean():
    moves = squared_moves(np.linspace(-1, 1, 401))
    for xx in [0, 0.01, 0.5, 0.51, 0.69, 0.7, 1, 3, 1000]:
        worst = (moves @ [1, xx]).max()
        assert worst <= moments.single(1, xx) * (1 + 1e-12) < worst * 1.0001
    assert moments.single(1, 0.69) == 4 < moments.single(1, 0.7)


def test_lemma_5_bounds_the_worst_shift_of_five_channels():
    moves = squared_moves(np.linspace(-1, 1, 21), np.linspace(-1, 1, 21))
    rng = np.random.default_rng(5)
    for weights in [*np.eye(5), *rng.exponential(size=(200, 5)) ** 2]:
        assert (moves @ weights).max() <= moments.paired(*weights) * (1 + 1e-12)


@pytest.mark.parametrize("metric", [oracle.MEAN, oracle.RATIO])
def test_second_order_channels_cost_nothing(metric):
    spec = oracle.make_spec(metrics=[metric])
    shares = shifts.free_shares(spec)
    means_alone = [s if index in (0, 2) else 0 for index, s in enumerate(shares)]
    assert min(shares) > 0.2
    assert shifts.joint(spec, shares) == shifts.joint(spec, means_alone) == pytest.approx(2)


@pytest.mark.parametrize(("half", "surprise"), [(12, 5), (40, 20), (900, 25), (10**5, 200)])
def test_lemma_6_holds_binomial_noise_between_two_gaussians(half, surprise):
    bound = additive.binomial(half, surprise)
    values = np.arange(-3 * half, 3 * half + 1)
    log_gaussian = stats.norm.logpdf(values, scale=math.sqrt(bound.variance))
    gap = stats.binom.logpmf(values + half, 2 * half, 0.5) - log_gaussian
    assert gap.max() <= bound.above
    assert np.exp(log_gaussian[-gap > bound.below]).sum() <= math.exp(-surprise)


@pytest.mark.parametrize(("parameter", "honest"), [(0.25, 13), (0.6, 6), (1.5, 2), (1.0, 40)])
def test_lemma_6_holds_summed_discrete_gaussians_between_two_gaussians(parameter, honest):
    bound = additive.discrete_gaussian(parameter, honest)
    mass = oracle.additive_noise("discrete-gaussian", parameter, honest)
    values, scale = np.arange(len(mass)) - len(mass) // 2, math.sqrt(bound.variance)
    kept = np.abs(values) < 12 * scale
    gap = np.log(mass[kept]) - stats.norm.logpdf(values[kept], scale=scale)
    assert -bound.below <= gap.min() < gap.max() <= bound.above


def test_lemma_6_skellam_noise_is_binomial_noise_with_a_poisson_number_of_coins():
    values, steps = np.arange(-40, 41), np.arange(200)[:, None]
    mixture = stats.poisson.pmf(steps, 2 * 17.5) * stats.binom.pmf(values + steps, 2 * steps, 0.5)
    assert mixture.sum(axis=0) == pytest.approx(stats.skellam.pmf(values, 8.75, 8.75), rel=1e-9)
    for variance, surprise in itertools.product([3, 100, 1e6], [2, 25, 200]):
        floor = additive.skellam_steps(variance, surprise)
        assert stats.poisson.cdf(floor - 1, 2 * variance) <= math.exp(-surprise)


def test_lemma_6_a_smooth_gaussian_sums_to_one_over_the_integers():
    with mpmath.workdps(40):
        scale = mpmath.sqrt(additive.SMOOTHING)
        for centre in (0, 0.25, 0.5):
            total = sum(mpmath.npdf(z, centre, scale) for z in range(-40, 41))
            assert 2 * abs(mpmath.log(total)) < additive.LATTICE


def exact_gaussian_delta(mu, epsilon):
    with mpmath.workdps(80):
        mu, epsilon = mpmath.mpf(mu), mpmath.mpf(epsilon)
        far = mpmath.ncdf(-mu / 2 - epsilon / mu)
        return mpmath.ncdf(mu / 2 - epsilon / mu) - mpmath.exp(epsilon) * far


@pytest.mark.parametrize("delta", [0.9, 1e-3, 1e-6, 1e-30, 1e-100])
def test_the_gaussian_formula_rounds_towards_privacy_and_only_just(delta):
    for epsilon in [1e-12, 1e-4, 0.01, 1, 30, 450, 680, 720, 10_000]:
        exact = exact_gaussian_delta(gaussian.largest_shift(epsilon, delta), epsilon)
        assert 0.998 * delta < exact <= delta


def test_lemma_7_turns_a_renyi_bound_into_a_valid_epsilon():
    for order, delta in itertools.product([1.001, 1.5, 20, 3000], [0.1, 1e-6, 1e-100]):
        for mu in (0.001, 0.3, 20):
            epsilon = order * mu**2 / 2 + gaussian.conversion_cost(order, delta)
            assert exact_gaussian_delta(mu, max(epsilon, 0)) <= delta
    # The lemma is sharp for this pair, which has a single outcome with a ratio above 1.
    order, epsilon, rare = 4.0, 1.0, 1e-3
    ratio = math.exp(epsilon) * order / (order - 1)
    divergence = math.log(rare * ratio**order) / (order - 1)
    delta = rare * (ratio - math.exp(epsilon))
    assert divergence + gaussian.conversion_cost(order, delta) == pytest.approx(epsilon)
