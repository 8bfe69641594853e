"""The samplers cannot be seeded, so each statistical test has a false-alarm rate of 10⁻⁹."""

import functools
import itertools
import math
import random
import sys
from collections import Counter

import mpmath
import numpy as np
import pytest
from scipy import stats

from fedab_common.privacy import intervals, sampling
from fedab_common.privacy.sampling import Binomial, DiscreteGaussian, Poisson, Polya
from tests.privacy import oracle

FALSE_ALARM = 1e-9


def binomial(trials, heads, tails):
    def log_mass(k):
        odds = mpmath.log(mpmath.mpf(heads) / tails)
        return k * odds - mpmath.loggamma(k + 1) - mpmath.loggamma(trials - k + 1)

    return Binomial(trials, heads, tails), log_mass


def poisson(mean):
    return Poisson(mean), lambda k: k * mpmath.log(mean) - mpmath.loggamma(k + 1)


def gaussian(variance):
    return DiscreteGaussian(variance), lambda k: -(mpmath.mpf(k) ** 2) / (2 * variance)


SMALL = [
    *(binomial(n, *odds) for n in (1, 2, 3, 31, 700) for odds in ((1, 1), (1, 3), (3, 1))),
    *(poisson(mean) for mean in (2.0**-41, 0.3, 1.0, 31.5, 900.25)),
    *(gaussian(variance) for variance in (0.01, 0.25, 7.3, 1000.0)),
]
HUGE = [
    binomial(2**30, 2**110 + 12345, 2**110 - 2**103),
    binomial(2**46, 1, 1),
    binomial(2**58, 1, 1),
    poisson(2.0**45),
    gaussian(2.0**46),
    gaussian(2.0**72),
]


def offsets(law):
    width = sampling.halving_width(law)
    edges = {-law.mode, -law.mode + 1, law.mode - 1}
    spread = {sign * (k * width + r) for sign in (1, -1) for k in (0, 1, 3, 20) for r in (0, 1, 2)}
    return [j for j in edges | spread if law.log_ratio(j) > -math.inf]


def test_floating_point_stays_far_inside_its_guard_band():
    with mpmath.workdps(60):
        for law, log_mass in SMALL + HUGE:
            for offset in offsets(law):
                estimate = law.log_ratio(offset)
                error = abs(estimate - (log_mass(law.mode + offset) - log_mass(law.mode)))
                width = sampling.halving_width(law)
                assert error < sampling.tolerance(width, offset, estimate) / 200


def encloses(interval, truth):
    centre, radius = (
        mpmath.mpf(part.numerator) / part.denominator for part in (interval.centre, interval.radius)
    )
    return abs(centre - truth) <= radius + (1 + abs(truth)) * mpmath.mpf(10) ** -250


@pytest.mark.parametrize("digits", [4, 52, 104, 208])
def test_stirlings_series_encloses_the_factorial_and_narrows_with_the_digits(digits):
    with mpmath.workdps(300):
        for n in (0, 1, 2, 51, 1000, 2**30, 2**58):
            found = intervals.log_factorial(n, digits)
            assert encloses(found, mpmath.loggamma(n + 1) - mpmath.log(2 * mpmath.pi) / 2)
            assert found.radius < (n + 1) * 2.0**-digits


def test_the_slow_path_encloses_the_true_ratio():
    with mpmath.workdps(300):
        for law, log_mass in SMALL + HUGE:
            at_mode = law.log_mass(law.mode, 52)
            for offset in offsets(law):
                found = law.log_mass(law.mode + offset, 52) - at_mode
                assert encloses(found, log_mass(law.mode + offset) - log_mass(law.mode))
                assert found.radius < 1e-28


def calls_made(work):
    events = []
    sys.setprofile(lambda frame, event, _: events.append(event))
    try:
        work()
    finally:
        sys.setprofile(None)
    return events.count("call")


@pytest.mark.parametrize("law", [law for law, _ in HUGE])
def test_the_slow_path_is_as_likely_and_as_long_for_large_noise_as_for_small(monkeypatch, law):
    width = sampling.halving_width(law)
    noises = (1, -1000, width, -3 * width, 6 * width)
    assert len({sampling.tolerance(width, j, law.log_ratio(j)) for j in noises}) == 1

    monkeypatch.setattr(sampling, "tolerance", lambda *_: math.inf)
    monkeypatch.setattr(sampling, "randbits", lambda count: 1)  # so that each is accepted
    sampling._accepts(law, width, width, 0)  # fills the cache of Bernoulli numbers
    calls = [calls_made(functools.partial(sampling._accepts, law, width, j, 0)) for j in noises]
    assert 20 < min(calls) <= max(calls) < 1.1 * min(calls)


