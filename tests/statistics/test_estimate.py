import itertools
import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from fedab.simulation.noise import sums
from fedab_common.encoding import blocks
from fedab_common.errors import InvalidInput
from fedab_common.privacy import calibrate
from fedab_common.spec import Analysis
from fedab_server.statistics import estimate
from fedab_server.statistics.channels import decode
from fedab_server.statistics.effects import holm
from fedab_server.statistics.moments import moments_of
from tests.statistics.support import (
    CUPED,
    MEAN,
    RATIO,
    analyse,
    binary,
    collect,
    one_wave,
    paired,
    sample_of,
    spec_of,
    warns,
)

INTERVALS = ("asymptotic", "finite-sample")
ORDINARY = [binary(6_000, 20_000), binary(6_400, 20_000)]


def test_an_ordinary_experiment_has_no_warning_and_states_its_scope():
    result = analyse(spec_of(), ORDINARY)
    assert result.warnings == ()
    assert "clipped" in result.scope and "counted" in result.scope
    assert result.effects[0].attrition_bounds is None


def test_sampling_and_privacy_errors_add_in_squares():
    (effect,) = analyse(spec_of(epsilon=0.1), ORDINARY).effects
    assert effect.privacy_error > 0.5 * effect.sampling_error
    error = np.hypot(effect.sampling_error, effect.privacy_error)
    assert effect.upper - effect.estimate == pytest.approx(stats.norm.isf(0.025) * error, rel=1e-3)


def test_variance_estimate_is_unbiased_although_the_mean_is_noisy():
    rows, rng = {"x": np.linspace(0.1, 0.9, 200)}, np.random.default_rng(0)
    spec = spec_of(epsilon=0.5)
    noise = calibrate(spec, devices=200, min_honest=200)
    totals = sums(spec, noise, sample_of(spec, rows, 40_000), rng)
    moments = moments_of(blocks(spec)[0], decode(spec, noise, 200, totals))
    error = moments.covariance("xx") - np.var(2 * rows["x"], ddof=1)
    assert abs(error.mean()) < 0.2 * moments.noise["x"]
    assert error.var() == pytest.approx(moments.covariance_noise(xx=1.0).mean(), rel=0.15)


def test_sate_uses_the_bound_on_neymans_variance():
    rng = np.random.default_rng(0)
    arms = [{"x": rng.uniform(0.45, 0.55, 3_000)}, {"x": rng.uniform(0, 1, 1_000)}]
    c, t = (arm["x"].std(ddof=1) for arm in arms)
    (effect,) = analyse(spec_of(epsilon=5_000), arms, estimand="sate").effects
    bound = 3_000 * 1_000 / 4_000 * (c / 3_000 + t / 1_000) ** 2
    assert effect.sampling_error**2 == pytest.approx(bound, rel=0.01)


@pytest.mark.parametrize("interval", INTERVALS)
@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
@pytest.mark.parametrize("ones", [(600, 900), (4, 44)])
def test_interval_touches_zero_at_the_level_of_the_p_value(interval, alternative, ones):
    if interval == "finite-sample":
        ones = (ones[0], ones[1] + 100)
    arms = [binary(ones[0], 2_000), binary(ones[1], 2_400)]
    arms = arms[::-1] if alternative == "less" else arms
    settings = {"interval": interval, "alternative": alternative}
    p = analyse(spec_of(), arms, **settings).effects[0].p_value
    assert 1e-10 < p < 0.5
    (effect,) = analyse(spec_of(), arms, confidence=1 - p, **settings).effects
    assert (effect.upper if alternative == "less" else effect.lower) == pytest.approx(0, abs=1e-6)


