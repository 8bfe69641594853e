"""Reports that fill several buckets or segments: what they do in full, and cannot when compact.

Each lie goes through the real proof, and what passes is added to honest totals. All is seeded.
"""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import binom

from fedab.simulation import noise
from fedab_common import privacy
from fedab_common.encoding import blocks, expand
from fedab_common.plan.rules import make_plan
from fedab_common.prio import sum_vec
from fedab_common.trustee import compact
from fedab_server.statistics import overcounts
from fedab_server.statistics.channels import Channels, decode, stack
from tests.statistics.support import collect, one_wave, result_of, sample_of, spec_of, warns
from tests.trustee.test_compact import passing

LATENCY = {"name": "x", "bounds": [0, 10_000], "missing": 0}
MEAN = {"name": "x", "bounds": [0, 1], "missing": 0}
TEN = [{"name": "s", "values": list("abcdefghi")}]
WARNING = "count more devices than there are"


def spec_for(reports, *metrics, **keys):
    return spec_of(*metrics, aggregation={"masks": "trustee", "reports": reports}, **keys)


def circuit_of(spec):
    m = 2 ** privacy.report_bits(spec) - 1
    return compact.circuit(spec, m) if spec.is_compact else sum_vec(blocks(spec)[-1].place.stop, m)


def with_liars(spec, rows, vector, liars):
    """Both arms hold `rows`, and liars join the second. None if their report is dropped."""
    [counts] = passing(circuit_of(spec), [vector])
    if counts is None:
        return None
    _, (control, treated) = collect(spec, [rows, rows])
    n = treated.reported + liars
    sums = tuple(total + liars * count for total, count in zip(treated.sums, counts, strict=True))
    treated = replace(treated, enrolled=n, advertised=n, shared=n, reported=n, revealed=n)
    modulus = privacy.report_noise(spec).modulus
    treated = replace(treated, sums=tuple(total % modulus for total in sums))
    plan = make_plan(spec, [control.reported, n])
    return result_of(spec, one_wave(plan, [control, treated]))


def filling(spec, buckets):
    """The vector that claims each of these buckets."""
    size, bits = len(blocks(spec)[0].terms), privacy.report_bits(spec)
    claimed = [int(bucket in buckets) for bucket in range(size)]
    return claimed[:-1] if spec.is_compact else np.repeat(claimed, bits).tolist()


def latencies(size):
    return {"x": np.random.default_rng(1).lognormal(np.log(200), 0.8, size)}


def test_one_liar_moves_a_median_as_far_as_dozens_unless_reports_are_compact():
    def moved(reports, buckets):
        spec = spec_for(reports, LATENCY | {"quantile": 0.5}, epsilon=10_000)
        result = with_liars(spec, latencies(2_000), filling(spec, buckets), 1)
        return result and result.effects[0].estimate

    honest = moved("full", [115])
    assert moved("full", range(58, 116)) > 40 * honest > 0
    assert moved("compact", range(58, 116)) is None
    assert moved("compact", [115]) == honest


def test_ten_liars_fake_an_effect_on_a_p95_unless_reports_are_compact():
    def result(reports, buckets, liars=10):
        spec = spec_for(reports, LATENCY | {"quantile": 0.95})
        return with_liars(spec, latencies(10_000), filling(spec, buckets), liars)

    faked = result("full", range(80, 116))
    assert faked.effects[0].lower > 0
    assert not warns(faked, WARNING)  # their 350 extra counts hide in the noise
    assert warns(result("full", range(80, 116), liars=20), WARNING)
    assert result("compact", range(80, 116)) is None
    worst = result("compact", [115])
    assert worst.effects[0].lower < 0 < worst.effects[0].upper


