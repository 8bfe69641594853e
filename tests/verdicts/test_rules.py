"""What a verdict rests on, from waves' sums with seeded noise."""

import re
from dataclasses import replace

import numpy as np
import pytest

from benchmarks import guards
from benchmarks.coverage import cases, schedules
from benchmarks.coverage.measuring import Setting, failures, measure
from fedab_common import rollout
from fedab_server.statistics import arms as arms_module
from tests.statistics.support import analyse, binary, release_of, result_of, spec_of, warns

GOAL = {"name": "x", "bounds": [0, 1], "missing": 0, "goal": "higher"}
SEQUENTIAL = ("sequential", "pate")


def wave(control, treated, sizes=(2_000, 2_000)):
    return [binary(rate * n, n) for rate, n in zip((control, treated), sizes, strict=True)]


def watched(*metrics, **waves):
    waves = {"devices": 8_000} | waves
    return spec_of(*metrics or [GOAL], epsilon=100, assignment="device", waves=waves)


def decision(spec, waves, **options):
    (found,) = result_of(spec, release_of(spec, waves, **options)).decisions
    return found.verdict, found.wave


def test_only_harm_or_a_broken_experiment_takes_a_win_back():
    spec, win = watched(), wave(0.3, 0.36)
    assert decision(spec, [win]) == ("ship", 1)
    assert decision(spec, [win, wave(0.33, 0.32)]) == ("ship", 1)
    assert decision(spec, [win, wave(0.36, 0.3)]) == ("not-yet-known", 0)
    assert decision(spec, [win, wave(0.5, 0.3)]) == ("do-not-ship", 2)
    assert decision(spec, [win, win], enrolled=[4_000, 5_000]) == ("not-yet-known", 0)


def test_harm_stands_too():
    assert decision(watched(), [wave(0.36, 0.3), wave(0.3, 0.5)]) == ("do-not-ship", 1)


def test_a_fixed_interval_rests_on_the_last_look_alone():
    spec = watched()
    release = release_of(spec, [wave(0.3, 0.36), wave(0.36, 0.3)], finished=True)
    assert result_of(spec, release, interval="asymptotic").decisions[0].verdict == "not-yet-known"


@pytest.mark.parametrize(
    ("shares", "verdict"),
    [((0.1, 0.5), "ship"), ((0.1, 0.4), "not-yet-known"), ((0.4, 0.4), "not-yet-known")],
)
def test_a_ramp_gets_a_verdict_once_it_has_reached_the_weights_and_still_warns(shares, verdict):
    spec = watched()
    waves = [wave(0.3, 0.4, (round(4_000 * (1 - s)), round(4_000 * s))) for s in shares]
    result = result_of(spec, release_of(spec, waves))
    assert result.decisions[0].verdict == verdict and warns(result, "Sample-ratio mismatch")


def test_a_split_that_moved_inside_a_wave_qualifies_a_headline_that_is_no_verdict():
    spec = watched(GOAL | {"goal": None})
    release = release_of(spec, [wave(0.3, 0.4)])
    order = (1_500, 500), (500, 1_500)
    totals = (replace(t, by_arrival=o) for t, o in zip(release.waves[0].totals, order, strict=True))
    moved = replace(release, waves=(replace(release.waves[0], totals=tuple(totals)),))
    assert not result_of(spec, release).caveats
    assert "split moved" in result_of(spec, moved).caveats[0]


@pytest.mark.parametrize(
    ("last", "enrolled", "price"), [(True, 4_000, 1.01), (False, 4_000, 1.03), (True, 3_999, 1.03)]
)
def test_only_the_planned_end_takes_all_the_risk_that_is_left(last, enrolled, price):
    """A cancelled experiment, or one that was closed early, may have been ended by looking."""
    spec = watched(looks=2)
    release = release_of(spec, [wave(0.3, 0.3, (1_999, 1_999))] * 2, enrolled=[enrolled] * 2)
    waves = (release.waves[0], replace(release.waves[1], last=last))
    release = replace(release, waves=waves, finished=True)
    ours, fixed = (result_of(spec, release, interval=i).effects[0] for i in (None, "asymptotic"))
    assert (ours.upper - ours.lower) / (fixed.upper - fixed.lower) == pytest.approx(
        price, abs=0.006
    )