def test_one_sided_interval_ends_at_the_bounds_and_its_p_values_are_complementary():
    greater, less, both = (
        analyse(spec_of(), ORDINARY, alternative=side).effects[0]
        for side in ("greater", "less", "two-sided")
    )
    assert (greater.upper, less.lower) == (1, -1)
    assert greater.lower > both.lower and less.upper < both.upper
    assert greater.p_value == pytest.approx(both.p_value / 2)
    assert greater.p_value + less.p_value == pytest.approx(1)
    assert less.lift.lower == -1
    least_control = greater.control_mean - 3.29 * np.sqrt(0.3 * 0.7 / 20_000)
    assert greater.lift.upper == pytest.approx(1 / least_control - 1, rel=1e-3)


def test_holm_steps_down_and_never_decreases():
    assert holm([0.04, 0.01, 0.03, 0.9]) == pytest.approx([0.09, 0.04, 0.09, 0.9])
    assert holm([0.6, 0.7]) == [1, 1]


def test_holm_runs_over_all_arms_and_metrics():
    spec = spec_of(MEAN, MEAN | {"name": "again", "column": "x"}, arms="abc")
    effects = analyse(spec, [*ORDINARY, binary(6_200, 20_000)]).effects
    assert [(e.metric, e.arm) for e in effects] == list(itertools.product(("x", "again"), "bc"))
    assert [e.p_value_holm for e in effects] == holm([e.p_value for e in effects])


def test_a_heavier_metric_gets_less_noise():
    spec = spec_of(MEAN | {"weight": 4}, MEAN | {"name": "light", "column": "x"})
    heavy, light = analyse(spec, ORDINARY).effects
    assert light.privacy_error / heavy.privacy_error == pytest.approx(2, rel=0.02)


@pytest.mark.parametrize("interval", INTERVALS)
def test_lift_is_withheld_when_the_control_cannot_be_told_from_zero(interval):
    (effect,) = analyse(
        spec_of(), [binary(2, 2_000), binary(300, 2_000)], interval=interval
    ).effects
    assert effect.lift is None and "zero" in effect.lift_withheld
    assert effect.lower > 0


@pytest.mark.parametrize("interval", INTERVALS)
@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
@pytest.mark.parametrize("bounds", [[-20, 0], [-20, 20]])
def test_lift_has_the_sign_of_the_effect_below_zero(interval, alternative, bounds):
    spec, spread = spec_of({"name": "x", "bounds": bounds}), np.linspace(-2, 2, 20_000)
    arms = [{"x": spread - 10}, {"x": spread - 5}]
    (effect,) = analyse(spec, arms, interval=interval, alternative=alternative).effects
    assert (effect.estimate, effect.lift.estimate) == pytest.approx((5, 0.5), rel=0.02)
    assert (0.4 < effect.lift.lower < 0.5) if alternative != "less" else effect.lift.lower < -0.9
    assert (0.5 < effect.lift.upper < 0.6) if alternative != "greater" else effect.lift.upper > 0.9


def test_a_result_carries_what_its_report_must_show():
    release = replace(one_wave(*collect(spec_of(), ORDINARY)), ended_at=86_400.5)
    result = estimate(spec_of(), release, Analysis())
    assert result.date == "1970-01-02T00:00:00+00:00"
    assert (result.effects[0].bounds.lower, result.effects[0].bounds.upper) == (0, 1)
    assert [arm.colluders for arm in result.arms] == [1_000, 1_000]
    assert result.finished and result.safe_to_stop and not result.effects[0].sampling_hidden


def test_a_sampling_error_that_the_noise_hides_is_marked():
    arms = [{"x": np.linspace(0.49, 0.51, 300)}] * 2
    effects = [analyse(spec_of(), arms, seed=seed).effects[0] for seed in range(10)]
    hidden = [effect for effect in effects if effect.sampling_error == 0]
    assert hidden and all(effect.sampling_hidden for effect in hidden)


def test_a_metric_that_cannot_be_negative_cannot_fall_by_more_than_all_of_it():
    (effect,) = analyse(spec_of(), [binary(400, 500), binary(0, 500)]).effects
    assert effect.lift.lower == -1 <= effect.lift.estimate <= effect.lift.upper < -0.9


