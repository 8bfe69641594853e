import itertools
import json
from dataclasses import replace

import numpy as np
import pytest

from fedab_common.encoding import blocks
from fedab_common.errors import Aborted, Cause, InvalidInput, OutOfStep
from fedab_common.privacy import calibrate, mechanism
from fedab_common.release import WaveRelease
from fedab_common.result import Result
from fedab_common.wire import convert
from fedab_common.wire.v1 import estimator_pb2
from fedab_server.estimator import respond
from fedab_server.statistics.channels import Channels, noise_of, pool, stack, tail
from fedab_server.statistics.moments import moments_of
from tests.statistics.support import (
    CUPED,
    MEAN,
    RATIO,
    analyse,
    binary,
    on_the_wire,
    paired,
    release_of,
    result_of,
    spec_of,
    warns,
)

SPEC = spec_of(MEAN | {"missing": 0}, waves={"devices": 20_000})
WAVE = [binary(300, 1_000), binary(340, 1_000)]
TRUSTEE = {"masks": "trustee"}


def complete(metric):
    second = {key: metric[key] | {"missing": 0} for key in metric.keys() - MEAN.keys()}
    return metric | second | {"missing": 0}


def with_totals(release, index, arm, **changes):
    waves, totals = list(release.waves), list(release.waves[index].totals)
    totals[arm] = replace(totals[arm], **changes)
    waves[index] = replace(waves[index], totals=tuple(totals))
    return replace(release, waves=tuple(waves))


def spoiled(release, index):
    """One device's counts are random, which makes the sums so."""
    noise = release.waves[index].plan.arms[1].noise
    sums = np.random.default_rng(0).integers(noise.modulus, size=len(noise.channels))
    return with_totals(release, index, 1, sums=tuple(sums.tolist()))


@pytest.mark.parametrize("metric", [MEAN | {"bounds": [0, 16]}, RATIO, CUPED])
@pytest.mark.parametrize("interval", ["asymptotic", "finite-sample"])
def test_without_noise_waves_with_one_split_add_up_to_one_wave_of_them_all(metric, interval):
    rng, kind = np.random.default_rng(0), RATIO if metric is RATIO else CUPED
    sizes = ((300, 600, 0.1), (1_500, 3_000, 0.6), (700, 1_400, 0.3))
    waves = [[paired(kind, n, rate, rng) for n in pair] for *pair, rate in sizes]
    spec = spec_of(complete(metric), epsilon=10_000, waves={"devices": 7_500})
    (ours,) = result_of(spec, release_of(spec, waves), interval=interval).effects
    whole = [{c: np.concatenate([wave[arm][c] for wave in waves]) for c in "xy"} for arm in (0, 1)]
    (one,) = analyse(spec, whole, interval=interval).effects
    near = 0.01 * (one.upper - one.lower)
    assert (ours.lower, ours.upper) == pytest.approx((one.lower, one.upper), abs=near)


def test_each_wave_adds_its_noise_and_the_variance_is_clipped_once():
    release = release_of(SPEC, [[{"x": np.full(1_000, 0.5)}] * 2] * 9)
    errors = [wave.effects[0].privacy_error for wave in result_of(SPEC, release).waves]
    assert errors[8] == pytest.approx(errors[0] / 3)
    waves = [Channels(100, np.array([[0, -1 + xx]]), np.zeros(2)) for xx in (0.2, -0.2)]
    assert moments_of(blocks(SPEC)[0], pool(stack(waves), stack(waves).n)).covariance("xx")[
        -1
    ] == pytest.approx(0)


@pytest.mark.parametrize(
    "tables",
    [{"privacy": {"mechanism": name}} for name in ("pbm", "skellam", "discrete-gaussian")]
    + [{"aggregation": {"masks": masks}} for masks in ("both", "trustee")],
)
def test_the_tail_that_adds_over_waves_is_the_mechanisms_own(tables):
    spec = spec_of(**tables)
    noise = calibrate(spec, devices=200, min_honest=150)
    expected = [mechanism(spec).tail(channel, 180, 1e-7) for channel in noise.channels]
    assert tail(*noise_of(spec, noise, 180)[:2], 1e-7) == pytest.approx(expected, rel=1e-9)


