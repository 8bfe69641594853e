"""A small part of `benchmarks.coverage`. `failures` has one false alarm in 100 seeds at most."""

import numpy as np
import pytest

from benchmarks.coverage import cases, schedules
from benchmarks.coverage.measuring import Setting, coverage, failures, measure
from fedab_common.privacy import mechanisms, plausibility

SEQUENTIAL, FIXED = ("sequential", "pate"), ("asymptotic", "pate")
TEN_WAVES = schedules.equal((5_000, 5_000), 10)
BINARY = cases.MEANS[0]


def grid(case, timing=TEN_WAVES, settings=((1,),), analyses=(SEQUENTIAL,), repeats=2_000):
    settings = [Setting(*setting) for setting in settings]
    return measure(case, timing, settings, analyses, repeats, np.random.default_rng(0))


def of(found, what):
    return {key: tally for key, tally in found.items() if key.what == what}


def name(value):
    return value.name


@pytest.mark.slow
@pytest.mark.parametrize("case", cases.MEANS, ids=name)
def test_all_looks_cover_at_95_to_5_in_every_mode(case):
    settings = [(0.1, "peers"), (2, "both"), (2, "trustee")]
    assert failures(grid(case, schedules.HARDEST[0], settings, repeats=1_000)) == []


@pytest.mark.slow
@pytest.mark.parametrize("timing", [schedules.WAVES[i] for i in (0, 4, 6, 7, 9)], ids=name)
def test_all_looks_cover_with_few_many_and_unequal_waves_and_beyond_the_plan(timing):
    assert failures(grid(BINARY, timing)) == []


def test_the_same_test_fails_on_fixed_intervals():
    found = grid(BINARY, analyses=[FIXED])
    assert {key.what for key in failures(found)} == {"effect", "end", "lift"}


def test_the_last_look_is_at_most_a_fifth_wider_than_a_fixed_one():
    found = grid(BINARY, schedules.WAVES[4], [(0.1,)], [SEQUENTIAL, FIXED], repeats=200)
    sequential, fixed = of(found, "effect").values()
    assert 1.1 < sequential.width / fixed.width <= 1.2


def test_the_grid_catches_an_estimator_that_forgets_one_servers_noise(monkeypatch):
    variance = mechanisms.Reported.variance
    monkeypatch.setattr(mechanisms.Reported, "variance", lambda *given: variance(*given) / 2)
    assert failures(grid(BINARY, settings=[(0.1, "trustee")]))


def test_the_grid_catches_honest_waves_that_are_set_aside(monkeypatch):
    monkeypatch.setattr(plausibility, "FALSE_ALARMS", 1e8)
    assert [key.what for key in failures(grid(BINARY))] == ["set aside"]


@pytest.mark.slow
@pytest.mark.parametrize("case", [*cases.SEGMENTS[:4], *cases.SKIPPED], ids=name)
def test_segments_and_skipped_values_cover_at_all_looks(case):
    found = grid(case, schedules.equal((20_000, 20_000), 4), [(2,)])
    assert failures(found) == []
    assert any(tally.known == tally.repeats for key, tally in found.items() if key.interval)


def test_an_empty_segment_gets_no_interval():
    empty = of(grid(cases.SEGMENTS[0]), "empty segment")
    assert [tally.given for tally in empty.values()] == [0, 0]


@pytest.mark.slow
@pytest.mark.parametrize("case", cases.QUANTILES, ids=name)
def test_quantiles_cover_at_all_looks(case):
    found = grid(case, schedules.equal((9_000, 9_000), 3), [(2,)], repeats=500)
    assert failures(found) == []
    assert [tally.known for tally in of(found, "effect").values()] == [500]


def test_the_segments_test_rejects_an_a_a_test_at_its_level():
    """The tolerance is four standard errors."""
    found = grid(cases.SEGMENTS[1], schedules.LARGE_ONCE[2], [(4,)], [FIXED], repeats=5_000)
    ((key, tally),) = of(found, "differs").items()
    assert coverage(key, tally) == pytest.approx(0.95, abs=0.0125)


def test_a_harm_just_at_the_guardrail_is_called_held_or_broken_at_one_ends_level():
    """The looks spend nine tenths of 2.5% by the planned size. The tolerance is four errors."""
    found = of(grid(cases.guarded(BINARY), repeats=5_000), "guardrail")
    wrong = [1 - coverage(*cell) for cell in found.items()]
    assert wrong == pytest.approx([0.0225] * 2, abs=0.0085)