@pytest.mark.slow
@pytest.mark.parametrize("case", cases.NO_EFFECT, ids=lambda case: case.name)
def test_ramped_a_a_tests_keep_their_level(case):
    """`failures` has one false alarm in 100 seeds at most."""
    for timing in schedules.RAMPS[1], schedules.RAMPS[3]:
        rng = np.random.default_rng(0)
        found = measure(case, timing, [Setting(1, "trustee")], [SEQUENTIAL], 1_000, rng)
        assert "ship" in {key.what for key in found} and failures(found) == []


def test_the_same_test_fails_on_pooled_sums(monkeypatch):
    pool = arms_module.pool
    monkeypatch.setattr(arms_module, "pool", lambda waves, _, **more: pool(waves, waves.n, **more))
    arguments = [Setting(1, "trustee")], [SEQUENTIAL], 300, np.random.default_rng(0)
    found = measure(cases.NO_EFFECT[1], schedules.RAMPS[0], *arguments)
    assert "ship" in {key.what for key in failures(found)}


def test_finite_sample_intervals_cover_under_a_ramp():
    arguments = [Setting(4)], [("finite-sample", "pate")], 500, np.random.default_rng(0)
    assert failures(measure(cases.NO_EFFECT[1], schedules.RAMPS[2], *arguments)) == []


@pytest.mark.parametrize("case", [*cases.THRESHOLDS, cases.OWN_BUCKETS], ids=lambda case: case.name)
def test_thresholds_and_own_buckets_cover_at_planned_looks(case):
    arguments = [Setting(1, "trustee")], [SEQUENTIAL], 1_000, np.random.default_rng(0)
    assert failures(measure(case, schedules.PLANNED[0], *arguments)) == []


@pytest.mark.slow
def test_each_guard_stops_its_fault_and_hardly_an_honest_test():
    """Seeded. A rate of 0.6% passes 1.1% of 4,000 repeats once in 10,000 seeds."""
    rng, looks, sizes = np.random.default_rng(0), (0.1, 0.5, 1), (20_000, 20_000)
    spec = guards.spec_of(guards.LOAD, sum(sizes), looks)
    assert 0 < guards.honest_values(spec, 0.5, sizes, 4_000, rng) < 0.011
    assert 0 < guards.honest_segments((0.7, 0.25, 0.05), sizes, looks, 4_000, rng) < 0.011
    assert guards.honest_split(2_000, 0.05, 2, 2_000, rng) < 0.01
    assert guards.ramp_inside_a_wave(2_000_000, (0.1, 0.5), (0.03, 0.033), 200, rng) == 0


@pytest.mark.parametrize(
    ("keys", "verdict"),
    [
        ({}, "ship"),
        ({"goal": "higher"}, "not-yet-known"),
        ({"goal": "higher", "guardrail": 10}, "not-yet-known"),
    ],
)
def test_other_shares_with_a_value_withhold_a_verdict_that_rests_on_that_metric(keys, verdict):
    def buyers(rate):
        bought = binary(rate * 4_000, 4_000)["x"]
        return {"x": bought, "order": np.where(bought, np.arange(4_000) % 50, np.nan)}

    spec = spec_of(
        GOAL, {"name": "order", "bounds": [0, 50], "missing": "skip"} | keys, epsilon=100
    )
    result = analyse(spec, [buyers(0.3), buyers(0.4)])
    assert result.decisions[0].verdict == verdict and warns(result, "different people")
    assert result.effects[1].guardrail_state in (None, "unknown")
    assert analyse(spec, [buyers(0.4), buyers(0.3)]).decisions[0].verdict == "do-not-ship"


