"""Whole experiments with no true gain, and how often any arm is told to ship."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from fedab_server.statistics import Arms, Judgement
from tests.statistics.support import (
    binary,
    compared,
    release_of,
    repeated,
    result_of,
    spec_of,
    warns,
)

GOAL = {"name": "x", "bounds": [0, 1], "missing": 0, "goal": "higher"}
CRASHED = {"name": "crashed", "bounds": [0, 1], "missing": 0, "goal": "lower", "guardrail": 0.03}


def ships(seed):
    """Whether a generated experiment ends in "ship". No arm's waves so far ever hold a gain."""
    rng = np.random.default_rng(seed)
    arms, count = rng.integers(2, 5), rng.integers(1, 5)
    metric = GOAL | {"missing": "skip" if rng.random() < 0.5 else 0}
    tables = {"assignment": "device", "waves": {"devices": int(500 * arms * count)}}
    spec = spec_of(metric, arms="abcd"[:arms], epsilon=rng.choice([2.0, 8.0]), **tables)
    baselines = np.linspace(*rng.uniform(0.2, 0.8, 2), count)
    dip = -0.1 * (rng.random() < 0.3) * (np.arange(count) == 0)  # novelty that wears off
    shares = [rng.choice([0.3, 1]), *[1] * count]  # a ramp after the first wave
    # The control loses its best, or the treatments their worst. Some come back a wave later.
    losing = (
        np.array([1, 0, 0, 0] if rng.random() < 0.5 else [0, 1, 1, 1])
        * rng.uniform(0.3, 0.6)
        / count**0.5
    )
    everywhere, returning = rng.choice([0, 0.5, 0.7, 0.8]), rng.choice([0, 0, 0, 0.7])
    waves, due, late = [], [], [np.zeros(0)] * arms
    for wave in range(rng.integers(1, count + 1) if rng.random() < 0.3 else count):
        split = np.array([1, *[shares[wave]] * (arms - 1)])
        due.append(rng.multinomial(500 * arms, split / split.sum()).tolist())
        waves.append([])
        for arm, size in enumerate(due[-1]):
            x = (rng.random(size) < baselines[wave] + dip[wave] * bool(arm)) * 1.0
            gone = (rng.random(size) < losing[arm]) & (x == (arm == 0))
            gone |= rng.random(size) < everywhere
            if spec.metrics[0].skips:
                waves[-1].append({"x": np.where(gone, np.nan, x)})
                continue
            waves[-1].append({"x": np.append(x[~gone], late[arm])})
            late[arm] = x[gone & (rng.random(size) < returning)]
    result = result_of(spec, release_of(spec, waves, due=due, seed=seed))
    # An analyst who stops at the first "ship" sees the findings of that look.
    return any(effect.finding == "better" for wave in result.waves for effect in wave.effects)


@pytest.mark.slow
def test_generated_experiments_with_no_gain_ship_at_most_at_the_level():
    """Seeded. A rate of 2.5% passes 5% of 400 once in 800 seeds."""
    assert sum(map(ships, range(400))) <= 20


@pytest.mark.slow
def test_without_the_bounds_the_same_experiments_ship_too_often(monkeypatch):
    monkeypatch.setattr(Arms, "bounded", lambda *_: None)
    assert sum(map(ships, range(60))) > 6


def test_arms_that_wait_on_a_guardrail_keep_their_part_of_the_risk():
    """Three gain and are at the guardrail, and one has no effect. Seeded; the error is 0.16%."""
    spec = spec_of(GOAL, CRASHED, arms="abcde", epsilon=100)
    people = {"x": np.array([0.0, 0, 1, 1]), "crashed": np.array([0.0, 1, 0, 1])}
    rates = [(0.3, 0.2), *[(0.4, 0.23)] * 3, (0.3, 0.1)]
    wave = [(5_000, np.outer([1 - x, x], [1 - c, c]).ravel()) for x, c in rates]
    stacked = repeated(spec, people, [wave], np.random.default_rng(0), 10_000)
    judged = Judgement(Arms(spec, spec.analysis, stacked, True)).findings
    assert 0.015 < np.any([found.shipped[-1] for found in judged.values()], axis=0).mean() < 0.029


