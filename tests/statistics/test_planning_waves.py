"""`plan --waves` and `simulate --waves`. Tolerances on rates are at least four standard errors."""

import numpy as np
import pandas as pd
import pytest

from fedab import plan, simulate
from fedab_common.errors import InvalidInput
from tests.statistics.support import CUPED, MEAN, paired, spec_of, warns

WITH_WAVES = MEAN | {"missing": 0}


def frame(*parts, size=1_000):
    """Each part is the two arms' rates."""
    rows = [
        pd.DataFrame({"arm": arm, "x": 1.0 * (np.arange(size) < round(size * rate))})
        for rates in parts
        for arm, rate in zip("ab", rates, strict=True)
    ]
    return pd.concat(rows)


def simulated(spec, parts, **settings):
    return simulate(spec, frame(*parts), arm_column="arm", waves=len(parts), **settings)


@pytest.mark.slow
@pytest.mark.parametrize("masks", ["peers", "both", "trustee"])
def test_the_planned_devices_give_the_planned_power_and_width_in_every_mode(masks):
    """The spec has no [waves], no `missing` rule and no trustee's key."""
    spec = spec_of(epsilon=0.5, aggregation={"masks": masks})
    sheet = plan(spec_of(epsilon=0.5), effect=0.04, mean=0.3, waves=8, dropout=0.1, masks=masks)
    sizes = [arm.devices for arm in sheet.arms]
    found = simulated(spec, [(0.3, 0.34)] * 8, devices=sizes, dropout=0.1, repeats=5_000)
    assert found.planned == sheet.planned == sum(arm.reported for arm in found.arms)
    assert found.effects[0].power == pytest.approx(0.8, abs=0.025)
    margin = sheet.effects[0].private.margin
    assert found.effects[0].mean_width == pytest.approx(2 * margin, rel=0.02)
    assert warns(sheet, "needs a `missing` rule for x")


def test_the_cost_of_waves_is_split_into_their_noise_and_their_looks():
    once, waves = (
        plan(spec_of(), [7_000] * 2, effect=0.03, waves=w).effects[0] for w in (None, 14)
    )
    assert waves.privacy_error == pytest.approx(14**0.5 * once.privacy_error, rel=0.01)
    assert waves.waves.one_wave == once.private
    assert 1.09 < waves.private.margin / waves.waves.one_look.margin < 1.12
    stages = (waves.waves.one_wave, waves.waves.one_look, waves.private)
    assert (np.diff([sum(stage.devices_needed) for stage in stages]) > 0).all()


def test_the_plan_names_the_value_for_the_spec():
    spec = spec_of(WITH_WAVES, waves={"devices": 5_000})
    assert [arm.devices for arm in plan(spec, waves=5).arms] == [2_500, 2_500]
    assert warns(plan(spec), "give --waves") and not warns(plan(spec, waves=5), "Change it")
    sheet = plan(spec, effect=0.01, waves=5)
    assert f"set [waves] devices = {sheet.planned}." in str(sheet)
    assert warns(sheet, "and the spec has 5000")


def test_the_devices_needed_fill_every_wave():
    sheet = plan(spec_of(epsilon=50, weights=[19, 1]), effect=0.5, waves=30)
    assert (sheet.waves, sheet.arms[1].roster, sheet.arms[1].colluders) == (30, 20, 1)


def test_a_wave_waits_for_the_smallest_arm_unless_a_trustee_adds_the_noise():
    settings = {"devices": [950, 50], "waves": 10}
    found = simulate(spec_of(), **settings, repeats=9)
    assert (found.waves, [arm.reported for arm in found.arms]) == (2, [760, 40])
    for result in (found, plan(spec_of(), **settings)):
        assert warns(
            result, "2 of the 10 waves can be cut, and the last 200 devices are not counted"
        )
    assert plan(spec_of(aggregation={"masks": "trustee"}), **settings).waves == 10


def test_with_a_trustee_any_share_may_be_lost_even_in_the_smallest_waves():
    found = simulate(spec_of(), devices=[40, 40], masks="trustee", dropout=0.9, waves=20, repeats=5)
    assert [arm.reported for arm in found.arms] == [4, 4]


def test_each_look_is_scored_against_the_effect_among_those_counted_so_far():
    (effect,) = simulated(spec_of(), [(0.1, 0.5), (0.3, 0.3), (0.5, 0.1)]).effects
    assert effect.truth == pytest.approx(0, abs=1e-12)
    assert effect.coverage > 0.93 and effect.power < 0.07 and effect.power_any_look == 1


def test_coverage_counts_every_look_so_fixed_intervals_fail():
    watched, fixed = (
        simulated(spec_of(analysis=analysis), [(0.3, 0.3)] * 10)
        for analysis in ({}, {"interval": "asymptotic"})
    )
    assert watched.effects[0].coverage == pytest.approx(0.955, abs=0.02)
    assert fixed.effects[0].coverage < 0.85 and warns(fixed, "one look only")


def test_the_specs_own_planned_total_is_what_is_simulated():
    def width(planned):
        spec = spec_of(WITH_WAVES, waves={"devices": planned})
        return simulated(spec, [(0.3, 0.3)] * 4, repeats=20).effects[0].mean_width

    assert width(80_000) > 1.8 * width(8_000)


def test_a_covariate_that_drifts_with_the_split_biases_no_look():
    rng, parts = np.random.default_rng(0), []
    for shift, sizes in ((-2, (1_500, 500)), (2, (500, 1_500))):
        for arm, size in zip("ab", sizes, strict=True):
            parts.append((pd.DataFrame(paired(CUPED, size, 0.3, rng)) + shift).assign(arm=arm))
    result = simulate(spec_of(CUPED, epsilon=4), pd.concat(parts), arm_column="arm", waves=2)
    assert result.effects[0].coverage > 0.93


def test_sate_covers_at_all_looks():
    found = simulated(spec_of(analysis={"estimand": "sate"}), [(0.1, 0.4), (0.3, 0.3)] * 2)
    assert found.effects[0].coverage > 0.94


@pytest.mark.parametrize("function", [plan, simulate])
@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"waves": 0}, "waves must"),
        ({"waves": 2.5}, "waves must"),
        ({"waves": 10**6}, "waves must"),
        ({"waves": 2, "devices": [500, 19]}, "'b' is too small.*min_devices"),
        ({"masks": "nobody"}, "masks"),
        ({"id_column": "id"}, "--data"),
        ({"skipped": 0.5}, "skip"),
    ],
)
def test_senseless_settings_are_refused_by_name(function, settings, cause):
    with pytest.raises(InvalidInput, match=cause):
        function(spec_of(), **{"devices": [500, 500]} | settings)