@pytest.mark.parametrize("sign", [1, -1])
def test_lift_and_effect_reach_zero_together(sign):
    spec = spec_of({"name": "x", "bounds": [-1, 1]})
    arms = [{"x": sign * arm["x"]} for arm in ORDINARY]
    p = analyse(spec, arms).effects[0].p_value
    lift = analyse(spec, arms, confidence=1 - p).effects[0].lift
    assert (lift.lower if sign > 0 else lift.upper) == pytest.approx(0, abs=1e-6)
    assert lift.estimate == pytest.approx(sign / 15, abs=0.01)


@pytest.mark.parametrize("interval", INTERVALS)
def test_ratio_without_a_denominator_is_withheld_with_the_reason(interval):
    nothing = {"x": np.zeros(500), "y": np.zeros(500)}
    result = analyse(spec_of(RATIO), [nothing, nothing], interval=interval)
    assert result.effects == ()
    assert warns(result, "denominator cannot be told from zero")


def test_finite_sample_interval_says_that_it_leaves_the_covariate_out():
    rng = np.random.default_rng(0)
    arms = [paired(CUPED, 500, 0.3, rng) for _ in "ab"]
    result = analyse(spec_of(CUPED), arms, interval="finite-sample")
    assert result.effects[0].kind == "mean" and warns(result, "covariate")


def test_an_empty_arm_gets_a_warning_and_no_effect():
    result = analyse(spec_of(arms="abc"), [ORDINARY[0], None, ORDINARY[1]])
    assert [effect.arm for effect in result.effects] == ["c"]
    assert warns(result, "Sample-ratio mismatch") and warns(result, "No device was counted in b")
    assert result.arms[1].min_honest == 0


def test_unequal_attrition_warns_with_the_worst_case_bounds():
    arms = [binary(5_000, 10_000), binary(4_000, 8_000)]
    result = analyse(spec_of(), arms, enrolled=[10_000, 10_000])
    (effect,) = result.effects
    assert warns(result, "20.0% of b did not report")
    margin = effect.upper - effect.estimate
    assert effect.attrition_bounds.lower == pytest.approx(0.4 - 0.5 - margin, abs=0.003)
    assert effect.attrition_bounds.upper == pytest.approx(0.6 - 0.5 + margin, abs=0.003)


def test_attrition_bounds_of_a_ratio_let_the_missing_hold_any_pair():
    arms = [{"x": np.full(n, 2.0), "y": np.full(n, 5.0)} for n in (10_000, 8_000)]
    result = analyse(spec_of(RATIO, epsilon=5_000), arms, enrolled=[10_000, 10_000])
    bounds = result.effects[0].attrition_bounds
    assert (bounds.lower, bounds.upper) == pytest.approx((1.6 / 7 - 0.4, 3.6 / 4 - 0.4), abs=1e-3)


def test_attrition_bounds_hold_when_the_covariate_predicts_who_is_missing():
    """The treatment takes 2,000 of 5,000 ones to 0, and just those devices do not report."""
    spec = spec_of(MEAN | {"covariate": {"column": "y", "bounds": [0, 1]}}, epsilon=10)
    arms = [arm | {"y": arm["x"]} for arm in (binary(5_000, 10_000), binary(3_000, 8_000))]
    (effect,) = analyse(spec, arms, enrolled=[10_000, 10_000]).effects
    assert effect.kind == "cuped" and effect.estimate == pytest.approx(0, abs=0.005)
    assert -0.22 < effect.attrition_bounds.lower < -0.2
    assert 0 < effect.attrition_bounds.upper < 0.02


def test_equal_attrition_does_not_warn():
    assert analyse(spec_of(), ORDINARY, enrolled=[25_000, 25_100]).warnings == ()


def test_dominant_noise_small_arms_and_rare_outcomes_each_warn():
    assert warns(analyse(spec_of(epsilon=0.02), ORDINARY), "Privacy noise dominates")
    assert warns(analyse(spec_of(), [binary(20, 50)] * 2), "Fewer than 100")
    rare = analyse(spec_of(epsilon=10), [binary(50, 5_000), binary(2, 200)])
    assert warns(rare, "only approximate")
    effect = rare.effects[0]
    assert effect.upper - effect.estimate > 1.3 * (effect.estimate - effect.lower)


