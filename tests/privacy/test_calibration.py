"""Calibration meets the budget, wastes little of it, and a device refuses what is malformed."""

import itertools
import math
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

from fedab_common.encoding import layout
from fedab_common.errors import InvalidInput
from fedab_common.privacy import calibrate, certifies, mechanism, price
from tests.privacy import oracle


def noise_on_the_mean(spec, devices, channel=0):
    noise = calibrate(spec, devices=devices, min_honest=devices)
    return math.sqrt(mechanism(spec).variance(noise.channels[channel], devices))


def trusted_server(epsilon, devices):
    """The noise of an exactly calibrated Gaussian with the whole budget on the mean."""

    def excess(mu):
        far = math.exp(epsilon) * stats.norm.cdf(-mu / 2 - epsilon / mu)
        return stats.norm.cdf(mu / 2 - epsilon / mu) - far - 1e-6

    return 2 / devices / optimize.brentq(excess, 1e-4, 10)


@pytest.mark.parametrize("name", oracle.MECHANISMS)
def test_noise_is_within_two_percent_of_a_trusted_servers(name):
    for epsilon, devices in itertools.product([0.1, 0.5, 1, 2], [500, 5000, 50_000, 10**6]):
        spec = oracle.make_spec(epsilon, mechanism=name)
        mean = noise_on_the_mean(spec, devices)
        assert 1 < mean / trusted_server(epsilon, devices) <= 1.02
        assert noise_on_the_mean(spec, devices, channel=1) < 1.21 * mean


def test_the_renyi_accountant_gives_the_papers_widths():
    printed = {0.1: 0.772, 0.4: 0.2, 0.7: 0.119, 1: 0.085, 1.3: 0.067, 1.6: 0.056, 1.9: 0.048}
    for epsilon, width in printed.items():
        noise = noise_on_the_mean(oracle.make_spec(epsilon, accountant="renyi", m=256), 500)
        ours = 2 * stats.norm.ppf(0.95) * math.sqrt(2 * (noise**2 + 0.01**2 / 500))
        assert ours == pytest.approx(width, rel=0.03)


def powers_of_ten(low, high):
    return st.floats(low, high).map(lambda exponent: 10**exponent)


@settings(max_examples=250, deadline=None, derandomize=True, database=None)
@given(
    epsilon=powers_of_ten(-2, 4),
    delta=powers_of_ten(-30, -0.1),
    honest=powers_of_ten(0.31, 6).map(int),
    name=st.sampled_from(oracle.MECHANISMS),
    accountant=st.sampled_from(["tight", "renyi"]),
    m=st.sampled_from([None, None, 1, 16, 256]),
    weight=powers_of_ten(-2, 2),
)
def test_the_recomputed_epsilon_is_never_above_the_specs(
    epsilon, delta, honest, name, accountant, m, weight
):
    metrics = [oracle.MEAN, oracle.RATIO | {"weight": weight}]
    spec = oracle.make_spec(epsilon, delta, metrics, mechanism=name, accountant=accountant, m=m)
    sizes = {"devices": 2 * honest, "min_honest": honest}
    noise = calibrate(spec, **sizes)
    cost = price(spec, noise, **sizes)
    assert [(channel.metric, channel.term) for channel in noise.channels] == layout(spec)
    assert cost <= epsilon
    assert all(certifies(spec, noise, **sizes, epsilon=e) for e in (cost, epsilon, math.inf))
    assert cost < 1e-9 or not certifies(spec, noise, **sizes, epsilon=0.9 * cost)


@pytest.mark.parametrize("accountant", ["tight", "renyi"])
@pytest.mark.parametrize("name", oracle.MECHANISMS)
def test_the_budget_is_spent_but_for_a_margin_and_less_noise_is_refused(name, accountant):
    spec = oracle.make_spec(mechanism=name, accountant=accountant)
    noise = calibrate(spec, devices=1000, min_honest=750)
    assert noise == calibrate(spec, devices=1000, min_honest=750)
    assert 0.999 < price(spec, noise, devices=1000, min_honest=750) < 1 - 1e-7
    assert not certifies(spec, noise, devices=1000, min_honest=740, epsilon=1)
    assert 1 < price(spec, noise, devices=1000, min_honest=740) < 1.02


