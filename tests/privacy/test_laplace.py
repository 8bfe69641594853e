"""The lemmas and the theorem of docs/protocol/laplace.md, and the plans that rest on them."""

import itertools
import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from scipy import stats

from fedab.simulation import noise as simulated
from fedab.simulation.population import Sample
from fedab_common import encoding, privacy
from fedab_common.errors import InvalidInput, Refused
from fedab_common.plan import Channel, rules
from fedab_common.privacy import laplace
from fedab_common.privacy.mechanisms import PeersLaplace, ReportedLaplace, rounded
from fedab_common.spec import Spec
from tests.privacy import oracle
from tests.privacy.test_plausibility import verdict

MODES = ["peers", "trustee"]
MEDIAN = oracle.QUANTILE | {"quantile": 0.5, "buckets": [0.4, 0.8]}
BLOCKS = {
    "mean": {"metrics": [oracle.MEAN]},
    "pair": {"metrics": [oracle.RATIO]},
    "one cell": {"metrics": [oracle.SKIP]},
    "histogram": {"metrics": [MEDIAN | {"missing": "skip"}]},
    "cells": {"metrics": [oracle.SKIP], "segments": [oracle.segment(3)]},
}
REACH = 600  # of the exact laws: 120 scales, so that cutting them off changes nothing in sight


def spec_of(epsilon=1.0, **tables):
    return oracle.make_spec(epsilon, mechanism="laplace", **tables)


def inputs(spec, points):
    """What the channels carry, a row for each input on a grid, with skips and every label."""
    grid = np.linspace(0, 1, points).tolist()
    axes = {
        v.key: grid + [math.nan] * metric.skips for metric in spec.metrics for v in metric.variables
    } | {segment.name: range(len(segment.labels)) for segment in spec.segments}
    people = (dict(zip(axes, row, strict=True)) for row in itertools.product(*axes.values()))
    return np.array([encoding.encode(spec, person) for person in people])


def summed_parts(scale, shape, parts):
    """The law on −REACH, …, REACH of so many parts of Laplace noise, added one by one."""
    one = stats.nbinom.pmf(np.arange(REACH + 1), shape, -math.expm1(-1 / scale))
    total = part = np.convolve(one, one[::-1])
    for _ in range(parts - 1):
        total = np.convolve(total, part, mode="same")
    return total


def exact_loss(spec, channels, noise):
    """The largest log ratio of any output's chances, over all pairs of inputs on a grid."""
    carried, losses = inputs(spec, 7), 0
    for channel, column in zip(channels, carried.T, strict=True):
        counts = channel.m * (1 + column[:, None]) / 2
        rounding = np.maximum(1 - abs(counts - np.arange(channel.m + 1)), 0)
        laws = np.log(
            [np.convolve(row, noise[REACH - 100 : REACH + 100], "valid") for row in rounding]
        )
        losses = losses + (laws[:, None] - laws).max(axis=-1)
    return losses.max()


@pytest.mark.parametrize("tables", BLOCKS.values(), ids=BLOCKS)
def test_no_two_inputs_move_a_block_further_than_its_l1_shift(tables):
    spec, rng = spec_of(**tables), np.random.default_rng(1)
    block = encoding.blocks(spec)[-1]
    carried = inputs(spec, 21)[:, block.place]
    moves = abs(carried[:, None] - carried)
    for weights in rng.lognormal(0, 1.5, (30, len(block.terms))):
        assert (moves @ weights).max() <= block.l1_shift(weights.tolist()) * (1 + 1e-12)
    assert (moves @ block.l1_weights).max() == pytest.approx(2)
    assert block.l1_shift(block.l1_weights) == pytest.approx(2)
    assert np.count_nonzero(moves, axis=-1).max() <= laplace._MOST_MOVED


@pytest.mark.parametrize("honest", [2, 3, 7])
def test_the_honest_devices_parts_add_up_to_discrete_laplace_noise(honest):
    expected = stats.dlaplace.pmf(np.arange(-100, 101), 1 / 5)
    found = summed_parts(5, 1 / honest, honest)[REACH - 100 : REACH + 101]
    assert found == pytest.approx(expected, rel=1e-9, abs=0)


@pytest.mark.parametrize("masks", MODES)
@pytest.mark.parametrize("tables", BLOCKS.values(), ids=BLOCKS)
def test_the_exact_privacy_loss_of_small_sums_is_within_the_theorem(tables, masks):
    spec, honest = spec_of(masks=masks, **tables), 4 if masks == "peers" else 1
    coder = PeersLaplace(2**24 / 5) if masks == "peers" else ReportedLaplace()
    parameter, noise = 1 / 4 if masks == "peers" else 5.0, summed_parts(5, 1 / honest, honest)
    aimed = [weight for block in encoding.blocks(spec) for weight in block.l1_weights]
    uneven = np.random.default_rng(2).integers(1, 9, (3, len(aimed))).tolist()
    for steps in [*uneven, [math.ceil(60 * weight) for weight in aimed]]:
        names = zip(encoding.layout(spec), steps, strict=True)
        channels = [Channel(*name, m, 0.5, parameter) for name, m in names]
        exact, bound = (
            exact_loss(spec, channels, noise),
            laplace.loss(spec, coder, channels, honest),
        )
        assert exact <= bound
    assert exact > 0.8 * bound  # at the weights that calibration aims at


