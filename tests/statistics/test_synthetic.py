import pickle

import numpy as np
import pytest

from fedab_common.errors import InvalidInput
from fedab_fleet.synthetic import Synthetic
from tests.statistics.support import RATIO, spec_of

LAWS = [
    "bernoulli(0.3)",
    "constant(2)",
    "exponential(1.5)",
    "lognormal(0, 1)",
    " Normal( 1, 2 ) ",
    "poisson(2.5)",
    "uniform(-1, 4)",
]


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("bounds", [(0.5, 3), (-9, 50), (-8, -6), (30, 40)])
def test_true_mean_is_that_of_the_clipped_draws(law, bounds):
    spec = spec_of({"name": "x", "bounds": bounds})
    source = Synthetic.parse(spec, [f"x={law}"])
    draws = source.draw(1, 100_000, np.random.default_rng(0))["x"].clip(*bounds)
    tolerance = 4 * draws.std() / len(draws) ** 0.5 + 2e-3
    assert source.mean(spec.metrics[0], 1) == pytest.approx(draws.mean(), abs=tolerance)


def test_effect_on_a_ratio_is_the_difference_of_ratios_and_survives_pickling():
    spec = spec_of(RATIO)
    source = pickle.loads(pickle.dumps(Synthetic.parse(spec, ["x=constant(3);constant(99)"])))
    assert source.effect(spec.metrics[0], 1) == pytest.approx((10 - 3) / 7.5)
    assert source.draw(0, (2, 3), np.random.default_rng(0))["y"].shape == (2, 3)


@pytest.mark.parametrize(
    ("outcomes", "cause"),
    [
        (["bernoulli(0.3)"], "names no column"),
        (["z=bernoulli(0.3)"], "no column 'z'"),
        (["x=cauchy(0)"], "not a distribution"),
        (["x=normal(0)"], r"normal\(mean, sd\)"),
        (["x=normal(nan,1)"], "finite"),
        (["x=bernoulli(0.3),bernoulli(0.4)"], "semicolon between the arms"),
        (["x=bernoulli(30)"], "from 0 to 1"),
        (["x=constant(1);constant(1);constant(1)"], "3 distributions for 2 arms"),
        (["x=constant(1)", "x=constant(0)"], "once"),
    ],
)
def test_a_wrong_outcome_is_refused_by_name(outcomes, cause):
    with pytest.raises(InvalidInput, match=cause):
        Synthetic.parse(spec_of(), outcomes)