def test_no_proposal_needs_an_acceptance_probability_above_one():
    with mpmath.workdps(60):
        for law, log_mass in SMALL + HUGE:
            width = sampling.halving_width(law)
            for offset in offsets(law):
                fall = log_mass(law.mode) - log_mass(law.mode + offset)
                assert fall >= abs(offset) // width * mpmath.log(2) - 1e-40


@pytest.mark.parametrize(("next_bits", "accepted"), [(0, True), (2**52 - 1, False)])
def test_a_tie_in_the_first_random_bits_is_settled_by_more(monkeypatch, next_bits, accepted):
    bits = iter([2**52 // 3, next_bits])
    monkeypatch.setattr(sampling, "randbits", lambda count: next(bits))
    assert sampling._accepts(Binomial(3, 1, 1), 2, 1, 0) is accepted  # the ratio is exactly 1/3


def follows(samples, cdf):
    """The Dvoretzky-Kiefer-Wolfowitz test, whose level is exact for discrete laws too."""
    values, counts = np.unique(samples, return_counts=True)
    seen = np.cumsum(counts) / len(samples)
    gap = max(
        np.abs(seen - cdf(values)).max(), np.abs(np.append(0, seen[:-1]) - cdf(values - 1)).max()
    )
    return gap <= math.sqrt(math.log(2 / FALSE_ALARM) / (2 * len(samples)))


def gaussian_cdf(variance):
    cumulative = np.cumsum(oracle.additive_noise("discrete-gaussian", variance))
    return lambda k: cumulative[k + len(cumulative) // 2]


CASES = [
    (Binomial(1, 1, 3), stats.binom(1, 0.25).cdf),
    (Binomial(9, 5, 2), stats.binom(9, 5 / 7).cdf),
    (Poisson(0.4), stats.poisson(0.4).cdf),
    (Poisson(12.5), stats.poisson(12.5).cdf),
    (DiscreteGaussian(0.4), gaussian_cdf(0.4)),
    (DiscreteGaussian(30.0), gaussian_cdf(30.0)),
    (Binomial(2**30, 129, 127), stats.binom(2**30, 129 / 256).cdf),
    (Poisson(1e9), stats.poisson(1e9).cdf),
    (Binomial(2**58, 1, 1), lambda k: stats.norm.cdf((k - 2**57) / 2**28)),
]


@pytest.mark.slow
@pytest.mark.parametrize(("law", "cdf"), CASES)
def test_samples_follow_their_law(law, cdf):
    assert follows([sampling.draw(law) for _ in range(15_000)], cdf)


@pytest.mark.slow
@pytest.mark.parametrize(("law", "cdf"), CASES[1:6:2])
def test_the_slow_path_alone_gives_the_same_law(monkeypatch, law, cdf):
    monkeypatch.setattr(sampling, "tolerance", lambda *_: math.inf)
    monkeypatch.setattr(type(law), "log_mass", functools.cache(type(law).log_mass))
    assert follows([sampling.draw(law) for _ in range(4000)], cdf)


def test_the_same_test_rejects_noise_that_is_30_percent_too_small():
    law = DiscreteGaussian(0.7**2 * 30)
    assert not follows([sampling.draw(law) for _ in range(15_000)], gaussian_cdf(30.0))


POLYAS = [
    Polya(shape, scale)
    for shape in (1.0, 0.5, 1 / 750, 2.0**-40)
    for scale in (0.5, 6.55, 2.0**24 / 3, 2.0**46)
]


def polya_log_ratio(law, k):
    shape = mpmath.mpf(law.shape)
    gammas = mpmath.loggamma(k + shape) - mpmath.loggamma(shape) - mpmath.loggamma(k + 1)
    return gammas - k / mpmath.mpf(law.scale)


@pytest.mark.parametrize("law", POLYAS, ids=str)
def test_a_polya_law_lies_under_its_staircase_and_both_paths_compute_it(law):
    stairs, width, _ = sampling.staircase(law)
    heights = [(stair.start, stair.halvings) for stair in stairs]
    heights += [(stairs[-1].start + n * width, stairs[-1].halvings + n) for n in (1, 5, 1000)]
    with mpmath.workdps(80):
        for k, halvings in heights:
            truth, estimate = polya_log_ratio(law, k), law.log_ratio(k)
            assert truth <= -halvings * mpmath.log(2) + 1e-60
            assert abs(estimate - truth) < sampling.polya_tolerance(estimate) / 200
    with mpmath.workdps(300):
        for k in (1, width, 40 * width):
            found = law.log_mass(k, 52) - law.log_mass(0, 52)
            assert encloses(found, polya_log_ratio(law, k)) and found.radius < 1e-28


@pytest.mark.parametrize("law", POLYAS, ids=str)
def test_over_a_third_of_the_polya_proposals_are_accepted(law):
    stairs, _, tickets = sampling.staircase(law)
    mass_at_zero = (-math.expm1(-1 / law.scale)) ** law.shape
    at_zero = 2 ** stairs[0].ticket_bits
    assert 1 / 3 < at_zero / tickets / mass_at_zero <= 1 + 1e-12


@pytest.mark.parametrize("law", [Polya(1.0, 0.5), Polya(1 / 3, 20.0), Polya(1 / 50, 7.0)], ids=str)
def test_every_polya_proposal_is_as_likely_as_its_stair_is_high(monkeypatch, law):
    proposed, heights = Counter(), {}

    def record(law, k, halvings, *_):
        heights[k] = halvings
        return True

    monkeypatch.setattr(sampling, "_decide", record)
    for ticket, halvings in itertools.product(range(sampling.staircase(law).tickets), range(4)):
        monkeypatch.setattr(sampling, "randbelow", lambda _, ticket=ticket: ticket)
        monkeypatch.setattr(sampling, "_halvings", lambda halvings=halvings: halvings)
        proposed[sampling.draw_polya(law)] += 2 ** -min(halvings + 1, 3)  # the last is 3 or more
    whole = len(proposed) - sampling.staircase(law).last_width
    assert len({proposed[k] * 2 ** heights[k] for k in range(whole)}) == 1


def test_a_polya_draw_makes_the_same_calls_for_no_noise_as_for_any_other(monkeypatch):
    law = Polya(1 / 750, 2.0**24)
    monkeypatch.setattr(sampling, "randbits", lambda count: 2**40)  # so that each is accepted
    drawn, calls = [], []
    for stair in sampling.staircase(law).stairs:
        monkeypatch.setattr(sampling, "randbelow", lambda _, stair=stair: stair.first_ticket)
        calls.append(calls_made(lambda: drawn.append(sampling.draw_polya(law))))
    assert drawn[0] == 0 and drawn[-1] > 10 * law.scale
    assert max(calls) - min(calls) <= 1  # one comparison of the bisection
    assert len({sampling.polya_tolerance(law.log_ratio(k)) for k in drawn}) == 1


def polya_cdf(shape, scale):
    return stats.nbinom(shape, -math.expm1(-1 / scale)).cdf


@pytest.mark.parametrize("law", [(1.0, 4096.25), (0.5, 3.0), (1 / 15, 2.0**24)])
def test_polya_samples_follow_their_law_and_not_one_whose_shape_is_30_percent_off(law):
    shape, scale = law
    samples = [sampling.draw_polya(Polya(shape, scale)) for _ in range(8000)]
    fits = [follows(samples, polya_cdf(shape * off, scale)) for off in (0.7, 1, 1.3)]
    assert fits == [False, True, False]


def test_parts_add_up_to_laplace_noise_and_not_to_noise_whose_scale_is_30_percent_off():
    sizes = [abs(sum(sampling.draw_laplace(50.0, 0.5) for _ in "ab")) for _ in range(6000)]

    def cdf(scale):
        return lambda k: np.maximum(2 * stats.dlaplace.cdf(k, 1 / scale) - 1, 0)

    assert [follows(sizes, cdf(50 * off)) for off in (0.7, 1, 1.3)] == [False, True, False]


def test_the_slow_path_alone_gives_the_polya_law(monkeypatch):
    monkeypatch.setattr(sampling, "polya_tolerance", lambda _: math.inf)
    monkeypatch.setattr(Polya, "log_mass", functools.cache(Polya.log_mass))
    assert follows([sampling.draw_polya(Polya(0.4, 3.0)) for _ in range(1500)], polya_cdf(0.4, 3.0))


def test_seeding_the_usual_generators_does_not_repeat_the_noise():
    runs = []
    state = random.getstate(), np.random.get_state()
    for _ in range(2):
        random.seed(1)
        np.random.seed(1)
        runs.append(list(map(sampling.draw, itertools.repeat(Binomial(2**20, 1, 1), 8))))
    random.setstate(state[0])
    np.random.set_state(state[1])
    assert runs[0] != runs[1]