def test_one_honest_device_too_few_costs_more_than_a_whole_draw_would_and_is_refused():
    spec, coder = spec_of(), PeersLaplace(2**24 / 5)
    channels = [Channel("x", "x", 20, 0.5, 1 / 2), Channel("x", "xx", 5, 0.5, 1 / 2)]
    bound = laplace.loss(spec, coder, channels, 2)
    assert exact_loss(spec, channels, summed_parts(5, 1 / 2, 1)) > bound
    assert laplace.loss(spec, coder, channels, 1) == math.inf


@pytest.mark.parametrize("masks", MODES)
@pytest.mark.parametrize("tables", BLOCKS.values(), ids=BLOCKS)
def test_a_real_plan_spends_its_epsilon_and_no_more_however_the_rounding_falls(tables, masks):
    spec = spec_of(masks=masks, **tables)
    plan, coder, carried = (
        rules.make_plan(spec, [100, 100]),
        privacy.mechanism(spec),
        inputs(spec, 9),
    )
    losses = 0
    for channel, column in zip(plan.arms[0].noise.channels, carried.T, strict=True):
        chances = [*range(0, 2**54, 2**50), 2**54 - 1]
        counts = np.array([[rounded(channel.m, u, U) for U in chances] for u in column])
        losses = losses + abs(counts[:, None] - counts).max(axis=-1) / coder.scale(channel)
    # A block and the segment's block that splits it are not moved furthest by the same inputs.
    assert (0.9 if spec.segments else 0.999) < losses.max() <= plan.epsilon <= 1


@pytest.mark.parametrize("epsilon", [0.01, 1, 10])
@pytest.mark.parametrize(("masks", "draws"), [("peers", 1000 / 750), ("trustee", 2)])
def test_a_sum_has_the_noise_of_the_plain_laplace_mechanism_from_each_source(masks, draws, epsilon):
    for metrics in (1, 2):
        means = [oracle.MEAN | {"name": name} for name in "xy"[:metrics]]
        spec = spec_of(epsilon, masks=masks, metrics=means)
        channel = rules.make_plan(spec, [1000, 1000]).arms[0].noise.channels[0]
        on_the_sum = privacy.mechanism(spec).variance(channel, 1000) * 500**2
        assert 1 < on_the_sum / (draws * 2 * (metrics / epsilon) ** 2) < 1.001


@pytest.mark.parametrize(
    ("coder", "parameter", "reporters", "parts"),
    [(PeersLaplace(2**24 / 5), 1 / 3, n, (1 / 3, n)) for n in (3, 4, 20)]
    + [(ReportedLaplace(), 5.0, 7, (1, 2))],
)
def test_the_variance_cumulant_and_tail_are_those_of_the_exact_law(
    coder, parameter, reporters, parts
):
    channel, law = Channel("x", "x", 10, 0.5, parameter), summed_parts(5, *parts)
    error = np.arange(-REACH, REACH + 1) / (reporters * 5)
    variance, rounding = law @ error**2, 1 / (reporters * 100)
    assert variance < coder.variance(channel, reporters) - rounding < 1.004 * variance
    cumulant = law @ error**4 - 3 * variance**2
    assert coder.fourth_cumulant(channel, reporters) == pytest.approx(cumulant, rel=1e-9)
    spread = math.sqrt(2 * coder.variance(channel, reporters))
    scale = coder.tail(channel, reporters, 1 / math.e) - spread
    for surprise in (0.5, 3, 10, 30):
        tail = coder.tail(channel, reporters, math.exp(-surprise))
        assert math.exp(-4 * surprise - 2) < law[error > tail].sum() < math.exp(-surprise)
        assert tail == pytest.approx(spread * math.sqrt(surprise) + scale * surprise)


@pytest.mark.parametrize("name", oracle.MECHANISMS)
def test_the_other_mechanisms_state_no_fourth_cumulant(name):
    spec = oracle.make_spec(mechanism=name)
    channel = privacy.calibrate(spec, devices=9, min_honest=9).channels[0]
    assert privacy.mechanism(spec).fourth_cumulant(channel, 9) == 0


