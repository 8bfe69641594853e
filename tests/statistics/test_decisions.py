import numpy as np
import pytest
from scipy import stats

from fedab_server.statistics.findings import gain_and_harm
from tests.statistics.support import (
    analyse,
    binary,
    compared,
    release_of,
    repeated,
    result_of,
    spec_of,
)

BOUGHT = {"name": "bought", "bounds": [0, 1], "missing": 0, "goal": "higher"}
CRASHED = {"name": "crashed", "bounds": [0, 1], "missing": 0, "goal": "lower", "guardrail": 0.02}


def arm(bought, crashed, n=20_000):
    return {"bought": binary(bought * n, n)["x"], "crashed": binary(crashed * n, n)["x"]}


def guardrail(comparison):
    return gain_and_harm(comparison, comparison.setting.risk)


CONTROL = arm(0.3, 0.1)


@pytest.mark.parametrize(
    ("treated", "state", "verdict", "words"),
    [
        (arm(0.33, 0.11), "held", "ship", "It improves bought; any harm to crashed is less"),
        (arm(0.33, 0.12), "unknown", "not-yet-known", "The crashed guardrail is not shown to hold"),
        (arm(0.33, 0.14), "broken", "do-not-ship", "harms crashed by more than is tolerated"),
        (arm(0.27, 0.05), "held", "do-not-ship", "makes bought worse"),
        (arm(0.30, 0.05), "held", "not-yet-known", "No clear gain in bought"),
    ],
)
@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
def test_an_arm_ships_with_a_gain_and_no_harm(treated, state, verdict, words, alternative):
    result = analyse(spec_of(BOUGHT, CRASHED), [CONTROL, treated], alternative=alternative)
    assert [effect.guardrail_state for effect in result.effects] == [None, state]
    (decision,) = result.decisions
    assert decision.verdict == verdict and words in decision.reason


def test_without_goals_there_is_no_decision_and_guardrails_alone_ask_for_no_gain():
    assert analyse(spec_of(BOUGHT | {"goal": None}), [CONTROL, CONTROL]).decisions == ()
    spec = spec_of(BOUGHT | {"guardrail": 0.02}, arms="abcd")
    result = analyse(spec, [CONTROL, CONTROL, arm(0.25, 0), arm(0.35, 0)])
    assert [decision.verdict for decision in result.decisions] == ["ship", "do-not-ship", "ship"]
    assert [effect.finding for effect in result.effects] == ["held", "broken", "held"]


def test_a_gain_that_is_clear_only_before_holms_adjustment_does_not_ship():
    arms = [CONTROL, arm(0.31, 0.1)]
    assert analyse(spec_of(BOUGHT, epsilon=100), arms).decisions[0].verdict == "ship"
    result = analyse(spec_of(BOUGHT, CRASHED | {"guardrail": None}, epsilon=100), arms)
    assert result.effects[0].p_value < 0.05 < result.effects[0].p_value_holm
    assert result.decisions[0].verdict == "not-yet-known"


@pytest.mark.parametrize("other", [CRASHED, CRASHED | {"guardrail": None, "goal": None}])
def test_a_metric_that_need_not_improve_costs_the_verdict_no_adjustment(other):
    result = analyse(spec_of(BOUGHT, other, epsilon=100), [CONTROL, arm(0.31, 0.1)])
    assert 0.025 < result.effects[0].p_value == result.effects[0].p_value_holm < 0.05
    assert result.decisions[0].verdict == "ship"


def test_holms_steps_let_a_clear_gain_make_room_for_a_smaller_one():
    spec = spec_of(BOUGHT, CRASHED | {"guardrail": None}, epsilon=100)
    (decision,) = analyse(spec, [CONTROL, arm(0.31, 0.05)]).decisions
    assert decision.reason == "It improves bought and crashed."


def test_a_guardrail_that_holds_only_for_one_arm_by_itself_does_not_ship_one_of_many():
    arms = [CONTROL, *[arm(0.35, 0.1135)] * 4]
    result = analyse(spec_of(BOUGHT, CRASHED, arms="abcde", epsilon=100), arms)
    assert result.effects[-1].upper < 0.02
    assert (result.effects[-1].finding, result.effects[-1].guardrail_state) == (
        "unconfirmed",
        "unknown",
    )
    assert all("allowing for the number of arms" in d.reason for d in result.decisions)


@pytest.mark.parametrize("interval", ["asymptotic", "finite-sample"])
def test_a_fixed_interval_never_ships_an_open_experiment(interval):
    spec, wave = spec_of(BOUGHT, waves={"devices": 40_000}), [CONTROL, arm(0.4, 0.1)]
    still_open, finished = (release_of(spec, [wave], finished=end) for end in (False, True))
    (decision,) = result_of(spec, still_open, interval=interval).decisions
    assert decision.verdict == "not-yet-known" and "sequential" in decision.reason
    assert result_of(spec, still_open).decisions[0].verdict == "ship"
    assert result_of(spec, finished, interval=interval).decisions[0].verdict == "ship"


def test_a_comparison_that_may_be_biased_does_not_ship():
    spec = spec_of(BOUGHT)
    uneven = analyse(spec, [CONTROL, arm(0.4, 0.1, 18_000)])
    lossy = analyse(
        spec, [CONTROL, arm(0.4, 0.1, 18_000)], enrolled=[20_000, 20_000], missing_at_random=True
    )
    for result, words in ((uneven, "intended split"), (lossy, "loses")):
        assert (
            result.decisions[0].verdict == "not-yet-known" and words in result.decisions[0].reason
        )


@pytest.mark.parametrize("goal", ["lower", "higher"])
def test_a_harm_of_just_the_guardrail_passes_or_fails_at_the_level_over_all_looks(goal):
    """Seeded; the band is 3.5 standard errors about 0.9 of 2.5%."""
    spec = spec_of(CRASHED | {"goal": goal}, waves={"devices": 40_000})
    wave = [(2_000, [0.9, 0.1]), (2_000, [0.88, 0.12])][:: 1 if goal == "lower" else -1]
    people, rng = {"crashed": np.array([0.0, 1.0])}, np.random.default_rng(0)
    for shown in guardrail(compared(spec, repeated(spec, people, [wave] * 10, rng, 4_000))):
        assert shown.any(axis=0).mean() == pytest.approx(0.0225, abs=0.0082)


def test_a_guardrail_keeps_its_level_with_a_long_tail_in_a_small_arm():
    """Seeded; the limit is 3 standard errors above 2.5%."""
    spec = spec_of(CRASHED | {"bounds": [0, 30], "guardrail": 0.05}, epsilon=50)
    values = np.exp(stats.norm.ppf((np.arange(30) + 0.5) / 30))
    people = {"crashed": np.append(values, values + 0.05)}
    wave = [(n, np.repeat(own, 30) / 30) for n, own in zip((19_000, 1_000), np.eye(2), strict=True)]
    arms = repeated(spec, people, [wave], np.random.default_rng(0), 60_000)
    for shown in guardrail(compared(spec, arms)):
        assert 0.01 < shown.mean() < 0.027
