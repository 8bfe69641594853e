"""Brute force for each source of noise taken alone, on skipped values, segments and quantiles too.

A source is the peers' noise, the trustee's coins, or one server's noise on reports.
"""

import itertools
from functools import cache

import numpy as np
import pytest

from fedab_common import privacy
from fedab_common.encoding import Cells, Histogram, encode
from fedab_common.plan import Channel
from fedab_common.privacy import calibration
from tests.privacy import oracle

HONEST = 12
EPSILON, DELTA = 0.5, 1e-4

# The first two inputs of each are as far apart as any.
CASES = {
    "mean": ([oracle.MEAN], [], [{"x": 1}, {"x": 0}, {"x": 0.382}]),
    "ratio": ([oracle.RATIO], [], [{"r": 1, "d": 1}, {"r": 0, "d": 0}, {"r": 0.5, "d": 1}]),
    "skip": ([oracle.SKIP], [], [{"k": 1}, {"k": 0}, {"k": 0.5}, {}]),
    "quantile": ([oracle.QUANTILE | {"missing": "skip"}], [], [{"q": 0}, {"q": 5}, {}]),
    "segment": (
        [oracle.MEAN],
        [oracle.segment(3, weight=9)],
        [{"x": 1, "s": 0}, {"x": 0, "s": 1}, {"x": 0.5, "s": 0}, {"x": 0.5}],
    ),
}


def hiding_law(source, channel):
    """The law of all that is added to the device's own count."""
    if source == "peers":
        mass = oracle.binomial(channel.m * (HONEST - 1), 0.5 - channel.theta)
    elif source == "both":
        mass = oracle.binomial(int(channel.noise), 0.5)
    else:
        mass = oracle.additive_noise("discrete-gaussian", channel.noise)
    return mass[mass > 1e-30]


def overspend(spec, channels, inputs):
    """The largest δ over the pairs of inputs, as a multiple of the δ that was promised."""
    source = spec.aggregation.masks

    @cache
    def law(m, theta, noise, value):
        rest = hiding_law(source, Channel("", "", m, theta, noise))
        if source != "trustee":
            return np.convolve(rest, oracle.binomial(m, 0.5 + theta * value))
        floor, fraction = divmod(m * (1 + value) / 2, 1)
        return np.pad(np.convolve(rest, [1 - fraction, fraction]), (int(floor), m - int(floor)))

    sums = [
        [law(c.m, c.theta, c.noise, u) for c, u in zip(channels, encode(spec, one), strict=True)]
        for one in inputs
    ]
    pairs = itertools.permutations(sums, 2)
    worst = max(oracle.composed_delta(a, b, spec.privacy.epsilon) for a, b in pairs)
    return worst / spec.privacy.noise_delta


def calibrated_overspend(masks, case, inputs=slice(None)):
    metrics, segments, people = CASES[case]
    spec = oracle.make_spec(EPSILON, DELTA, metrics, masks, segments)
    calibration.report_noise.cache_clear()
    noise = privacy.calibrate(spec, devices=HONEST, min_honest=HONEST)
    calibration.report_noise.cache_clear()
    return overspend(spec, noise.channels, people[inputs])


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("masks", oracle.MODES)
@pytest.mark.slow
def test_each_source_of_noise_keeps_the_promise_alone_and_wastes_little(masks, case):
    assert 0.5 < calibrated_overspend(masks, case) <= 1


@pytest.mark.parametrize(("m", "theta"), [(1, 0.25), (2, 0.01), (7, 0.25), (40, 0.1)])
def test_the_trustees_coins_suffice_for_a_plan_that_no_honest_aggregator_makes(m, theta):
    metrics, _, people = CASES["mean"]
    spec = oracle.make_spec(EPSILON, DELTA, metrics, "both")
    channels = calibration._with_coins(spec, oracle.make_noise(spec, [(m, theta)] * 2).channels)
    assert overspend(spec, channels, people) <= 1


@pytest.mark.parametrize("masks", oracle.MODES)
@pytest.mark.parametrize(
    ("case", "block"), [("segment", Cells), ("skip", Cells), ("quantile", Histogram)]
)
def test_brute_force_catches_a_sensitivity_that_is_a_fifth_too_low(monkeypatch, masks, case, block):
    shift, weights = block.squared_shift, block.free_weights.fget
    monkeypatch.setattr(block, "squared_shift", lambda *args: 0.8 * shift(*args))
    monkeypatch.setattr(block, "free_weights", property(lambda b: [w / 0.8 for w in weights(b)]))
    assert calibrated_overspend(masks, case, slice(2)) > 1


def test_the_accountant_refuses_coins_that_brute_force_finds_too_few():
    spec = oracle.make_spec(EPSILON, DELTA, masks="both")
    noise = privacy.calibrate(spec, devices=HONEST, min_honest=HONEST)
    fewer = oracle.make_noise(
        spec, [(c.m, c.theta, c.noise * 0.85 // 2 * 2) for c in noise.channels]
    )
    assert overspend(spec, fewer.channels, CASES["mean"][2]) > 1
    assert privacy.price(spec, fewer, devices=HONEST, min_honest=HONEST) > EPSILON