def test_a_device_accepts_the_priced_epsilon_even_when_it_is_minute():
    for step in range(100):
        spec = oracle.make_spec(1e-6 * (1 + step / 7), 1e-90)
        noise = calibrate(spec, devices=2000, min_honest=2000)
        cost = price(spec, noise, devices=2000, min_honest=2000)
        assert certifies(spec, noise, devices=2000, min_honest=2000, epsilon=cost)


@pytest.mark.parametrize("name", oracle.MECHANISMS)
def test_a_huge_epsilon_gives_tiny_noise(name):
    assert noise_on_the_mean(oracle.make_spec(10_000, mechanism=name), 10_000) < 2e-6


@pytest.mark.parametrize("accountant", ["tight", "renyi"])
def test_weights_split_the_budget_between_metrics(accountant):
    metrics = [oracle.MEAN, oracle.MEAN | {"name": "y", "weight": 4}]
    spec = oracle.make_spec(metrics=metrics, accountant=accountant)
    light, heavy = (noise_on_the_mean(spec, 5000, channel) for channel in (0, 2))
    assert light / heavy == pytest.approx(2, rel=0.01)


@pytest.mark.parametrize(("share", "ratio"), [(None, 99), (0.8, 4)])
def test_mean_share_splits_the_renyi_budget_between_moments(share, ratio):
    spec = oracle.make_spec(accountant="renyi", mean_share=share)
    mean, second = (noise_on_the_mean(spec, 5000, channel) for channel in (0, 1))
    assert (second / mean) ** 2 == pytest.approx(ratio, rel=0.01)


@pytest.mark.parametrize(("m", "accountant"), [(256, "renyi"), (2**16, "tight"), (None, "tight")])
def test_the_plan_records_a_fallback_which_only_a_small_fixed_m_causes(m, accountant):
    noise = calibrate(oracle.make_spec(m=m), devices=500, min_honest=500)
    assert noise.accountant == accountant
    assert m in (None, noise.channels[0].m)


@pytest.mark.parametrize(("delta", "honest"), [(1e-100, 2), (1e-6, 2), (1e-100, 10**8)])
def test_the_tight_bound_certifies_tiny_arms_and_extreme_deltas(delta, honest):
    spec = oracle.make_spec(delta=delta)
    noise = calibrate(spec, devices=honest, min_honest=honest)
    assert noise.accountant == "tight"
    assert 0.99 < price(spec, noise, devices=honest, min_honest=honest) <= 1


@pytest.mark.parametrize("accountant", ["tight", "renyi"])
@pytest.mark.parametrize("name", oracle.MECHANISMS)
@pytest.mark.parametrize("epsilon", [5e-324, 1e-30])
def test_an_impossible_budget_names_the_remedy(epsilon, name, accountant):
    spec = oracle.make_spec(epsilon, 1e-100, mechanism=name, accountant=accountant)
    with pytest.raises(InvalidInput, match="Raise epsilon"):
        calibrate(spec, devices=100, min_honest=100)


@pytest.mark.parametrize(
    ("devices", "honest", "cause"),
    [(1, 1, "too small"), (9, 0, "too small"), (5, 6, "between"), (10**9, 5, "between")],
)
def test_senseless_sizes_are_refused(devices, honest, cause):
    with pytest.raises(InvalidInput, match=cause):
        calibrate(oracle.make_spec(), devices=devices, min_honest=honest)


def assert_refused(spec, noise, cause):
    with pytest.raises(InvalidInput, match=cause):
        price(spec, noise, devices=100, min_honest=80)
    with pytest.raises(InvalidInput, match=cause):
        certifies(spec, noise, devices=100, min_honest=80, epsilon=1)