def test_a_fault_that_lost_people_and_was_mended_is_not_taken_for_a_ramp():
    lossy = [binary(6_000, 20_000), binary(6_000, 16_000)]
    assert decision(watched(), [lossy, wave(0.3, 0.3, (600, 600))]) == ("not-yet-known", 0)


def test_a_segment_has_one_size_whatever_the_metric_and_like_warnings_are_one():
    metrics = [GOAL | {"name": name, "column": "x"} for name in ("one", "two", "three")]
    spec = spec_of(*metrics, epsilon=0.2, segments=[{"name": "s", "values": ["a"]}])
    rows = binary(600, 2_000) | {"s": np.arange(2_000) % 2.0}
    result = analyse(spec, [rows, rows])
    assert len({(part.value, part.control_size, part.arm_size) for part in result.segments}) == 2
    (noisy,) = (warning for warning in result.warnings if "noise dominates" in warning)
    assert "for one, two and three in b" in noisy


def test_a_quantile_outside_its_own_buckets_is_covered_and_warned_of():
    spec = spec_of({"name": "x", "bounds": [0, 100], "quantile": 0.5, "buckets": [10, 20]})
    result = analyse(spec, [{"x": np.full(2_000, x)} for x in (40.0, 90.0)])
    assert result.effects[0].upper >= 50 and warns(result, "outside its buckets, 10 to 20")


@pytest.mark.parametrize(
    ("rates", "skipping"),
    [((0.10, 0.14), 0), ((0.14, 0.10), 0), ((0.3, 0.7), 0), ((0.3, 0.35), 45_000)],
)
def test_with_open_enrolment_a_verdict_says_how_many_invented_devices_overturn_it(rates, skipping):
    spec = spec_of(GOAL | {"missing": "skip" if skipping else 0}, epsilon=100)

    def decided(invented=0, without_token=0):
        """They all convert, in the arm that is behind."""
        extras = [round(invented) * (rate == min(rates)) for rate in rates]
        arms = [binary(5_000 * r + n, 5_000 + n) for r, n in zip(rates, extras, strict=True)]
        # Others skip, or the guard on the shares with a value would end the verdict sooner.
        skipped = (np.full(round(skipping * (1 + n / 5_000)), np.nan) for n in extras)
        arms = [{"x": np.append(arm["x"], rest)} for arm, rest in zip(arms, skipped, strict=True)]
        fitting = spec.model_copy(update={"weights": tuple(len(arm["x"]) for arm in arms)})
        release = replace(release_of(fitting, [arms], finished=True), without_token=without_token)
        return result_of(fitting, release).decisions[0]

    assert "invented" not in decided().reason + decided(without_token=50).reason
    found = decided(without_token=10_000)
    said = re.search(r"Enrolment was open.* about ([\d,]+) invented", found.reason)[1]
    after = [decided(share * int(said.replace(",", ""))).verdict for share in (0.8, 1.2)]
    assert after[0] == found.verdict != after[1]


@pytest.mark.slow
def test_ramping_the_traffic_while_the_baseline_drifts_keeps_the_level():
    """Seeded. Those who were turned away come again; 5.8% is three standard errors above 2.5%."""
    spec = spec_of(GOAL, epsilon=4, waves={"devices": 600})
    hashes, rng = [bytes([i % 256, i // 256]) for i in range(600)], np.random.default_rng(0)
    shipped = 0
    for salt in map(str, range(200)):
        waiting, waves = set(hashes), []
        for traffic, rate in ((0.2, 0.1), (0.5, 0.3), (1, 0.6)):
            admitted = {each for each in waiting if rollout.admits(salt, each, traffic)}
            waiting -= admitted
            sizes = np.bincount([rollout.arm(salt, each, [1, 1]) for each in admitted])
            waves.append([binary(rng.binomial(n, rate), n) for n in sizes])
        shipped += decision(spec, waves, seed=int(salt))[0] == "ship"
    assert 0 < shipped <= 0.058 * 200