@pytest.mark.parametrize("masks", MODES)
def test_simulated_sums_have_the_laws_variance_and_heavy_tails(masks):
    spec, zeros = spec_of(masks=masks), np.zeros((200_000, 2))
    noise, coder = rules.make_plan(spec, [100, 100]).arms[0].noise, privacy.mechanism(spec)
    sums = simulated.sums(spec, noise, Sample(90, zeros - 1, zeros + 1), np.random.default_rng(3))
    for channel, totals in zip(noise.channels, sums.T, strict=True):
        errors = coder.decode(channel, totals, 90, noise.modulus) + 1
        assert np.mean(errors**2) == pytest.approx(coder.variance(channel, 90), rel=0.02)
        assert stats.kstat(errors, 4) == pytest.approx(coder.fourth_cumulant(channel, 90), rel=0.1)


@pytest.mark.parametrize("masks", MODES)
def test_noise_of_twenty_deviations_is_possible_and_of_forty_is_not(masks):
    spec = spec_of(masks=masks)
    plan = rules.make_plan(spec, [300, 300])
    for sign in (1, -1):
        assert verdict(spec, plan, [sign, 1], [20 * sign, -20]) is None
        assert "outside the bounds" in verdict(spec, plan, [sign, 1], [40 * sign, 0])


def test_the_shapes_of_the_honest_devices_add_up_to_at_least_one_exactly():
    for honest in (*range(2, 50), 10**8):
        channel = privacy.calibrate(spec_of(), devices=honest, min_honest=honest).channels[0]
        assert 1 <= Fraction(channel.noise) * honest < 1 + Fraction(1, 2**51)


@pytest.mark.parametrize("masks", MODES)
@pytest.mark.parametrize("epsilon", [1e-4, 10_000])
def test_extreme_budgets_are_planned_for_every_block_and_drawn(masks, epsilon):
    metrics = [oracle.MEAN | {"weight": 100}, oracle.RATIO, oracle.SKIP, MEDIAN]
    spec = spec_of(epsilon, masks=masks, metrics=metrics, segments=[oracle.segment(2)])
    for arm in rules.make_plan(spec, [4, 500]).arms:
        rules.check_arm(spec, arm)
        counts = [privacy.mechanism(spec).sample(channel, 1.0) for channel in arm.noise.channels]
        drawn = np.add(counts, privacy.server_noise(spec, arm.noise))
        assert abs(drawn).max() < arm.noise.modulus / 2


@pytest.mark.parametrize("masks", MODES)
@pytest.mark.parametrize("epsilon", [1e-15, 1e-300, 5e-324])
def test_a_budget_too_small_for_any_noise_is_refused(masks, epsilon):
    spec = spec_of(epsilon, masks=masks)
    with pytest.raises(InvalidInput, match="No laplace noise within the limits"):
        rules.make_plan(spec, [100, 100])
    with pytest.raises(Refused):
        rules.check_arm(spec, rules.make_plan(spec_of(masks=masks), [100, 100]).arms[0])


def test_a_trustee_takes_its_scale_from_the_spec_whatever_the_plan_states(monkeypatch):
    spec = spec_of(masks="trustee")
    noise = privacy.report_noise(spec)
    stated = replace(noise, channels=tuple(replace(c, noise=1.0) for c in noise.channels))
    monkeypatch.setattr("fedab_common.privacy.sampling.draw_laplace", lambda scale: scale)
    assert privacy.server_noise(spec, stated) == pytest.approx([4095, 4 * 4095], rel=1e-3)


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"masks": "both"}, "fair coins"),
        ({"accountant": "renyi"}, "Leave accountant out"),
        ({"m": 256}, "Leave m out"),
        ({"m": 256, "masks": "trustee"}, "Leave m out"),
    ],
)
def test_a_spec_is_told_which_keys_do_not_go_with_laplace_noise(keys, reason):
    with pytest.raises(InvalidInput, match=reason):
        spec_of(**keys)


def test_a_larger_shape_buys_no_metric_another_metrics_part_of_epsilon():
    metrics = [{"name": name, "bounds": [0, 1], "weight": w} for name, w in (("a", 1), ("b", 9))]
    spec = Spec.parse(
        {
            "name": "test",
            "arms": ["a", "b"],
            "privacy": {"epsilon": 1, "delta": 1e-6, "mechanism": "laplace"},
            "metrics": metrics,
        }
    )
    arm = rules.make_plan(spec, [1_000, 1_000]).arms[0]
    channels = tuple(
        replace(c, m=3 * c.m, noise=9 * c.noise) if c.metric == "a" else replace(c, m=c.m // 2)
        for c in arm.noise.channels
    )
    rules.check_arm(spec, arm)
    with pytest.raises(Refused, match="more of the budget"):
        rules.check_arm(
            spec, replace(arm, noise=replace(arm.noise, channels=channels, modulus=2**63))
        )