def test_the_interval_narrows_to_near_the_fixed_one_and_no_earlier_look_changes():
    release = release_of(SPEC, [WAVE] * 10)
    result = result_of(SPEC, release)
    widths = [wave.effects[0].upper - wave.effects[0].lower for wave in result.waves]
    assert widths == sorted(widths, reverse=True)
    (fixed,) = result_of(SPEC, release, interval="asymptotic").effects
    assert 1.05 < widths[-1] / (fixed.upper - fixed.lower) < 1.2
    assert result.waves[-1].effects == result.effects
    earlier = result_of(SPEC, replace(release, waves=release.waves[:4], finished=True))
    assert earlier.waves == result.waves[:4]
    assert warns(earlier, "much wider than fixed") and result.warnings == ()


@pytest.mark.parametrize("metric", [MEAN | {"bounds": [0, 16]}, RATIO, CUPED])
@pytest.mark.parametrize("alternative", ["two-sided", "greater"])
def test_a_sequential_interval_and_lift_touch_zero_at_the_level_of_the_p_value(metric, alternative):
    rng, kind = np.random.default_rng(0), RATIO if metric is RATIO else CUPED
    spec = spec_of(complete(metric), epsilon=5, waves={"devices": 20_000})
    release = release_of(spec, [[paired(kind, 2_000, p, rng) for p in (0.3, 0.315)] for _ in "123"])
    p = result_of(spec, release, alternative=alternative).effects[0].p_value
    fixed = result_of(spec, release, alternative=alternative, interval="asymptotic")
    assert fixed.effects[0].p_value < p / 3 and 1e-11 < p < 0.5
    (effect,) = result_of(spec, release, alternative=alternative, confidence=1 - p).effects
    assert (effect.lower, effect.lift.lower) == pytest.approx((0, 0), abs=1e-6)


def test_sequential_without_waves_is_the_one_look():
    looks = (analyse(spec_of(), WAVE, interval=kind) for kind in ("sequential", "asymptotic"))
    assert len({look.effects for look in looks}) == 1


@pytest.mark.parametrize("interval", ["sequential", "asymptotic", "finite-sample"])
@pytest.mark.parametrize("finished", [False, True])
def test_only_a_fixed_interval_on_an_open_experiment_is_unsafe(interval, finished):
    planned = [SPEC.waves.devices // 2] * 2
    release = release_of(SPEC, [WAVE], finished=finished, enrolled=planned)
    result = result_of(SPEC, release, interval=interval)
    assert result.safe_to_stop == (finished or interval == "sequential")
    assert warns(result, "still open") != result.safe_to_stop


def test_a_spoiled_or_aborted_wave_costs_that_wave_alone():
    release = spoiled(release_of(SPEC, [WAVE] * 10), 3)
    aborted = WaveRelease(11, None, release.waves[0].totals, "Too many dropped out.")
    result = result_of(SPEC, replace(release, waves=(*release.waves, aborted)))
    rest = result_of(SPEC, replace(release, waves=release.waves[:3] + release.waves[4:]))
    assert result.effects == rest.effects
    assert [(w.number, w.state, w.reported) for w in result.waves if not w.effects] == [
        (4, "set-aside", 0),
        (11, "aborted", 0),
    ]
    assert warns(result, "Wave 4 was set aside, so 2,000") and warns(result, "faulty device")
    assert [(arm.reported, arm.missed) for arm in result.arms] == [(9_000, 1_000)] * 2


@pytest.mark.parametrize("above_all_trials", [False, True])
def test_with_no_usable_wave_the_error_names_the_faulty_device(above_all_trials):
    release = spoiled(release_of(SPEC, [WAVE]), 0)
    if above_all_trials:
        channels = release.waves[0].plan.arms[1].noise.channels
        release = with_totals(release, 0, 1, sums=tuple(1_000 * c.m + 1 for c in channels))
    with pytest.raises(OutOfStep, match="faulty device"):
        result_of(SPEC, release)
    with pytest.raises(Aborted, match="faulty device") as caught:
        result_of(SPEC, replace(release, finished=True))
    assert caught.value.code == Cause.IMPOSSIBLE_SUMS


def test_devices_that_wait_for_their_first_wave_are_not_attrition():
    result = result_of(SPEC, release_of(SPEC, [WAVE] * 2, enrolled=[2_300, 2_100]))
    assert result.warnings == () and [arm.missed for arm in result.arms] == [0, 0]
    ended = result_of(SPEC, release_of(SPEC, [WAVE] * 2, enrolled=[2_300, 2_100], finished=True))
    assert warns(ended, "Attrition differs") and warns(ended, "400 of the 4,400 devices")


def test_a_device_that_misses_several_waves_is_missed_once():
    release = release_of(SPEC, [WAVE] * 3, enrolled=[5_000, 5_000])
    for index in range(3):
        release = with_totals(release, index, 1, enrolled=1_200)
    result = result_of(SPEC, release)
    assert [arm.missed for arm in result.arms] == [0, 200]
    assert warns(result, "6.2% of b did not report") and warns(result, "invited so far")


def test_with_a_trustee_a_wave_may_lack_an_arm_or_have_one_device_in_it():
    spec = spec_of(MEAN | {"missing": 0}, waves={"devices": 2_000}, aggregation=TRUSTEE)
    release = release_of(spec, [[None, binary(1, 1)], [binary(0, 1), binary(1, 5)], WAVE])
    result = result_of(spec, with_totals(release, 2, 0, invalid=7))
    assert [(w.state, len(w.effects)) for w in result.waves] == [("released", n) for n in (0, 0, 1)]
    assert result.effects[0].lower < 0.04 < result.effects[0].upper
    assert [(a.reported, a.invalid, a.colluders) for a in result.arms] == [
        (1001, 7, 0),
        (1006, 0, 0),
    ]
    assert (result.privacy.masks, result.privacy.mechanism) == ("trustee", "discrete-gaussian")
    early = result_of(spec, replace(release, waves=release.waves[:2]))
    assert early.effects == () and warns(early, "Only one device is counted in a")


@pytest.mark.parametrize(
    "change", [{"enrolled": (1_999, 2_000)}, {"enrolled": (2_000,)}, {"ended_at": np.nan}]
)
def test_a_release_that_contradicts_itself_is_refused(change):
    release = release_of(SPEC, [WAVE] * 2)
    for wrong in (replace(release, **change), replace(release, waves=release.waves[:1] * 2)):
        with pytest.raises(InvalidInput, match="Cannot estimate"):
            result_of(SPEC, wrong)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(4))
