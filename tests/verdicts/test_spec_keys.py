"""`looks`, `above` and `buckets`, as a spec takes and refuses them."""

import json

import numpy as np
import pytest

from fedab_common.errors import InvalidInput
from fedab_fleet.synthetic import Synthetic
from tests.statistics.support import MEAN, analyse, spec_of

P95 = {"name": "x", "bounds": [0, 100], "quantile": 0.95}


@pytest.mark.parametrize(
    "looks", [0, -1, 1_001, True, 2.5, "3", [], [0.5], [0, 1], [0.5, 0.5, 1], [10, 50, 100]]
)
def test_looks_are_a_count_or_shares_that_rise_to_one(looks):
    with pytest.raises(InvalidInput, match=r"waves.looks: must be .*\[0.1, 0.5, 1\]"):
        spec_of(MEAN | {"missing": 0}, waves={"devices": 100, "looks": looks})


@pytest.mark.parametrize(("looks", "marks"), [([0.07, 0.5, 1], [7, 50, 100]), (3, [34, 67, 100])])
def test_looks_fall_on_exact_shares_and_never_reach_a_device(looks, marks):
    spec = spec_of(MEAN | {"missing": 0}, waves={"devices": 100, "looks": looks})
    assert [spec.waves.next_look(taken) for taken in (0, *marks)] == [*marks, None]
    without = spec_of(MEAN | {"missing": 0}, waves={"devices": 100})
    assert spec.for_devices().to_json() == without.to_json() and "looks" not in without.to_json()
    assert json.loads(spec.to_json())["waves"]["looks"] == looks


@pytest.mark.parametrize(
    ("metric", "words"),
    [
        (MEAN | {"buckets": [0.5]}, "buckets need a quantile"),
        (P95 | {"buckets": [20, 10]}, "must rise"),
        (P95 | {"buckets": [50, 101]}, "within the bounds, 0 to 100"),
        (P95 | {"buckets": []}, "at least 1"),
        (P95 | {"above": 5}, "takes no quantile"),
        ({"name": "x", "above": 2_500, "missing": 1}, "missing = 1 is a value of the column"),
    ],
)
def test_a_metric_that_mixes_kinds_or_has_wrong_buckets_is_refused(metric, words):
    with pytest.raises(InvalidInput, match=words):
        spec_of(metric)


@pytest.mark.parametrize("above", [0, 2_500])
def test_a_threshold_needs_no_bounds_and_is_the_share_strictly_above(above):
    spec = spec_of({"name": "x", "above": above, "missing": 9_000}, epsilon=10_000)
    arms = [
        {"x": np.repeat([above, above + 1e-9, np.nan], counts)} for counts in ([8, 1, 1], [5, 5, 0])
    ]
    (effect,) = analyse(spec, arms).effects
    assert (effect.kind, effect.above, effect.is_rate) == ("threshold", above, True)
    assert (effect.control_mean, effect.arm_mean) == pytest.approx((0.2, 0.5), abs=0.005)


@pytest.mark.parametrize(
    "law",
    [
        "bernoulli(0.3)",
        "constant(0.5)",
        "exponential(2)",
        "lognormal(0,1)",
        "normal(1,2)",
        "poisson(1)",
        "uniform(0,2)",
    ],
)
def test_a_synthetic_fleet_knows_its_share_above(law):
    """Seeded; the band is 4 standard errors."""
    spec = spec_of({"name": "x", "above": 0.5})
    source = Synthetic.parse(spec, [f"x={law}"])
    drawn = source.draw(0, 40_000, np.random.default_rng(0))["x"]
    assert source.mean(spec.metrics[0], 0) == pytest.approx((drawn > 0.5).mean(), abs=0.01)
