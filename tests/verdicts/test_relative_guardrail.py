"""A guardrail as a share of the control's level."""

import numpy as np
import pytest
from scipy.stats import binom

import fedab
from fedab_common.errors import InvalidInput
from fedab_server.statistics import Arms, Judgement
from tests.statistics.support import analyse, binary, repeated, spec_of

RATE = {"name": "x", "bounds": [0, 1], "missing": 0, "goal": "higher"}
TIME = {"name": "x", "bounds": [0, 30], "missing": 0, "goal": "lower"}
VALUES = np.arange(1.0, 21)
SECOND = {"column": "y", "bounds": [1, 20], "missing": 1}
KINDS = {
    "mean": {},
    "ratio": {"denominator": SECOND},
    "cuped": {"covariate": SECOND},
    "quantile": {"quantile": 0.52, "buckets": list(np.arange(5, 17, 0.05).round(2))},
}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"relative_guardrail": 2}, "for 2%, write 0.02"),
        ({"relative_guardrail": 0.1, "guardrail": 0.1}, "not both"),
        ({"relative_guardrail": 0.1, "goal": None}, "needs goal"),
        ({"relative_guardrail": 0.1, "bounds": [-1, 1]}, "do not go below 0"),
    ],
)
def test_one_without_a_meaning_is_refused(keys, words):
    with pytest.raises(InvalidInput, match=words):
        spec_of(RATE | keys)


def test_devices_get_the_spec_that_they_would_without_it():
    served = spec_of(RATE | {"relative_guardrail": 0.02}).for_devices()
    assert served.to_json() == spec_of(RATE).to_json()


@pytest.mark.parametrize("interval", ["asymptotic", "finite-sample"])
def test_the_same_fall_is_tolerated_from_a_high_level_and_not_from_a_low_one(interval):
    spec = spec_of(RATE | {"relative_guardrail": 0.2})
    high, low = (
        analyse(spec, [binary(x, 40_000), binary(x - 2_000, 40_000)], interval=interval)
        for x in (30_000, 4_000)
    )
    assert (high.effects[0].guardrail_state, high.decisions[0].verdict) == ("held", "ship")
    assert (low.effects[0].finding, low.decisions[0].verdict) == ("broken", "do-not-ship")
    assert "A fall of more than 20% of the control’s level" in str(fedab.Result(**dict(high)))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("goal", "factor"), [("lower", 1.5), ("higher", 0.5)])
def test_at_the_tolerated_harm_neither_state_is_found_too_often(kind, goal, factor):
    """Seeded. A rate of 2% to 2.5% leaves these limits in 4,000 repeats once in 5,000 seeds."""
    spec = spec_of(TIME | KINDS[kind] | {"goal": goal, "relative_guardrail": 0.5}, epsilon=50)
    second = VALUES[np.r_[10:20, 0:10]] if kind == "ratio" else np.minimum(VALUES + VALUES % 3, 20)
    people = {"x": np.r_[VALUES, VALUES * factor], "y": np.tile(second, 2)}
    control, treated = np.repeat(np.eye(2), 20, axis=1) / 20
    repeats = 500 if kind == "quantile" else 4_000
    waves = [[(2_000, control), (2_000, treated)]]
    arms = repeated(spec, people, waves, np.random.default_rng(0), repeats)
    found = Judgement(Arms(spec, spec.analysis, arms, final=False)).findings["b"]
    for rate in (found.shipped.mean(), found.harmful.mean()):
        assert (0 if kind == "quantile" else 0.012) <= rate < 0.035


def test_it_must_hold_whoever_is_missing():
    spec, arms = spec_of(RATE | {"relative_guardrail": 0.05}), [binary(18_000, 36_000)] * 2
    assert analyse(spec, arms, [36_100] * 2).effects[0].finding == "held"
    thinned = [arms[0], binary(16_200, 32_400)]
    assert analyse(spec, thinned, [36_100] * 2).effects[0].finding == "missing"


def test_chance_in_how_many_are_missing_does_not_pass_a_ratio():
    """Seeded. The treatment adds a fifth of people, all at the bounds that flatter it most."""
    ratio = {"bounds": [0, 10], "denominator": {"column": "y", "bounds": [1, 5], "missing": 1}}
    spec = spec_of(RATE | ratio | {"relative_guardrail": 0.5}, epsilon=50)
    people = {"x": np.array([0.0, 1, 10]), "y": np.array([5.0, 5, 1])}
    rng, due, passed = np.random.default_rng(0), [np.array([[20_000.0]])] * 2, []
    for counted in binom.ppf((np.arange(20) + 0.5) / 20, 20_000, 0.8).astype(int):
        waves = [[(counted, [0.6, 0.4, 0]), (20_000, [0.64, 0.16, 0.2])]]
        arms = Arms(spec, spec.analysis, repeated(spec, people, waves, rng, 200), False, due)
        passed.append(Judgement(arms).findings["b"].shipped.mean())
    assert np.mean(passed) < 0.025


@pytest.mark.parametrize("goal", ["higher", "lower"])
def test_plan_gives_the_power_that_simulate_finds(goal):
    """Seeded. The standard error of 2,000 repeats is 0.009."""
    spec = spec_of(RATE | {"goal": goal, "relative_guardrail": 0.3}, epsilon=5)
    sizing = fedab.plan(spec, mean=0.1)
    planned = sizing.effects[0].guardrail
    assert (planned.relative, planned.tolerated) == (0.3, pytest.approx(0.03))
    sizes = [arm.devices for arm in sizing.arms]
    found = fedab.simulate(
        spec, devices=sizes, outcomes=["x=bernoulli(0.1)"], repeats=2_000, seed=0
    )
    assert found.effects[0].guardrail.held == pytest.approx(0.8, abs=0.035)
    assert planned.power == pytest.approx(0.8, abs=0.035)
    assert all("30% of the control’s level" in str(each) for each in (sizing, found))
