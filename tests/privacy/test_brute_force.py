"""The exact δ of the whole release, at the ε that `price` gives, never exceeds the spec's.

δ is convex in each other trial's probability, so the splits of those trials between ½ − θ and
½ + θ stand for all the other devices' inputs. The device's own pair of inputs runs over a grid.
"""

import itertools

import numpy as np
import pytest

from fedab_common.encoding import expand, moments
from fedab_common.privacy import calibrate, price, renyi, shifts, tight
from tests.privacy import oracle

GRID = (-1, -0.6, -0.236, 0, 0.236, 0.6, 1)  # (1, −0.236) moves both moments most, together


def worst_delta(laws, inputs, epsilon):
    """`laws[channel](value)` is the law of a channel's sum when the device holds that value."""
    sums = [[law(value) for law, value in zip(laws, point, strict=True)] for point in inputs]
    return max(oracle.hockey_stick(a, b, epsilon) for a, b in itertools.permutations(sums, 2))


def pbm_overspend(spec, noise, honest, inputs, *, every_split=False, extra=0):
    """The largest exact δ, as a multiple of the δ that was promised."""
    epsilon = price(spec, noise, devices=honest + extra, min_honest=honest)

    def laws(channel):
        trials = channel.m * (honest + extra - 1)
        for high in range(trials + 1) if every_split else (0, 1, trials // 2, trials):
            rest = oracle.split_trials(trials, high, channel.theta)
            table = {
                value: np.convolve(rest, oracle.binomial(channel.m, 0.5 + channel.theta * value))
                for value in {value for point in inputs for value in point}
            }
            yield table.__getitem__

    choices = [list(laws(channel)) for channel in noise.channels]
    others = itertools.product(*choices) if every_split else zip(*choices, strict=True)
    return max(worst_delta(law, inputs, epsilon) for law in others) / spec.privacy.noise_delta


def overspends(accountant):
    """Tiny arms with every split of the others' trials, then arms where the bound is sharp."""
    inputs = [expand(u) for u in GRID]
    order = 6.0 if accountant == "renyi" else 0.0
    for honest, m, theta, delta in [
        (2, 1, 0.25, 0.1),
        (2, 3, 0.1, 1e-2),
        (3, 2, 0.25, 1e-3),
        (5, 1, 0.02, 1e-6),
        (4, 3, 0.05, 1e-4),
    ]:
        spec = oracle.make_spec(delta=delta, accountant=accountant)
        noise = oracle.make_noise(spec, [(m, theta), (m, 0.83 * theta)], order)
        yield pbm_overspend(spec, noise, honest, inputs, every_split=True)
    for honest, m, thetas in [
        (50, 4, (0.25, 0.2)),
        (60, 32, (0.01, 0.008)),
        (60, 32, (0.01, 0.02)),
    ]:
        spec = oracle.make_spec(delta=1e-4, accountant=accountant)
        noise = oracle.make_noise(spec, [(m, theta) for theta in thetas], order * 20)
        yield pbm_overspend(spec, noise, honest, inputs)


@pytest.mark.parametrize("accountant", ["tight", "renyi"])
def test_brute_force_never_finds_a_delta_above_the_accountants(accountant):
    assert max(overspends(accountant)) <= 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("accountant", "module", "name", "loosen"),
    [
        ("tight", tight, "slope", lambda real: lambda coins: 0.93 * real(coins)),
        ("tight", moments, "single", lambda real: lambda x, xx: real(x, 0)),
        ("renyi", renyi, "certified", lambda real: lambda *args: 0.3 * real(*args)),
    ],
    ids=["7% too little shift", "second moment forgotten", "too little divergence"],
)
def test_the_same_brute_force_catches_a_loosened_accountant(
    monkeypatch, accountant, module, name, loosen
):
    monkeypatch.setattr(module, name, loosen(getattr(module, name)))
    assert any(overspend > 1 for overspend in overspends(accountant))


def test_the_extreme_pair_is_not_the_worst_for_delta():
    def delta(high):
        pair = (oracle.split_trials(200, high + move, 0.25) for move in (0, 4))
        laws = [[np.ones(1), law] for law in pair]
        return max(oracle.hockey_stick(a, b, 1.0) for a, b in itertools.permutations(laws))

    assert delta(1) > 1.005 * max(delta(0), delta(196))


def test_the_oracle_agrees_with_the_plain_sum_over_all_outcomes():
    first, second = np.random.default_rng(1).dirichlet(np.ones(6), size=(2, 3))
    plain = np.einsum("i,j,k", *first) - np.exp(0.4) * np.einsum("i,j,k", *second)
    assert oracle.hockey_stick(first, second, 0.4) == pytest.approx(plain.clip(0).sum())
    assert 1 <= oracle.composed_delta(first, second, 0.4) / plain.clip(0).sum() < 1.001


@pytest.mark.parametrize("extra", [0, 1, 30])
def test_calibrated_noise_covers_any_larger_number_of_honest_devices(extra):
    spec = oracle.make_spec(epsilon=0.05, delta=1e-4, m=32)
    noise = calibrate(spec, devices=60 + extra, min_honest=60)
    overspend = pbm_overspend(spec, noise, 60, [expand(u) for u in GRID], extra=extra)
    assert (0.5 if extra == 0 else 0) < overspend <= 1


@pytest.mark.parametrize("metrics", [[oracle.RATIO], [oracle.MEAN, oracle.MEAN | {"name": "y"}]])
def test_the_guarantee_covers_all_channels_of_all_metrics_together(metrics):
    spec = oracle.make_spec(epsilon=0.05, delta=1e-2, metrics=metrics, m=1)
    noise = calibrate(spec, devices=6, min_honest=6)
    points = itertools.product((-1, 0, 1), repeat=2)
    inputs = [expand(u, v) if len(metrics) == 1 else expand(u) + expand(v) for u, v in points]
    assert 0 < pbm_overspend(spec, noise, 6, inputs) <= 1


def additive_overspend(name, accountant, m, honest):
    spec = oracle.make_spec(epsilon=0.5, delta=1e-4, mechanism=name, accountant=accountant, m=m)
    if accountant == "renyi":
        spec = oracle.make_spec(**spec.privacy.model_dump() | {"mean_share": 0.6})
    noise = calibrate(spec, devices=honest, min_honest=honest)

    def law(channel):
        summed = oracle.additive_noise(name, channel.noise, honest)

        def with_value(value):
            rounded = (1 - np.abs(np.arange(m + 1) - m * (1 + value) / 2)).clip(0)
            return np.convolve(summed, rounded)

        return with_value

    epsilon = price(spec, noise, devices=honest, min_honest=honest)
    laws = [law(channel) for channel in noise.channels]
    return worst_delta(laws, [expand(u) for u in GRID], epsilon) / spec.privacy.noise_delta


@pytest.mark.parametrize("accountant", ["tight", "renyi"])
@pytest.mark.parametrize("name", oracle.ADDITIVE)
def test_summed_additive_noise_keeps_its_promise(name, accountant):
    for m, honest in [(1, 2), (1, 40), (3, 5), (40, 3)]:
        assert 0 < additive_overspend(name, accountant, m, honest) <= 1


@pytest.mark.parametrize("name", oracle.ADDITIVE)
def test_brute_force_catches_a_loosened_accountant_for_additive_noise(monkeypatch, name):
    real = shifts.joint
    monkeypatch.setattr(shifts, "joint", lambda *args: 0.9 * real(*args))
    assert additive_overspend(name, "tight", 40, 3) > 1
