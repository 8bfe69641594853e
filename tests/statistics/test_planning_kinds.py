"""`plan` against `simulate` for skipped values, segments, quantiles and guardrails.

Tolerances on rates are at least four standard errors.
"""

import numpy as np
import pandas as pd
import pytest

from fedab import plan, simulate
from fedab_common.errors import InvalidInput
from tests.statistics.support import MEAN, spec_of, warns

SKIP = MEAN | {"missing": "skip"}
P90 = {"name": "x", "bounds": [0, 5_000], "quantile": 0.9}
LANDS = [{"name": "land", "values": ["de", "fr", "lu"]}]


def simulated(spec, control, treated, sheet, repeats=4_000):
    frame = pd.concat([control.assign(arm="a"), treated.assign(arm="b")])
    sizes = [arm.devices for arm in sheet.arms]
    return simulate(spec, frame, arm_column="arm", devices=sizes, repeats=repeats)


def rows(rate, blank=0):
    return pd.DataFrame({"x": [*(1.0 * (np.arange(100) < round(100 * rate))), *[np.nan] * blank]})


def test_planned_power_holds_where_most_values_are_skipped():
    spec = spec_of(SKIP)
    sheet = plan(spec, effect=0.05, data=rows(0.3, blank=300))
    assert sheet.effects == plan(spec, effect=0.05, mean=0.3, skipped="75%").effects
    (effect,) = simulated(spec, rows(0.3, 300), rows(0.35, 300), sheet).effects
    assert (effect.truth, effect.power) == pytest.approx((0.05, 0.8), abs=0.03)
    assert warns(plan(spec, [500, 500]), "--skipped")


def test_drawn_devices_skip_as_often_as_is_asked():
    spec, sizes = spec_of(SKIP), [2_000, 2_000]
    found = simulate(spec, outcomes=["x=bernoulli(0.3)"], skipped=0.6, devices=sizes, repeats=200)
    margin = plan(spec, sizes, mean=0.3, skipped=0.6).effects[0].private.margin
    assert found.effects[0].mean_width == pytest.approx(2 * margin, rel=0.03)


def test_a_metric_that_every_row_of_an_arm_skips_is_refused_by_name():
    frame = pd.concat([rows(0.3).assign(arm="b"), rows(0, 50)[100:].assign(arm="a")])
    for function in (plan, simulate):
        with pytest.raises(InvalidInput, match="'x'"):
            function(spec_of(SKIP), data=frame, arm_column="arm")


@pytest.mark.slow
def test_planned_power_and_margin_hold_for_a_long_tails_quantile():
    """The plan's own seeded draws add an error of 1.3 points."""
    control = pd.DataFrame({"x": np.random.default_rng(0).lognormal(5, 1, 4_000)})
    spec = spec_of(P90)
    sheet = plan(spec, effect=120, data=control)
    (effect,) = simulated(spec, control, control + 120, sheet, repeats=1_500).effects
    assert sheet.assumptions[0].quantile == pytest.approx(control.x.quantile(0.9), rel=0.01)
    assert (effect.truth, effect.power) == pytest.approx((120, 0.8), abs=0.06)
    assert effect.mean_width == pytest.approx(2 * sheet.effects[0].private.margin, rel=0.15)
    assert sheet.effects[0].private.detectable == pytest.approx(120, rel=0.05)


def test_a_drawn_quantile_has_its_distributions_truth():
    outcomes = ["x=exponential(200);exponential(300)"]
    (effect,) = simulate(spec_of(P90, epsilon=4), outcomes=outcomes, repeats=200).effects
    assert effect.truth == pytest.approx(100 * np.log(10)) and effect.coverage > 0.9


def test_the_plan_shows_what_a_segmentation_costs_the_overall_interval():
    split, whole = (plan(spec_of(epsilon=0.1, segments=s), [2_000] * 2) for s in (LANDS, []))
    outlook = split.effects[0]
    assert outlook.margin_without == {"land": whole.effects[0].private.margin}
    assert outlook.privacy_error == pytest.approx(2**0.5 * whole.effects[0].privacy_error, rel=0.01)
    assert "Splitting by land widens the overall margin" in str(split)


@pytest.mark.slow
def test_each_segment_has_its_planned_margin_and_its_own_truth():
    def lands(french):
        parts = [("de", 0.3)] * 70 + [("fr", french)] * 29 + [("lu", 0.3)]
        return pd.concat([rows(rate).assign(land=land) for land, rate in parts])

    spec = spec_of(segments=LANDS, epsilon=0.5)
    sheet = plan(spec, [3_000, 3_000], data=lands(0.3))
    assert [s.share for s in sheet.segments] == [0.7, 0.29, 0.01, 0]
    assert [s.margin is None for s in sheet.segments] == [False, False, True, True]
    same, differing = (simulated(spec, lands(0.3), lands(rate), sheet) for rate in (0.3, 0.6))
    widths = [s.mean_width / 2 for s in same.segments[:2]]
    assert widths == pytest.approx([s.margin for s in sheet.segments[:2]], rel=0.04)
    assert [s.truth for s in differing.segments] == pytest.approx([0, 0.3, 0, None])
    assert same.segment_tests[0].power < 0.065 and differing.segment_tests[0].power > 0.95
    assert "x by land: b" in str(differing)


def test_drawn_segments_have_the_shares_that_are_asked():
    found = simulate(spec_of(segments=LANDS, epsilon=4), outcomes=["land=de:4,fr:1"], repeats=50)
    assert [s.truth for s in found.segments] == [0, 0, None, None]
    assert found.segments[1].mean_width > 2 * found.segments[0].mean_width


@pytest.mark.parametrize("goal", ["higher", "lower"])
def test_a_guardrail_alone_sets_the_size_at_which_it_is_shown_to_hold(goal):
    spec = spec_of(MEAN | {"goal": goal, "guardrail": 0.03})
    sheet = plan(spec, mean=0.2)
    harmful = rows(0.12 if goal == "higher" else 0.28)
    same, harmed = (simulated(spec, rows(0.2), arm, sheet) for arm in (rows(0.2), harmful))
    assert 0.8 <= sheet.effects[0].guardrail.power < 0.805
    assert same.effects[0].guardrail.held == pytest.approx(0.8, abs=0.03)
    assert harmed.effects[0].guardrail.broken > 0.95
    assert "guardrail of 3 points" in str(sheet) and "guardrail of 3 points" in str(same)
