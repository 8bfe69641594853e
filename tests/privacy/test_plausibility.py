"""Sums that honest devices cannot have made are told from those that they can."""

import math
import random

import numpy as np
import pytest

from fedab_common import encoding, privacy
from fedab_common.plan import rules
from fedab_common.release import ArmTotals, WaveRelease
from tests.privacy import oracle

SETTINGS = [
    *({"mechanism": name} for name in oracle.MECHANISMS),
    {"m": 1},
    {"m": 256, "accountant": "renyi"},
    {"masks": "both"},
    {"masks": "trustee"},
    {"mechanism": "laplace"},
    {"mechanism": "laplace", "masks": "trustee"},
]


def wave_of(plan, sums):
    n = plan.arms[0].devices
    sums = tuple(total % plan.arms[0].noise.modulus for total in sums)
    return WaveRelease(
        1, plan, (ArmTotals("a", n, n, n, n, n, sums), ArmTotals("b", 0, 0, 0, 0, 0, ()))
    )


def verdict(spec, plan, means, deviations=None):
    """For sums with these means, and noise of so many standard deviations in each channel."""
    arm, coder = plan.arms[0], privacy.mechanism(spec)
    sums = []
    for c, mean, z in zip(arm.noise.channels, means, deviations or [0] * len(means), strict=True):
        noisy = mean + z * math.sqrt(coder.variance(c, arm.devices))
        sums.append(round(arm.devices * c.m * (0.5 + c.theta * noisy)))
    return privacy.impossible(spec, wave_of(plan, sums))


@pytest.mark.parametrize("epsilon", [0.1, 1000])
@pytest.mark.parametrize("setting", SETTINGS, ids=str)
def test_one_upload_of_random_counts_is_caught(setting, epsilon):
    spec, rng = oracle.make_spec(epsilon, **setting), random.Random(1)
    plan = rules.make_plan(spec, [300, 300])
    noise = plan.arms[0].noise
    assert all(privacy.mechanism(spec).span(c, 300) < noise.modulus >> 16 for c in noise.channels)
    for _ in range(200):
        sums = [rng.randrange(noise.modulus) for _ in noise.channels]
        reason = privacy.impossible(spec, wave_of(plan, sums))
        assert "Arm 'a' has sums for 'x'" in reason and "faulty" in reason


def test_a_sum_above_all_the_trials_is_impossible_however_large_the_noise():
    spec = oracle.make_spec(0.01, m=4)
    plan = rules.make_plan(spec, [4, 4])
    for total, possible in [(0, True), (16, True), (17, False), (-1, False)]:
        assert (privacy.impossible(spec, wave_of(plan, [total, 8])) is None) == possible


@pytest.mark.slow
@pytest.mark.parametrize("epsilon", [1, 10_000])
@pytest.mark.parametrize("setting", [SETTINGS[i] for i in (0, 2, 6, 7)], ids=str)
def test_honest_devices_at_every_limit_pass_with_noise_of_eight_deviations(setting, epsilon):
    metrics = [oracle.MEAN, oracle.RATIO, oracle.SKIP, oracle.QUANTILE]
    spec = oracle.make_spec(epsilon, metrics=metrics, segments=[oracle.segment(2)], **setting)
    plan, rng = rules.make_plan(spec, [2000, 2000]), np.random.default_rng(3)
    for people in (1, 2, 3) * 12:
        # Few distinct people make constant, binary and perfectly correlated outcomes.
        values = {key: rng.choice([0, 1, 1, 0.3], people) for key in "xrdqs"}
        values["k"] = rng.choice([0, 1, 0.3, math.nan], people)
        means = [channel.mean() for channel in encoding.encode_many(spec, values)]
        signs = rng.choice([-8, 8], len(means), p=rng.permutation([0.02, 0.98]))
        assert verdict(spec, plan, means, signs.tolist()) is None


LIES = [
    ([oracle.MEAN], [0.9, 0], "variance below 0"),
    ([oracle.RATIO], [0, 0, -0.9, 0, 0], "variance below 0"),
    ([oracle.RATIO], [0, -0.8, 0, -0.8, 0.5], "correlation beyond"),
    ([oracle.RATIO], [0.8, 1, -0.5, 1, 0], "covariance that the bounds rule out"),
    ([oracle.SKIP], [0, -1, 0], "variance below 0"),
    ([oracle.SKIP], [0.5, 0.5, -1], "more devices"),
    ([oracle.QUANTILE], [1, 1], "more devices"),
    ([oracle.QUANTILE], [-1], "fewer devices"),
]


@pytest.mark.parametrize(("metrics", "means", "why"), LIES)
@pytest.mark.parametrize("masks", oracle.MODES)
def test_moments_that_no_values_have_are_caught_unless_reports_are_valid(
    masks, metrics, means, why
):
    spec = oracle.make_spec(5, metrics=metrics, masks=masks)
    padded = means + [-1] * (len(encoding.layout(spec)) - len(means))
    reason = verdict(spec, rules.make_plan(spec, [5000, 5000]), padded)
    assert reason is None if masks == "trustee" else why in reason


@pytest.mark.parametrize("masks", oracle.MODES)
def test_a_mean_ten_deviations_beyond_a_bound_is_caught(masks):
    spec = oracle.make_spec(masks=masks)
    plan = rules.make_plan(spec, [300, 300])
    for sign in (1, -1):
        assert "outside the bounds" in verdict(spec, plan, [sign, 1], [10 * sign, 0])


def test_an_aborted_wave_has_nothing_to_set_aside():
    totals = (ArmTotals("a", 9, 9, 9, 3, 0, ()), ArmTotals("b", 9, 9, 9, 3, 0, ()))
    assert privacy.impossible(oracle.make_spec(), WaveRelease(1, None, totals, "too few")) is None
