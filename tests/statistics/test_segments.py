"""Means among some of the devices. Simulations are seeded, with bands of 3.5 standard errors."""

import numpy as np
import pytest

from fedab_common.encoding import blocks
from fedab_server.statistics import Arms, segments
from tests.statistics.support import (
    CUPED,
    MEAN,
    RATIO,
    analyse,
    binary,
    coverage,
    paired,
    repeated,
    spec_of,
    warns,
)

COUNTRY = [{"name": "country", "values": ["de", "fr", "it"]}]
SKIPPING = MEAN | {"missing": "skip"}


def countries(*groups):
    """One arm, from each country's number of ones and of devices."""
    return {
        "x": np.concatenate([binary(*group)["x"] for group in groups]),
        "country": np.repeat(np.arange(len(groups), dtype=float), [n for _, n in groups]),
    }


def test_without_noise_a_skipping_mean_is_that_of_the_devices_with_a_value():
    rng = np.random.default_rng(0)
    arms = [{"x": rng.beta(2, b, 1_000)} for b in (5, 4)]
    padded = [{"x": np.append(arm["x"], np.full(4_000, np.nan))} for arm in arms]
    (ours,) = analyse(spec_of(SKIPPING, epsilon=10_000), padded).effects
    (plain,) = analyse(spec_of(epsilon=10_000), arms).effects
    assert (ours.lower, ours.upper) == pytest.approx((plain.lower, plain.upper), abs=2e-4)
    assert ours.lift.lower == pytest.approx(plain.lift.lower, abs=1e-3)


def test_a_metric_that_nearly_all_skip_is_withheld_with_the_reason():
    arm = {"x": np.append(np.ones(5), np.full(5_000, np.nan))}
    result = analyse(spec_of(SKIPPING), [arm, arm])
    assert result.effects == () and warns(result, "too few devices have a value")


@pytest.mark.parametrize("interval", ["asymptotic", "finite-sample"])
def test_each_segment_has_its_size_and_effect_or_says_that_it_is_too_small(interval):
    control = countries((3_000, 10_000), (1_500, 5_000), (3, 8))
    treated = countries((3_000, 10_000), (2_500, 5_000), (3, 8))
    result = analyse(spec_of(segments=COUNTRY), [control, treated], interval=interval)
    de, fr, it, other = result.segments
    assert de.lower < 0 < de.upper and 0.1 < fr.lower < 0.2 < fr.upper and fr.p_value < 1e-6
    assert (de.control_size, fr.arm_size) == pytest.approx((10_000, 5_000), abs=60)
    for small in (it, other):
        assert small.estimate is None and "Too small" in small.withheld and small.arm_size < 60
    (test,) = result.segment_tests
    assert test.p_value < 0.001


def test_one_effect_in_all_segments_does_not_differ_and_holm_counts_the_tests():
    spec = spec_of(MEAN, MEAN | {"name": "again", "column": "x"}, epsilon=20, segments=COUNTRY)
    arms = [
        countries((1_000 + gain, 5_000), (3_000 + gain + extra, 5_000))
        for gain, extra in ((0, 0), (500, 80))
    ]
    tests = analyse(spec, arms).segment_tests
    assert 0.05 < min(test.p_value for test in tests) < 0.5
    assert min(t.p_value_holm for t in tests) == 2 * min(t.p_value for t in tests)


def test_a_covariate_is_left_out_of_segments_and_a_ratio_says_that_it_has_none():
    rng = np.random.default_rng(0)
    arms = [paired(CUPED, 2_000, 0.3, rng) | {"country": np.zeros(2_000)} for _ in "ab"]
    spec = spec_of(CUPED, RATIO | {"name": "r", "column": "x"}, epsilon=1_000, segments=COUNTRY)
    result = analyse(spec, arms)
    difference = arms[1]["x"].mean() - arms[0]["x"].mean()
    assert result.segments[0].estimate == pytest.approx(difference, abs=0.003)
    assert {row.metric for row in result.segments} == {"x"} and result.segment_tests == ()
    assert warns(result, "No segments are shown for r")


def cells_of(rate, shares, waves, size, repeats, epsilon=1):
    """An A/A test."""
    tables = {"waves": {"devices": 2 * size * waves}} if waves > 1 else {}
    spec = spec_of(MEAN | {"missing": 0}, epsilon=epsilon, segments=COUNTRY, **tables)
    people = {"x": np.tile([0.0, 1.0], 3), "country": np.repeat([0.0, 1.0, 2.0], 2)}
    arm = (size, np.outer(shares, [1 - rate, rate]).ravel())
    arms = repeated(spec, people, [[arm, arm]] * waves, np.random.default_rng(0), repeats)
    return Arms(spec, spec.analysis, arms, final=False).compare_cells(blocks(spec)[1], "b")


@pytest.mark.parametrize("rate", [0.01, 0.4])
@pytest.mark.parametrize(("waves", "repeats"), [(1, 20_000), (8, 3_000)])
def test_segments_cover_and_their_test_keeps_its_level(rate, waves, repeats):
    cells = cells_of(rate, [0.8, 0.19, 0.01], waves, 10_000, repeats)
    slack = 3.5 * np.sqrt(0.05 * 0.95 / repeats)
    *filled, empty = cells.effect().split(4)
    for effect in filled:
        assert effect.known[-1].mean() > 0.9 and 0.95 - slack < coverage(effect, 0) < 0.98
    assert not empty.known.any()
    assert 0.02 < (segments.segments_differ(cells) < 0.05).any(axis=0).mean() < 0.05 + slack


@pytest.mark.parametrize("rate", [0.0, 0.5])
def test_a_segment_that_is_only_just_large_enough_covers_when_it_is_shown(rate):
    effect = cells_of(rate, [0.8, 0.195, 0.005], 1, 10_000, 20_000).effect().split(4)[2]
    assert 0.1 < effect.known.mean() < 0.9
    assert ((effect.lower <= 0) & (effect.upper >= 0))[effect.known].mean() > 0.94
