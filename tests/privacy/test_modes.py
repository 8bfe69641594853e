"""Plans and the servers' noise in each mode. Tests on real draws falsely alarm once in 10⁸."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from fedab_common import privacy
from fedab_common.errors import InvalidInput, Refused
from fedab_common.plan import rules
from fedab_common.privacy import gaussian
from fedab_common.release import ArmTotals, Release, WaveRelease
from fedab_common.spec import Spec
from fedab_common.wire import convert
from tests.privacy import oracle
from tests.statistics.support import on_the_wire

BOTH, TRUSTEE = (oracle.make_spec(masks=masks) for masks in ("both", "trustee"))


def noise_of(spec, devices=100):
    return rules.make_plan(spec, [devices, devices]).arms[0].noise


def changed(noise, /, **changes):
    return replace(noise, channels=tuple(replace(c, **changes) for c in noise.channels))


def has_variance(draws, variance):
    """Whether near-normal draws are centred on 0 with this variance. 2,000 tell 30% in scale."""
    low, high = stats.chi2.interval(1 - 1e-9, len(draws))
    centred = abs(np.mean(draws)) < 6.2 * math.sqrt(variance / len(draws))
    return centred and low < np.square(draws, dtype=float).sum() / variance < high


@pytest.mark.parametrize(("masks", "least", "most"), [("trustee", 1.41, 1.45), ("both", 1.5, 1.6)])
def test_the_noise_on_a_mean_is_near_a_trusted_servers(masks, least, most):
    for epsilon, devices in itertools.product([0.01, 0.1, 1, 2, 10], [20, 500, 50_000, 10**6]):
        spec = oracle.make_spec(epsilon, masks=masks)
        noise = privacy.calibrate(
            spec, devices=devices, min_honest=rules.allowance(spec, devices)[1]
        )
        ours = math.sqrt(privacy.mechanism(spec).variance(noise.channels[0], devices))
        assert least < ours / (2 / devices / gaussian.largest_shift(epsilon, 1e-6)) <= most


@pytest.mark.parametrize("spec", [BOTH, TRUSTEE], ids=["both", "trustee"])
def test_decoded_sums_are_unbiased_and_have_the_stated_variance(spec):
    noise, coder = noise_of(spec, 4), privacy.mechanism(spec)
    channel, errors = noise.channels[0], []
    for _ in range(2000):
        total = sum(coder.sample(channel, 0.3) for _ in range(4))
        total += sum(privacy.server_noise(spec, noise)[0] for _ in range(1 + (spec is TRUSTEE)))
        errors.append(coder.decode(channel, total % noise.modulus, 4, noise.modulus) - 0.3)
    variance = coder.variance(channel, 4)
    assert has_variance(errors, variance)
    assert not has_variance(errors, variance * 1.3**2) and not has_variance(
        errors, variance / 1.3**2
    )


@pytest.mark.parametrize(("spec", "servers"), [(BOTH, 1), (TRUSTEE, 2)], ids=["both", "trustee"])
def test_a_server_adds_the_full_noise_whatever_amount_the_plan_states(spec, servers):
    noise = noise_of(spec)
    draws = np.array([privacy.server_noise(spec, changed(noise, noise=0.0)) for _ in range(2000)])
    for channel, column in zip(noise.channels, draws.T, strict=True):
        assert has_variance(column, privacy.mechanism(spec).server_variance(channel) / servers)


def test_a_plan_with_a_larger_theta_gets_more_coins():
    noise = noise_of(BOTH)
    bolder = changed(noise, theta=0.25)
    draws = [privacy.server_noise(BOTH, bolder)[0] for _ in range(2000)]
    least = 2 * bolder.channels[0].m * 0.25 / gaussian.largest_shift(1, 1e-6)
    assert np.std(draws) > least


@pytest.mark.parametrize(
    "changes",
    [{"theta": 0.3}, {"theta": math.nan}, {"m": 0}, {"term": "y"}, {"m": 2**30, "theta": 0.25}],
)
def test_a_trustee_refuses_a_plan_that_it_cannot_cover(changes):
    with pytest.raises(InvalidInput, match="The plan"):
        privacy.server_noise(BOTH, changed(noise_of(BOTH), **changes))


def test_the_largest_arm_has_room_for_its_coins():
    noise = privacy.calibrate(BOTH, devices=10**8, min_honest=10**8)
    assert all(10**8 * c.m + c.noise < noise.modulus <= 2**63 for c in noise.channels)
    assert privacy.certifies(BOTH, noise, devices=10**8, min_honest=10**8, epsilon=1)


def test_no_server_adds_noise_among_peers():
    spec = oracle.make_spec()
    assert privacy.server_noise(spec, noise_of(spec)) == [0, 0]


def test_reports_are_planned_for_any_sizes_with_the_same_noise_and_no_graph():
    for sizes in ([1, 1], [0, 3], [10**7, 0], [0, 0]):
        plan = rules.make_plan(TRUSTEE, sizes)
        assert [arm.devices for arm in plan.arms] == [size for size in sizes if size]
        assert 0.999 < plan.epsilon <= 1
        for arm in plan.arms:
            assert (arm.noise, arm.neighbours) == (privacy.report_noise(TRUSTEE), 0)
            rules.check_arm(TRUSTEE, arm)
            for changes in ({"noise": arm.noise.channels[0].noise * 0.99}, {"m": 255}):
                with pytest.raises(Refused, match=r"too little noise|m must"):
                    rules.check_arm(TRUSTEE, replace(arm, noise=changed(arm.noise, **changes)))


def test_a_report_holds_no_noise_and_stays_within_its_range():
    sample, channel = privacy.mechanism(TRUSTEE).sample, noise_of(TRUSTEE).channels[0]
    seen = [{sample(channel, u) for _ in range(100)} for u in (-1, 0, 1)]
    assert seen == [{0}, {2047, 2048}, {4095}]


@pytest.mark.parametrize("epsilon", [1e-4, 10_000])
@pytest.mark.parametrize("masks", ["both", "trustee"])
def test_extreme_budgets_and_weights_are_planned_and_drawn(masks, epsilon):
    metrics = [oracle.MEAN | {"weight": 1000}, oracle.RATIO | {"weight": 1}]
    spec = oracle.make_spec(epsilon, 1e-12, metrics, masks)
    plan = rules.make_plan(spec, [50, 50])
    rules.check_arm(spec, plan.arms[0])
    noise = plan.arms[0].noise
    assert all(abs(z) < noise.modulus / 2 for z in privacy.server_noise(spec, noise))


def test_stated_coins_do_not_hide_that_a_plan_ignores_the_metrics_weights():
    even, weighted = (
        oracle.make_spec(metrics=[oracle.MEAN, oracle.RATIO | {"weight": weight}], masks="both")
        for weight in (1, 4)
    )
    arm = rules.make_plan(even, [100, 100]).arms[0]
    padded = replace(arm, noise=changed(arm.noise, noise=4 * arm.noise.channels[0].noise))
    rules.check_arm(even, padded)
    with pytest.raises(Refused, match="'x' more of the budget"):
        rules.check_arm(weighted, padded)


def test_the_aggregator_plans_no_roster_below_min_devices():
    spec = Spec.parse(oracle.make_spec().model_dump() | {"aggregation": {"min_devices": 100}})
    assert rules.make_plan(spec, [100, 100]).arms[1].devices == 100
    with pytest.raises(InvalidInput, match=r"'b' is too small.* 13, and min_devices is 100"):
        rules.make_plan(spec, [150, 13])


def test_a_release_crosses_the_wire_whole():
    totals = (ArmTotals("a", 9, 8, 7, 5, 4, (1, 2**62), 2), ArmTotals("b", 0, 0, 0, 0, 0, ()))
    waves = (
        WaveRelease(1, None, totals, "why"),
        WaveRelease(2, rules.make_plan(TRUSTEE, [5, 0]), totals),
    )
    release = Release(waves, (18, 1), True, 12.5)
    assert convert.release_from_wire(on_the_wire(release)) == release