def test_one_of_several_equal_arms_is_seldom_called_best_at_any_look():
    """Seeded. A rate of 2.5% passes 3.3% of 4,000 repeats once in 1,000 seeds."""
    spec = spec_of(GOAL, arms="abcd", waves={"devices": 24_000, "looks": 3})
    wave = [(2_000, [0.7, 0.3]), *[(2_000, [0.6, 0.4])] * 3]
    stacked = repeated(spec, {"x": np.arange(2.0)}, [wave] * 3, np.random.default_rng(0), 4_000)
    judgement = Judgement(Arms(spec, spec.analysis, stacked, True))
    claims = [judgement.beats(a, b) for a in "bcd" for b in "bcd" if a != b]
    assert 0.01 < np.any(claims, axis=0).mean() < 0.033


def test_rare_timeouts_in_a_small_arm_err_at_the_level_and_are_warned_of():
    """Seeded; 3% is three standard errors above 2.5%."""
    spec = spec_of({"name": "x", "bounds": [0, 10_000]}, epsilon=8)
    times = np.append(300 * np.exp(0.5 * stats.norm.ppf((np.arange(33) + 0.5) / 33)), 10_000)
    chances = np.append(np.full(33, 0.03), 0.01)
    for small in (250, 1_000):
        wave = [(19 * small, chances), (small, chances)]
        found = compared(
            spec, repeated(spec, {"x": times}, [wave], np.random.default_rng(0), 10_000)
        )
        _, lower, upper, _ = found.effect()
        assert max((lower > 0).mean(), (upper < 0).mean()) < 0.03
        assert found.approximate[found.difference < -np.sqrt(found.sampling_variance)].mean() > 0.9


def wave(control, treated, size=1_000):
    return [binary(control * size, size), binary(treated * size, size)]


def test_a_fixed_interval_decides_nothing_after_an_early_stop():
    spec = spec_of(GOAL, waves={"devices": 28_000, "looks": 14})
    stopped = release_of(spec, [wave(0.3, 0.36)] * 3, finished=True)
    result = result_of(spec, stopped, interval="asymptotic")
    assert result.effects[0].lower > 0 and result.decisions[0].obstacle == "fixed-interval"
    assert not result.safe_to_stop and warns(result, "ended away from its planned size")
    whole = release_of(spec, [wave(0.3, 0.36)] * 14, finished=True)
    assert result_of(spec, whole, interval="asymptotic").decisions[0].verdict == "ship"


def test_an_early_win_leads_with_its_near_end_and_says_that_it_overstates():
    spec = spec_of(GOAL, epsilon=100, waves={"devices": 8_000, "looks": 4})
    early, whole = (result_of(spec, release_of(spec, [wave(0.3, 0.42)] * n)) for n in (1, 4))
    least = re.match(r"It improves x by at least ([\d.]+) points", early.decisions[0].reason)[1]
    assert float(least) == pytest.approx(100 * early.effects[0].lower, abs=0.01)
    assert "too large" in early.decisions[0].reason and "too large" not in whole.decisions[0].reason


def test_a_slow_reversal_is_seen_in_the_latest_waves_together():
    spec = spec_of(GOAL, epsilon=100, waves={"devices": 20_000, "looks": 10})
    waves = [wave(0.3, 0.5), wave(0.3, 0.35), *[wave(0.3, 0.27)] * 8]
    (decision,) = result_of(spec, release_of(spec, waves)).decisions
    assert decision.obstacle == "reversed" and "to 10 by themselves" in decision.reason


def test_invented_devices_must_overturn_the_clearest_look():
    spec = spec_of(GOAL, epsilon=100, waves={"devices": 8_000, "looks": 4})

    def needed(waves):
        release = replace(release_of(spec, [wave(0.3, 0.38)] * waves), without_token=8_000)
        return int(
            re.search(r"about (\d+) invented", result_of(spec, release).decisions[0].reason)[1]
        )

    assert needed(1) < 25 and needed(4) > 200