def test_sixty_liars_make_ten_segments_significant_unless_reports_are_compact():
    rows = {"x": (np.arange(3_000) < 150) * 1.0, "s": np.arange(3_000) % 10 * 1.0}
    full, small = (spec_for(each, MEAN, segments=TEN, epsilon=5) for each in ("full", "compact"))
    m = circuit_of(full).maxima[0]

    def significant(result):
        return [each.lower > 0 for each in result.segments]

    faked = with_liars(full, rows, circuit_of(full).encode([m, m, *[m, 0, 0] * 10]), 60)
    assert significant(faked) == [True] * 10
    assert warns(faked, WARNING)

    in_one = circuit_of(small).encode([m, m, 0])
    in_all = in_one[:-27] + [1] * 9 + [m] * 18
    assert with_liars(small, rows, in_all, 60) is None
    assert with_liars(small, rows, in_one[:-18] + [m] * 18, 60) is None
    assert significant(with_liars(small, rows, in_one, 60)) == [True] + [False] * 9


def test_only_full_reports_are_warned_of_and_an_arm_may_be_empty():
    def warned(masks, reports="full"):
        spec = spec_of(MEAN, segments=TEN, aggregation={"masks": masks, "reports": reports})
        everywhere = np.ones((1, blocks(spec)[-1].place.stop))
        waves = stack([Channels(100, everywhere, 1e-6 * everywhere[0])])
        return any(overcounts.warnings(spec, [None, waves]))

    assert warned("trustee")
    assert not warned("trustee", "compact")
    assert not warned("peers")


def test_false_squares_and_products_still_move_a_cuped_effect_and_narrow_an_interval():
    """The limit that the docs state: 100 liars beside 10,000 devices an arm, at ε = 10."""
    rng, wide = np.random.default_rng(1), {"bounds": [0, 1000], "missing": 0}
    y = rng.gamma(2, 3.5, 10_000)
    rows = {"x": (y + rng.gamma(2, 3.5, 10_000)) / 2, "y": y}

    def effect(carried, **keys):
        spec = spec_for("compact", {"name": "x", **wide, **keys}, epsilon=10)
        circuit = circuit_of(spec)
        vector = circuit.encode([round(circuit.maxima[0] * (1 + c) / 2) for c in carried])
        return with_liars(spec, rows, vector, 100).effects[0]

    cuped = {"covariate": {"column": "y", **wide}}
    honest = max(effect(expand(1, v), **cuped).estimate for v in (-1, 0, 1))
    assert effect([-1, -1, -0.5, -1, -1], **cuped).estimate > 2 * honest > 0
    true, false = effect(expand(1)), effect([1, -1])
    assert false.estimate == true.estimate
    assert false.upper - false.lower < 0.9 * (true.upper - true.lower)


@pytest.mark.parametrize(("excess", "often"), [(0, False), (0.05, True)])
def test_honest_reports_are_warned_of_at_most_as_often_as_stated(monkeypatch, excess, often):
    """At a rate of 10%, which 300 repeats can test. Any seed would fail less than once in 10⁶."""
    monkeypatch.setattr(overcounts, "FALSE_ALARMS", 0.1)
    median = LATENCY | {"name": "y", "quantile": 0.5, "buckets": [100, 200, 400]}
    spec, rng = spec_for("full", MEAN, median, segments=TEN), np.random.default_rng(2)
    rows = {"x": rng.random(5_000), "y": latencies(5_000)["x"], "s": np.arange(5_000) % 10 * 1.0}
    plan, sample = privacy.report_noise(spec), sample_of(spec, rows, 300)

    def wave():
        sums = noise.sums(spec, plan, sample, rng)
        sums[:, 2] += int(excess * 5_000 * plan.channels[2].m)
        return decode(spec, plan, 5_000, sums)

    arms = [stack([wave(), wave(), wave()]) for _ in spec.arms]
    alarms = sum(
        any(overcounts.warnings(spec, [replace(arm, mean=arm.mean[:, [repeat]]) for arm in arms]))
        for repeat in range(300)
    )
    assert (alarms > binom.isf(1e-6, 300, 0.1)) == often