def test_every_kind_of_result_is_ordered_and_crosses_the_wire_whatever_the_data(seed):
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    def column(n, low, high):
        return pick(np.full(n, low), np.full(n, high), rng.uniform(low, high, n)) * 1.0

    def arm(n, bounds, second):
        x = np.where(rng.random(n) < pick(0, 0.5, 1), np.nan, column(n, *bounds))
        return {"x": x, "y": column(n, *second), "c": rng.integers(0, 2, n) * 1.0} if n else None

    for _ in range(8):
        bounds = pick([0, 1], [-5, 5], [-3, -1], [0, 1e50], [0, 1e-50], [1e9, 1e9 + 1])
        second = {"column": "y", "bounds": pick([0, 1], [0, 1e50], [0, 1e-50]), "missing": 0}
        kinds = [{"covariate": second}, {"denominator": second}, {"missing": "skip"}]
        kinds += [{"quantile": pick(1e-6, 0.5, 0.99)} | rule for rule in ({}, kinds[2])]
        base = {"name": "x", "bounds": bounds, "missing": bounds[0], "goal": "lower"}
        spec = spec_of(
            base | pick(*kinds) | pick({}, {"guardrail": 0.1}),
            base | {"name": "split", "column": "x"},
            epsilon=pick(0.01, 1, 10_000),
            aggregation=TRUSTEE,
            waves={"devices": pick(1, 1_000, 100_000_000)},
            segments=[{"name": "c", "values": ["0", "1"]}],
            analysis={
                "interval": pick("sequential", "sequential", "finite-sample"),
                "estimand": pick("pate", "sate"),
                "alternative": pick("two-sided", "greater", "less"),
                "confidence": pick(0.5, 0.95, 1 - 1e-12),
            },
        )
        sizes = [pick((0, 1), (1, 0), (2, 2), (500, 30), (500, 500)) for _ in range(3)]
        waves = [[arm(n, bounds, second["bounds"]) for n in pair] for pair in sizes]
        release = release_of(spec, waves, finished=pick(False, True))
        release = replace(release, enrolled=(release.enrolled[0], 2 * release.enrolled[1]))
        wire = on_the_wire(release)
        answer = respond(estimator_pb2.EstimateRequest(spec=spec.to_json(), release=wire))
        result = Result.model_validate(convert.to_dict(answer))
        assert result == result_of(spec, release)
        json.dumps(result.model_dump(), allow_nan=False)
        for effect in itertools.chain(*(wave.effects for wave in result.waves)):
            assert effect.lower <= effect.estimate <= effect.upper
            assert 0 <= effect.p_value <= effect.p_value_holm <= 1
