"""With next to no noise, the estimator is an ordinary A/B tool."""

import numpy as np
import pandas as pd
import pytest
import tea_tasting

from fedab.data import read_rows
from tests.statistics.support import (
    CUPED,
    RATIO,
    analyse,
    binary,
    paired,
    spec_of,
)
from tests.support.outside import DATA, needs

EPSILON = 10_000


def tea(metric, arms, **settings):
    frame = pd.concat([pd.DataFrame(arm).assign(variant=index) for index, arm in enumerate(arms)])
    return metric(**settings).analyze(frame, 0, 1, "variant")


def assert_agree(ours, theirs):
    """To 1% of the interval's width; the lift to 3%, as Fieller's is not the log-delta interval."""
    near = {"abs": 0.01 * (theirs.effect_size_ci_upper - theirs.effect_size_ci_lower)}
    assert ours.control_mean == pytest.approx(theirs.control, **near)
    assert ours.arm_mean == pytest.approx(theirs.treatment, **near)
    assert ours.estimate == pytest.approx(theirs.effect_size, **near)
    assert ours.lower == pytest.approx(theirs.effect_size_ci_lower, **near)
    assert ours.upper == pytest.approx(theirs.effect_size_ci_upper, **near)
    assert np.log(ours.p_value) == pytest.approx(np.log(theirs.pvalue), rel=0.03, abs=0.03)
    near = {"abs": 0.03 * (theirs.rel_effect_size_ci_upper - theirs.rel_effect_size_ci_lower)}
    assert ours.lift.estimate == pytest.approx(theirs.rel_effect_size, **near)
    assert ours.lift.lower == pytest.approx(theirs.rel_effect_size_ci_lower, **near)
    assert ours.lift.upper == pytest.approx(theirs.rel_effect_size_ci_upper, **near)


@pytest.mark.parametrize("sizes", [(3_000, 3_000), (4_000, 1_000), (300, 300)])
@pytest.mark.parametrize(
    ("metric", "rows", "reference", "settings"),
    [
        ({"name": "x", "bounds": [0, 16]}, CUPED, tea_tasting.Mean, {"value": "x"}),
        (RATIO, RATIO, tea_tasting.RatioOfMeans, {"numer": "x", "denom": "y"}),
        (CUPED, CUPED, tea_tasting.Mean, {"value": "x", "covariate": "y"}),
    ],
    ids=["mean", "ratio", "cuped"],
)
def test_results_match_tea_tasting(metric, rows, reference, settings, sizes):
    rng = np.random.default_rng(0)
    arms = [paired(rows, size, rate, rng) for size, rate in zip(sizes, (0.3, 0.32), strict=True)]
    (ours,) = analyse(spec_of(metric, epsilon=EPSILON), arms).effects
    assert_agree(ours, tea(reference, arms, **settings))


def test_a_small_experiment_with_common_outcomes_gets_welchs_interval():
    arms = [binary(8, 20), binary(12, 20)]
    (ours,) = analyse(spec_of(epsilon=EPSILON), arms).effects
    theirs = tea(tea_tasting.Mean, arms, value="x")
    expected = (theirs.effect_size_ci_lower, theirs.effect_size_ci_upper)
    assert (ours.lower, ours.upper) == pytest.approx(expected, abs=0.003)


def test_one_sided_results_match_tea_tasting():
    rng = np.random.default_rng(0)
    arms = [paired(RATIO, 2_000, rate, rng) for rate in (0.3, 0.31)]
    (ours,) = analyse(spec_of(RATIO, epsilon=EPSILON), arms, alternative="greater").effects
    theirs = tea(tea_tasting.RatioOfMeans, arms, numer="x", denom="y", alternative="greater")
    assert ours.lower == pytest.approx(theirs.effect_size_ci_lower, abs=0.03 * ours.sampling_error)
    assert ours.p_value == pytest.approx(theirs.pvalue, rel=0.05)


@pytest.mark.slow
@needs("resume.csv", "hillstrom.csv", "cookie_cats.csv")
@pytest.mark.parametrize(
    ("file", "column", "arms", "name", "high"),
    [
        ("resume", "race", ("white", "black"), "call", 1),
        ("hillstrom", "segment", ("No E-Mail", "Mens E-Mail"), "spend", 499),
        ("hillstrom", "segment", ("No E-Mail", "Womens E-Mail"), "conversion", 1),
        ("cookie_cats", "version", ("gate_30", "gate_40"), "sum_gamerounds", 500),
    ],
)
def test_real_experiments_get_welchs_interval(file, column, arms, name, high):
    spec = spec_of({"name": name, "bounds": [0, high]}, epsilon=EPSILON, arms=arms)
    rows = read_rows(DATA / f"{file}.csv", spec, column)
    data = [{name: rows.values[name][rows.arms == arm].clip(0, high)} for arm in (0, 1)]
    result, theirs = analyse(spec, data), tea(tea_tasting.Mean, data, value=name)
    (ours,) = result.effects
    expected = (theirs.effect_size_ci_lower, theirs.effect_size_ci_upper)
    assert (ours.lower, ours.upper) == pytest.approx(expected, abs=0.03 * ours.sampling_error)
    assert result.warnings == ()


def rows_by_arm(file, spec, column):
    rows = read_rows(DATA / f"{file}.csv", spec, column)
    return [{key: x[rows.arms == arm] for key, x in rows.values.items()} for arm in (0, 1)]


@needs("hillstrom.csv")
def test_each_channel_of_hillstrom_gets_welchs_interval():
    spec = spec_of(
        {"name": "visit", "bounds": [0, 1]},
        epsilon=EPSILON,
        arms=("No E-Mail", "Mens E-Mail"),
        segments=[{"name": "channel", "values": ["Phone", "Web"]}],
    )
    data = rows_by_arm("hillstrom", spec, "segment")
    segments = analyse(spec, data).segments
    assert [ours.value for ours in segments] == ["Phone", "Web", "other"]
    for index, ours in enumerate(segments):
        own = [{"visit": arm["visit"][arm["channel"] == index]} for arm in data]
        theirs = tea(tea_tasting.Mean, own, value="visit")
        expected = (theirs.effect_size_ci_lower, theirs.effect_size_ci_upper)
        assert (ours.lower, ours.upper) == pytest.approx(expected, abs=1e-4)
        assert ours.control_size == pytest.approx(len(own[0]["visit"]), abs=1)


@needs("cookie_cats.csv")
def test_the_ninetieth_percentile_of_cookie_cats_is_numpys_to_a_bucket():
    metric = {"name": "sum_gamerounds", "bounds": [0, 3_000], "quantile": 0.9}
    spec = spec_of(metric, arms=("gate_30", "gate_40"))
    data = rows_by_arm("cookie_cats", spec, "version")
    control, treated = (np.quantile(arm["sum_gamerounds"], 0.9) for arm in data)
    (ours,) = analyse(spec, data).effects
    assert (ours.control_mean, ours.arm_mean) == pytest.approx((control, treated), abs=4)
    assert -25 < ours.lower < treated - control < ours.upper < 25
