"""The mechanism interface. Tests on real samples have a false-alarm rate of about 10⁻⁹ each."""

import math
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

from fedab_common.errors import InvalidInput
from fedab_common.plan import Channel
from fedab_common.privacy import calibrate, mechanism
from fedab_common.privacy.mechanisms import WRAP_PROBABILITY
from tests.privacy import oracle


def small(name):
    channel = Channel("x", "x", 5, 0.2) if name == "pbm" else Channel("x", "x", 5, 0.5, 4.0)
    return mechanism(oracle.make_spec(mechanism=name)), channel


def exact_sum(name, channel, u, reporters):
    """The values of the sum, before any modulus, and their probabilities."""
    if name == "pbm":
        mass = oracle.binomial(channel.m * reporters, 0.5 + channel.theta * u)
        return np.arange(len(mass)), mass
    floor, fraction = divmod(channel.m * (1 + u) / 2, 1)
    noise = oracle.additive_noise(name, channel.noise, reporters)
    mass = np.convolve(noise, oracle.binomial(reporters, fraction))
    return np.arange(len(mass)) - len(noise) // 2 + int(floor) * reporters, mass


@pytest.mark.slow
@pytest.mark.parametrize("u", [-1.0, 0.37])
@pytest.mark.parametrize("name", oracle.MECHANISMS)
def test_counts_have_the_documented_distribution(name, u):
    randomiser, channel = small(name)
    draws = 8000
    counts = np.array([randomiser.sample(channel, u) for _ in range(draws)])
    values, mass = exact_sum(name, channel, u, 1)
    seen = (counts[:, None] == values).sum(axis=0)
    low, high = stats.binom.interval(1 - 1e-9 / len(values), draws, mass)
    assert seen.sum() == draws
    assert ((low <= seen) & (seen <= high)).all()


@pytest.mark.parametrize("u", [-1.0, 0.0, 0.37, 1.0])
@pytest.mark.parametrize("name", oracle.MECHANISMS)
def test_the_decoded_mean_is_unbiased_and_within_its_variance_and_tails(name, u):
    randomiser, channel = small(name)
    reporters = 7
    modulus = 1 << randomiser.span(channel, reporters).bit_length()
    values, mass = exact_sum(name, channel, u, reporters)
    error = randomiser.decode(channel, values % modulus, reporters, modulus) - u
    assert mass @ error == pytest.approx(0, abs=1e-12)
    assert 0.75 < mass @ error**2 / randomiser.variance(channel, reporters) <= 1 + 1e-12
    for probability in (0.3, 0.01, 1e-6, 1e-15):
        tail = randomiser.tail(channel, reporters, probability)
        assert max(mass[error > tail].sum(), mass[error < -tail].sum()) <= probability


@pytest.mark.parametrize("name", oracle.ADDITIVE)
def test_sums_wrap_no_more_often_than_stated(name):
    randomiser, channel = small(name)
    modulus = randomiser.span(channel, 30) + 1
    for u in (-1, 1):
        values, mass = exact_sum(name, channel, u, 30)
        assert mass[np.abs(values - 30 * channel.m / 2) >= modulus / 2].sum() <= WRAP_PROBABILITY
    assert randomiser.tail(channel, 30, WRAP_PROBABILITY / 2) == math.inf


def test_pbm_counts_that_are_all_at_the_maximum_do_not_wrap():
    spec = oracle.make_spec(m=256)
    noise = calibrate(spec, devices=512, min_honest=512)
    channel = noise.channels[0]
    assert noise.modulus > 512 * 256
    decoded = mechanism(spec).decode(channel, 512 * 256, 512, noise.modulus)
    assert decoded == pytest.approx(0.5 / channel.theta)


def test_arrays_and_integers_decode_alike_at_the_largest_modulus():
    randomiser, channel = small("skellam")
    totals = [0, 50, 2**63 - 25]
    assert [randomiser.decode(channel, total, 10, 2**63) for total in totals] == [-1, 1, -2]
    assert randomiser.decode(channel, np.array(totals), 10, 2**63).tolist() == [-1, 1, -2]


@pytest.mark.parametrize("u", [math.nan, math.inf, 1.0001, -2])
@pytest.mark.parametrize("name", ["pbm", "skellam"])
def test_a_value_outside_the_unit_range_is_refused(name, u):
    randomiser, channel = small(name)
    with pytest.raises(InvalidInput, match="not a number in"):
        randomiser.sample(channel, u)


def test_a_device_does_not_load_scipy():
    code = "import sys, fedab_common.privacy; sys.exit('scipy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
