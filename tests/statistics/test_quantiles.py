"""Quantiles. Simulations are seeded, with bands of at least 3.5 standard errors."""

import numpy as np
import pytest
from scipy import stats

from tests.statistics.support import analyse, compared, coverage, repeated, spec_of, warns

P90 = {"name": "x", "bounds": [0, 1_000], "quantile": 0.9, "missing": 0}


def long_tail(n, scale=20):
    return scale * np.exp(stats.norm.ppf((np.arange(n) + 0.5) / n))


SLOWER = [{"x": long_tail(20_000)}, {"x": long_tail(20_000, 30)}]


@pytest.mark.parametrize("interval", ["asymptotic", "finite-sample"])
@pytest.mark.parametrize("estimand", ["pate", "sate"])
def test_a_quantile_its_lift_and_its_distribution_are_found(interval, estimand):
    result = analyse(spec_of(P90), SLOWER, interval=interval, estimand=estimand)
    (effect,) = result.effects
    control, treated = (np.quantile(arm["x"], 0.9) for arm in SLOWER)
    assert (effect.control_mean, effect.arm_mean) == pytest.approx((control, treated), rel=0.04)
    assert 5 < effect.lower < treated - control < effect.upper < 75
    assert 0.05 < effect.lift.lower < 0.5 < effect.lift.upper < 1.2
    assert (effect.kind, effect.quantile) == ("quantile", 0.9)
    edges, shares = effect.distribution.edges, effect.distribution.control
    assert sum(shares) == pytest.approx(1) and min(shares) >= 0
    assert sum(shares[: edges.index(20)]) == pytest.approx(0.5, abs=0.01)
    assert result.waves[0].effects[0].distribution is None and not warns(result, "bound,")


def test_the_interval_leaves_out_zero_just_above_the_level_of_the_p_value():
    arms = [{"x": long_tail(3_000)}, {"x": long_tail(3_000, 32)}]
    p = analyse(spec_of(P90), arms).effects[0].p_value
    assert 1e-10 < p < 0.4
    wide, narrow = (analyse(spec_of(P90), arms, confidence=1 - k * p) for k in (0.99, 1.01))
    assert wide.effects[0].lower <= 0 < narrow.effects[0].lower


def test_skipped_devices_do_not_move_a_quantile():
    arms = [{"x": np.append(arm["x"], np.full(30_000, np.nan))} for arm in SLOWER]
    (effect,) = analyse(spec_of(P90 | {"missing": "skip"}, epsilon=20), arms).effects
    assert effect.control_mean == pytest.approx(np.quantile(SLOWER[0]["x"], 0.9), rel=0.02)
    nobody = [{"x": np.full(5_000, np.nan)}] * 2
    assert analyse(spec_of(P90 | {"missing": "skip"}), nobody).effects == ()


def test_a_quantiles_lift_has_the_effects_sign_below_zero():
    spec = spec_of(P90 | {"bounds": [-1_000, 0], "quantile": 0.5})
    (effect,) = analyse(spec, [{"x": -long_tail(20_000, scale)} for scale in (40, 20)]).effects
    assert 0.3 < effect.lift.lower < 0.5 < effect.lift.upper < 0.7


def test_much_at_a_bound_warns_but_natural_zeros_do_not():
    clipped = analyse(spec_of(P90 | {"bounds": [0, 90]}), SLOWER)
    assert warns(clipped, "upper bound, 90, and so does the quantile")
    assert clipped.effects[0].distribution.arm[-1] == pytest.approx(0.136, abs=0.003)
    median = analyse(spec_of(P90 | {"bounds": [0, 90], "quantile": 0.5}), SLOWER)
    assert warns(median, "upper bound, 90. If values can pass")
    zeros = [{"x": np.append(arm["x"], np.zeros(10_000))} for arm in SLOWER]
    assert not warns(analyse(spec_of(P90), zeros), "lower bound")


def test_a_quantile_that_its_bound_clips_does_not_pass_a_guardrail():
    spec = spec_of(P90 | {"bounds": [0, 50], "goal": "lower", "guardrail": 10})
    result = analyse(spec, SLOWER)
    assert (result.effects[0].upper, result.effects[0].guardrail_state) == (0, "unknown")
    assert result.decisions[0].verdict == "not-yet-known"


@pytest.mark.parametrize("missing", [0, "skip"])
@pytest.mark.parametrize("epsilon", [1, 100])
def test_coverage_holds_when_ties_put_both_quantiles_on_a_knife_edge(missing, epsilon):
    """The worst case. Adding the arms' errors in squares, as for means, would cover 89% here."""
    spec = spec_of(P90 | {"missing": missing}, epsilon=epsilon)
    wave = [(10_000, [0.90001, 0.09999]), (10_000, [0.89999, 0.10001])]
    arms = repeated(spec, {"x": np.array([10.0, 500.0])}, [wave], np.random.default_rng(0), 3_000)
    comparison = compared(spec, arms, alternative="less")
    assert 0.936 < coverage(comparison.effect(), 490) < 0.985
    assert coverage(comparison.lift(), 49) > 0.936


def test_all_looks_cover_a_long_tail():
    spec = spec_of(P90, waves={"devices": 20_000})
    values = np.append(long_tail(101), long_tail(101, 25))
    wave = [(2_000, np.repeat(own, 101) / 101) for own in np.eye(2)]
    arms = repeated(spec, {"x": values}, [wave] * 5, np.random.default_rng(0), 500)
    truth = np.quantile(long_tail(101, 5), 0.9, method="inverted_cdf")
    effect = compared(spec, arms).effect()
    assert coverage(effect, truth) > 0.95 and np.median((effect.upper - effect.lower)[-1]) < 90
