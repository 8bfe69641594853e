"""No verdict rests on who stayed."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest

import fedab
from benchmarks import missing
from fedab_common.release import ArmTotals, WaveRelease
from fedab_server.statistics import Arms, Channels, Judgement, stack
from fedab_server.statistics.history import History
from tests.statistics.support import analyse, binary, release_of, repeated, result_of, spec_of

GOAL = {"name": "x", "bounds": [0, 1], "missing": 0, "goal": "higher"}
ROUTES = [(name, False) for name in missing.KINDS]
ROUTES += [(name, True) for name in ("rate", "mean", "threshold", "quantile")]


@pytest.mark.parametrize(("name", "skip"), ROUTES)
def test_losing_the_worst_passes_nothing_falsely_unless_it_is_assumed_away(name, skip):
    """Seeded. A rate of 2.5% passes 4.5% of 1,000 repeats once in 7,000 seeds."""
    rng, kind = np.random.default_rng(0), missing.KINDS[name]

    def share(loss, **options):
        return missing.false_passes(kind, loss, skip=skip, repeats=1_000, rng=rng, **options)

    assert share(missing.Loss(1, True, 0.05), guardrail=False, looks=missing.THREE) < 0.045
    assert share(missing.Loss(0, False, 0.05), guardrail=True, looks=1) < 0.045
    if not skip:  # with skipped values, the guard on their share would stop it
        assert share(missing.Loss(1, True, 0.2), guardrail=False, looks=1, at_random=True) > 0.5


def test_a_guardrail_is_not_diluted_by_those_who_are_missing_from_both_arms():
    """With half missing, either bound shows half of the harm."""
    spec, due = spec_of(GOAL | {"guardrail": 0.04}, epsilon=100), [80_000] * 2
    harmed, safe = ([binary(20_000, 40_000), binary(x, 40_000)] for x in (17_800, 19_600))
    assert analyse(spec, safe, due).effects[0].finding == "held"
    assert analyse(spec, harmed, due).effects[0].missing_bounds.upper < -0.04


@pytest.mark.parametrize("interval", ["asymptotic", "finite-sample"])
def test_a_real_gain_ships_although_the_arms_lose_other_shares(interval):
    arms = [binary(6_000, 19_800), binary(9_000, 19_000)]
    result = analyse(spec_of(GOAL), arms, [20_000] * 2, interval=interval)
    assert result.decisions[0].verdict == "ship"
    # All 1,000 against 200 at 0, and at 1, among the 19,000 who stay in either arm.
    bounds = result.effects[0].missing_bounds
    assert 3_000 / 19_000 - 0.03 < bounds.lower < 3_000 / 19_000
    assert 3_800 / 19_000 < bounds.upper < 3_800 / 19_000 + 0.03


def test_harm_among_the_counted_still_counts():
    arms = [binary(6_000, 20_000), binary(4_000, 16_000)]
    assert analyse(spec_of(GOAL), arms, [20_000] * 2).decisions[0].verdict == "do-not-ship"


def test_a_finite_sample_ratio_has_no_bound_and_ships_only_by_assumption():
    ratio = GOAL | {"denominator": {"column": "y", "bounds": [1, 2], "missing": 1}}
    arms = [binary(ones, 20_000) | {"y": np.ones(20_000)} for ones in (4_000, 12_000)]

    def verdict(due, **more):
        result = analyse(spec_of(ratio), arms, [due] * 2, interval="finite-sample", **more)
        return result.decisions[0].verdict

    assert verdict(20_001) == "not-yet-known"
    assert verdict(20_000) == verdict(20_001, missing_at_random=True) == "ship"


def test_with_a_trustee_devices_without_a_report_need_no_bounds():
    spec = spec_of(GOAL, aggregation={"masks": "trustee"})
    result = analyse(spec, [binary(2_000, 20_000), binary(2_300, 20_000)], [40_000] * 2)
    assert result.decisions[0].verdict == "ship" and result.effects[0].missing_bounds is None


def lost(number, invited, counted, retired):
    totals = (
        ArmTotals(name, n, n, n, c, 0, (), retired=r)
        for name, n, c, r in zip("ab", invited, counted, retired, strict=True)
    )
    return WaveRelease(number, None, tuple(totals), "It aborted.")


@pytest.mark.parametrize(
    ("first", "due"),
    [
        (lost(1, (500, 500), (400, 300), (0, 0)), (1_000, 1_000)),  # all are invited again
        (lost(1, (500, 500), (500, 500), (500, 500)), (1_000, 1_000)),  # all of it is gone
        (lost(1, (500, 500), (500, 300), (500, 300)), (1_100, 900)),  # 200 late ones, in neither
    ],
)
def test_a_lost_wave_takes_nobody_selectively(first, due):
    spec = spec_of(GOAL, waves={"devices": 2_000})
    release = release_of(spec, [[binary(300, 1_000)] * 2])
    waves = (first, replace(release.waves[0], number=2))
    assert np.ravel(History(spec, replace(release, waves=waves)).due()) == pytest.approx(due)


def test_a_device_that_returns_for_a_later_wave_is_not_missing():
    spec = spec_of(GOAL, epsilon=100, waves={"devices": 8_000, "looks": 2})
    waves = [[binary(n * rate, n) for rate in (0.05, 0.064)] for n in (1_600, 2_400)]
    back, gone = ([[2_000] * 2, [n] * 2] for n in (2_000, 2_400))
    results = (result_of(spec, release_of(spec, waves, due=due)) for due in (back, gone))
    assert [result.decisions[0].verdict for result in results] == ["ship", "not-yet-known"]


def test_the_assumption_is_not_served_to_devices():
    plain, assuming = (spec_of(GOAL, **x) for x in ({}, {"analysis": {"missing_at_random": True}}))
    assert json.loads(assuming.to_json())["analysis"] == {"missing_at_random": True}
    assert assuming.for_devices().to_json() == plain.to_json() == plain.for_devices().to_json()


PLANS = {
    "a rate": (GOAL, {"mean": 0.1, "effect": 0.03}, "bernoulli(0.1);bernoulli(0.13)", {}),
    "a guardrail": (
        GOAL | {"goal": "lower", "guardrail": 0.02},
        {"mean": 0.05},
        "bernoulli(0.05)",
        {},
    ),
    "skipped": (
        GOAL | {"missing": "skip"},
        {"mean": 0.1, "effect": 0.06},
        "bernoulli(0.1);bernoulli(0.16)",
        {"skipped": 0.02, "dropout": 0},
    ),
}


@pytest.mark.parametrize("name", PLANS)
@pytest.mark.slow
def test_simulate_ships_as_often_as_plan_says_when_people_are_missing(name):
    """Seeded; the standard error is 0.6 points."""
    metric, assumed, outcome, options = PLANS[name]
    spec = spec_of(metric, waves={"devices": 1_000, "looks": [0.2, 0.5, 1]})
    options = {"dropout": 0.1} | options
    need = fedab.plan(spec, **assumed, **options).verdict
    assert need.devices > need.devices_at_random
    found = fedab.simulate(
        spec, outcomes=[f"x={outcome}"], devices=need.arms, repeats=4_000, **options
    )
    assert found.verdicts[0].ship == pytest.approx(0.8, abs=0.03)


def test_simulate_gives_each_arm_its_own_dropout_and_return():
    spec = spec_of(GOAL, waves={"devices": 2_000, "looks": 2})

    def counted(**options):
        return [arm.reported for arm in fedab.simulate(spec, repeats=2, **options).arms]

    assert counted(dropout="0.1;0.2") == [900, 800]
    assert counted(dropout="0.1;20%", returning="0;1") == [900, 880]
    with pytest.raises(fedab.InvalidInput, match="3 values, and the spec 2 arms"):
        counted(dropout="0.1;0.1;0.1")


def test_two_treatments_that_lose_different_people_are_not_ranked():
    arms = [binary(6_000, 20_000), binary(8_000, 19_400), binary(7_400, 19_400)]
    result = analyse(spec_of(GOAL, arms="abc"), arms, [20_000] * 3)
    assert [d.verdict for d in result.decisions] == ["ship"] * 2 and result.best_arm is None
    arms[1] = binary(10_000, 19_400)
    assert analyse(spec_of(GOAL, arms="abc"), arms, [20_000] * 3).best_arm == "b"


def test_a_lost_wave_that_left_one_arm_more_latecomers_gives_no_verdict():
    spec = spec_of(GOAL, waves={"devices": 80_000})
    waves = [[binary(6_000, 20_000), binary(6_400, 20_000)]]
    release = release_of(spec, waves, enrolled=[40_000] * 2, due=[[20_000, 22_000]])
    first = lost(1, (20_000, 20_000), (20_000, 18_000), (20_000, 18_000))
    release = replace(release, waves=(first, replace(release.waves[0], number=2)))
    assert "Wave 1 was lost" in result_of(spec, release).decisions[0].reason


def test_a_ratio_of_either_sign_has_no_bound():
    ratio = GOAL | {"bounds": [-1, 1], "denominator": {"column": "y", "bounds": [1, 2]}}
    arms = [binary(ones, 2_000) | {"y": np.ones(2_000)} for ones in (400, 1_200)]
    (decision,) = analyse(spec_of(ratio), arms, [2_001] * 2).decisions
    assert decision.verdict == "not-yet-known" and "nothing limits" in decision.reason


def test_a_wide_guardrail_allows_for_the_error_in_the_share_that_is_present():
    """The control alone keeps 5% who are at the bound. Seeded; 3% is two errors above 2.5%."""
    metric = {"name": "x", "bounds": [0, 100], "missing": "skip", "goal": "higher", "guardrail": 15}
    spec, people = spec_of(metric, epsilon=8), {"x": np.array([np.nan, 0, 17, 23, 2, 8])}
    wave = [(50_000, [0.45, 0.05, 0.25, 0.25, 0, 0]), (50_000, [0.5, 0, 0, 0, 0.25, 0.25])]
    stacked = repeated(spec, people, [wave], np.random.default_rng(0), 4_000)
    assert Judgement(Arms(spec, spec.analysis, stacked, True)).findings["b"].shipped.mean() < 0.03


def test_a_chance_split_gives_a_returning_device_the_weight_of_its_gap():
    spec, due = spec_of(GOAL, epsilon=10_000), np.array([[25_150, 24_850], [24_850, 25_150]])
    sizes = due + np.array([[-5_000], [5_000]])
    stacked = [stack([Channels(n, np.zeros((1, 2)), np.zeros(2)) for n in arm]) for arm in sizes.T]
    arms = Arms(spec, spec.analysis, stacked, True, list(due.T[..., None] * 1.0))
    assert [share[-1, 0] for share in arms.among_due("b", spec.analysis)[1]] == pytest.approx(
        [1, 1]
    )


def test_an_early_wins_least_gain_allows_for_the_missing():
    spec = spec_of(GOAL, epsilon=100, waves={"devices": 160_000, "looks": 4})
    waves = [[binary(10_000, 20_000), binary(10_600, 18_000)]]
    result = result_of(spec, release_of(spec, waves, due=[[20_000] * 2]))
    least = re.search(r"by at least ([\d.]+) points", result.decisions[0].reason)[1]
    assert float(least) == pytest.approx(100 * result.effects[0].missing_bounds.lower, abs=0.01)
