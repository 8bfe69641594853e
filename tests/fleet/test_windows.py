"""Simulated people, where metrics have windows of their own."""

import asyncio
from pathlib import Path

import numpy as np
import pytest

import fedab
from fedab.data import load_spec
from fedab.local_run import api, sources
from fedab.simulation.drawn import Drawn
from fedab_common.encoding import blocks
from fedab_common.errors import InvalidInput
from fedab_common.spec import Spec
from fedab_common.trustee import reports
from fedab_common.wire import rpcs
from fedab_fleet.availability import Availability
from fedab_fleet.people import People
from fedab_fleet.scheduler import Clock
from fedab_fleet.synthetic import Synthetic
from fedab_fleet.worker_messages import FleetSettings
from tests.device.test_metric_windows import SPEC
from tests.fleet.simulated import with_trustee
from tests.support.system import KEY

RETENTION = load_spec(Path(__file__).parents[2] / "examples/retention.toml")
SHARP = RETENTION.model_dump(exclude_none=True) | {"privacy": {"epsilon": 5000, "delta": 1e-6}}
OUTCOMES = ["played=constant(0.5);constant(0.75)", "day 7=constant(0.25);constant(0.125)"]


def test_a_window_has_its_metrics_distribution_or_else_its_columns_and_a_draw_of_its_own():
    source = Synthetic.parse(RETENTION, OUTCOMES)
    assert [source.effect(metric, 1) for metric in RETENTION.metrics] == [0.25, -0.125]
    first, seventh = Synthetic.parse(RETENTION, []).draw(0, 9, np.random.default_rng(0)).values()
    assert (first != seventh).all()
    with pytest.raises(InvalidInput, match="The windows are 'day 1', 'day 7'"):
        Synthetic.parse(RETENTION, ["day 2=constant(1)"])


def test_a_local_run_gives_each_variable_its_values_without_the_windows():
    crowd = sources.synthetic(SPEC, [], 5, Availability.parse(), seed=1).crowd
    plain, renamed = api._without_windows(SPEC, crowd)
    for before, after in zip(SPEC.metrics, plain.metrics, strict=True):
        for old, new in zip(before.variables, after.variables, strict=True):
            assert (new.window_seconds, new.combine) == (None, old.combine)
            assert renamed.outcomes[1][new.key] is crowd.outcomes[1][old.key]


async def test_a_fleet_reports_values_for_windows_that_are_yet_to_come(tmp_path, monkeypatch):
    sent, measure = [], reports.measure
    monkeypatch.setattr(reports, "measure", lambda s, v: sent.append(v) or measure(s, v))
    async with with_trustee(tmp_path) as system:
        spec = Spec.parse(SHARP | {"aggregation": system.masks("trustee")})
        await system.analyst(rpcs.CREATE_EXPERIMENT, spec=spec.to_json())
        crowd = sources.synthetic(spec, OUTCOMES, 6, Availability.parse(), seed=1).crowd
        people = People(FleetSettings(spec, crowd, system.address, KEY), Clock())
        await asyncio.wait_for(people.run(), 60)
    keys = [metric.variables[0].key for metric in spec.metrics]
    found = [tuple(values[key] for key in keys) for values in sent if values]
    assert len(found) >= 6 and set(found) == {(0.5, 0.25), (0.75, 0.125)}


@pytest.mark.slow
def test_one_run_gives_day_1_and_day_7():
    """At this ε, the noise on an effect has a standard deviation far below 0.005."""
    result = fedab.run(SHARP, devices=60, outcomes=OUTCOMES, waves=1, seed=1, processes=1)
    effects = {effect.metric: effect.estimate for effect in result.effects}
    assert effects == pytest.approx({"day 1": 0.25, "day 7": -0.125}, abs=0.03)


def test_a_plan_takes_each_windows_mean_by_its_metrics_name():
    with pytest.raises(InvalidInput, match="mean of 'day 7' must lie within"):
        fedab.plan(RETENTION, effect={"day 7": 0.02}, mean={"day 1": 0.4, "day 7": 2})


def test_a_large_arms_sums_are_drawn_for_each_window():
    sample = Drawn(RETENTION, Synthetic.parse(RETENTION, OUTCOMES)).sample
    means = sample(1, 10_000, 1, np.random.default_rng(0)).mean[0]
    assert [means[block.place][0] for block in blocks(RETENTION)] == [0.5, -0.75]  # 2x − 1