@pytest.mark.parametrize(
    ("name", "field", "values", "cause"),
    [
        ("pbm", "m", [0, -1, 2**30 + 1, 2.5, True], "m must"),
        ("pbm", "theta", [0, -0.1, 0.2501, math.nan, math.inf, "0.1"], "θ must"),
        ("pbm", "noise", [1.0, math.nan], "no additive"),
        ("pbm", "metric", ["other"], "channels"),
        ("pbm", "term", ["x", "yy"], "channels"),
        ("skellam", "theta", [0.25, math.nan], "θ must"),
        ("skellam", "noise", [0, -1, 1e300, math.nan, math.inf], "noise parameter"),
        ("binomial", "noise", [1001.0, 1000.5], "even"),
    ],
)
def test_a_device_refuses_a_malformed_channel(name, field, values, cause):
    spec = oracle.make_spec(mechanism=name)
    noise = calibrate(spec, devices=100, min_honest=80)
    for value in values:
        channels = (noise.channels[0], replace(noise.channels[1], **{field: value}))
        assert_refused(spec, replace(noise, channels=channels), cause)


@pytest.mark.parametrize("name", ["pbm", "skellam"])
def test_a_device_refuses_a_malformed_plan(name):
    spec = oracle.make_spec(mechanism=name, accountant="renyi")
    noise = calibrate(spec, devices=100, min_honest=80)
    for modulus in (0, -8, 2**64, noise.modulus + 1, noise.modulus >> 17, float(noise.modulus)):
        assert_refused(spec, replace(noise, modulus=modulus), "modulus")
    for order in (0, 1, -3, 1e9, math.nan, math.inf):
        assert_refused(spec, replace(noise, order=order), "order")
    for channels in ((), noise.channels[:1], noise.channels[::-1], noise.channels * 2):
        assert_refused(spec, replace(noise, channels=channels), "channels")
    assert_refused(spec, replace(noise, accountant="none"), "accountant")
    with pytest.raises(InvalidInput, match="ε must"):
        certifies(spec, noise, devices=100, min_honest=80, epsilon=math.nan)


def test_a_server_cannot_swap_the_default_accountant_for_the_papers():
    noise = calibrate(oracle.make_spec(accountant="renyi"), devices=100, min_honest=80)
    assert_refused(oracle.make_spec(), noise, "only where the spec fixes m")


@pytest.mark.parametrize("name", oracle.MECHANISMS)
def test_parameters_at_their_limits_are_priced_without_overflow(name):
    if name == "pbm":
        ends = [(2.0**-40,), (0.25,)]
    else:
        ends = [(0.5, 2.0 if name == "binomial" else 2.0**-40), (0.5, 2.0**46)]
    for m, end, order, honest in itertools.product(
        [1, 2**30], ends, [0.0, 1.0001, 2.0**15], [2, 10**8]
    ):
        spec = oracle.make_spec(mechanism=name, accountant="renyi" if order else "tight")
        noise = oracle.make_noise(spec, [(m, *end)] * 2, order)
        cost = price(spec, noise, devices=honest, min_honest=honest)
        assert cost > 0
        assert certifies(spec, noise, devices=honest, min_honest=honest, epsilon=1) == (cost <= 1)


@pytest.mark.parametrize("name", oracle.ADDITIVE)
def test_within_the_budget_coarse_noise_is_certified_exactly_from_its_price_upwards(name):
    spec = oracle.make_spec(10, 0.1, [oracle.MEAN, oracle.RATIO], mechanism=name, m=1)
    sizes = {"devices": 20, "min_honest": 10}
    noise = calibrate(spec, **sizes)
    cost = price(spec, noise, **sizes)
    for epsilon in (step / 20 for step in range(201)):
        assert certifies(spec, noise, **sizes, epsilon=epsilon) == (epsilon >= cost)