def test_a_fallback_of_the_accountant_is_reported():
    plan, totals = collect(spec_of(privacy={"accountant": "renyi"}), ORDINARY)
    result = estimate(spec_of(), one_wave(plan, totals), Analysis())
    assert warns(result, "Rényi") and result.privacy.accountant == "renyi"


@pytest.mark.parametrize(
    "change",
    [
        {"name": "other"},
        {"sums": ()},
        {"sums": (-1, 0)},
        {"sums": (2**64, 0)},
        {"reported": 10},
        {"reported": 20_001},
        {"enrolled": 0},
        {"revealed": -1},
    ],
)
def test_totals_that_do_not_fit_the_plan_are_refused(change):
    plan, totals = collect(spec_of(), ORDINARY)
    with pytest.raises(InvalidInput, match="Cannot estimate"):
        estimate(spec_of(), one_wave(plan, [totals[0], replace(totals[1], **change)]), Analysis())


def test_a_plan_that_does_not_fit_the_spec_is_refused():
    plan, totals = collect(spec_of(), ORDINARY)
    first, second = plan.arms
    broken = [replace(first.noise.channels[0], **{k: v}) for k, v in (("theta", np.nan), ("m", 0))]
    noises = [replace(first.noise, channels=(c, first.noise.channels[1])) for c in broken]
    noises += [replace(first.noise, channels=()), replace(first.noise, modulus=0)]
    for wrong in (
        replace(plan, epsilon=np.nan),
        replace(plan, arms=(second,)),
        replace(plan, arms=(first,)),
        replace(plan, arms=(second, first)),
        *(replace(plan, arms=(replace(first, noise=noise), second)) for noise in noises),
    ):
        with pytest.raises(InvalidInput, match="Cannot estimate"):
            estimate(spec_of(), one_wave(wrong, totals), Analysis())


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(12))
def test_every_result_is_finite_and_ordered_whatever_the_data(seed):
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    for case in range(20):
        bounds = pick([0, 1], [-5, 5], [-3, -1], [0, 1e50], [0, 1e-50], [1e9, 1e9 + 1])
        second = {"column": "y", "bounds": pick([0, 1], [1, 2], [0, 1e50], [0, 1e-50])}
        metric = {"name": "x", "bounds": bounds} | pick(
            {}, {"covariate": second}, {"denominator": second}
        )
        mechanism = pick("pbm", "pbm", "skellam", "binomial", "discrete-gaussian")
        spec = spec_of(metric, epsilon=pick(0.01, 1, 10_000), privacy={"mechanism": mechanism})
        sizes = [pick(4, 30, 500) for _ in "ab"]
        arms = [
            {
                column: pick(np.full(n, low), np.full(n, high), rng.uniform(low, high, n)) * 1.0
                for column, (low, high) in (("x", bounds), ("y", second["bounds"]))
            }
            for n in sizes
        ]
        result = analyse(
            spec,
            arms,
            enrolled=[sizes[0], sizes[1] * pick(1, 3)],
            seed=case,
            interval=pick(*INTERVALS),
            estimand=pick("pate", "sate"),
            alternative=pick("two-sided", "greater", "less"),
            confidence=pick(0.5, 0.95, 1 - 1e-12),
        )
        json.dumps(result.model_dump(), allow_nan=False)
        assert result.effects or warns(result, "denominator")
        for effect in result.effects:
            assert effect.lower <= effect.estimate <= effect.upper
            assert 0 <= effect.p_value <= effect.p_value_holm <= 1
            assert (effect.lift is None) != (effect.lift_withheld is None)
            if lift := effect.lift:
                slack = 1e-6 * (1 + abs(lift.estimate))
                assert lift.lower - slack <= lift.estimate <= lift.upper + slack
