"""What `plan` and `simulate` make of an analyst's files, and how they say it."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer
from typer.testing import CliRunner

from fedab import plan, simulate
from fedab.commands.plan import plan as plan_command
from fedab.commands.plan import simulate as simulate_command
from fedab_common.errors import InvalidInput
from tests.statistics.support import CUPED, MEAN, paired, spec_of, warns

SPEC = str(Path(__file__).parents[2] / "examples/checkout.toml")
ROWS = pd.DataFrame({"arm": ["a"] * 200 + ["b"] * 100, "x": [1, 0, 0, 0] * 50 + [1, 0] * 50})


def planned(spec, data, **settings):
    return plan(spec, data=data, **settings)


def printed(command, *options):
    app = typer.Typer()
    app.command()(command)
    run = CliRunner().invoke(app, [SPEC, *map(str, options)], catch_exceptions=False)
    return " ".join(run.stdout.split())


@pytest.mark.parametrize("function", [planned, simulate])
def test_an_arm_without_rows_is_refused_with_the_arms_that_were_found(function):
    with pytest.raises(InvalidInput, match=r"Arm 'b' has no row.*'arm' holds 'a'.*'Variant 2'"):
        function(spec_of(), ROWS.replace("b", "Variant 2"), arm_column="arm")


@pytest.mark.parametrize("function", [planned, simulate])
def test_the_readers_warnings_are_passed_on(function):
    rows = ROWS.assign(user_id=np.arange(300) // 10)
    assert warns(function(spec_of(), rows, arm_column="arm"), "'user_id'")


@pytest.mark.parametrize("function", [planned, simulate])
def test_rows_with_one_id_are_one_device(function):
    rows, spec = ROWS.assign(id=np.arange(300) // 4), spec_of(MEAN | {"combine": "mean"})
    result = function(spec, rows, arm_column="arm", id_column="id")
    assert [arm.devices for arm in result.arms] == [50, 25]
    if function is planned:
        assert (result.assumptions[0].mean, result.assumptions[0].sd) == (0.25, 0)
    else:
        assert result.effects[0].truth == 0.25


@pytest.mark.parametrize("command", [plan_command, simulate_command])
def test_several_files_are_read_as_one(command, tmp_path):
    rows = ROWS.replace({"a": "old", "b": "new"}).rename(columns={"x": "bought"})
    rows[:120].to_csv(tmp_path / "1.csv", index=False)
    rows[120:][["bought", "arm"]].to_csv(tmp_path / "2.csv", index=False)
    files = ["--data", tmp_path / "1.csv", "--data", tmp_path / "2.csv", "--arm-column", "arm"]
    assert '"name": "old", "devices": 200' in printed(command, *files, "--json")


def test_a_plan_from_data_is_the_plan_from_the_controls_moments():
    rows = paired(CUPED, 500, 0.3, np.random.default_rng(0))
    frame = pd.concat([pd.DataFrame(rows).assign(arm="a"), ROWS[200:].assign(y=3)])
    moments = {
        "mean": {column: values.mean() for column, values in rows.items()},
        "sd": {column: values.std() for column, values in rows.items()},
        "correlation": np.corrcoef(rows["x"], rows["y"])[0, 1],
    }
    given, read = (
        plan(spec_of(CUPED), [500, 100], **moments),
        planned(spec_of(CUPED), frame, arm_column="arm"),
    )
    assert read.effects[0].private.margin == pytest.approx(given.effects[0].private.margin)


def test_rows_from_before_the_experiment_need_no_arm_and_yield_to_what_is_given():
    sheet = planned(spec_of(), ROWS[["x"]], effect="30%")
    assert (sheet.assumptions[0].mean, sheet.effects[0].effect) == pytest.approx((1 / 3, 0.1))
    (assumed,) = planned(spec_of(), ROWS[["x"]], effect=0.1, mean=0.5).assumptions
    assert (assumed.mean, assumed.sd) == (0.5, 0.5)


def test_a_mean_can_be_a_percentage():
    assert plan(spec_of(), effect="5%", mean="6.5%") == plan(spec_of(), effect="5%", mean=0.065)


def test_a_percentage_is_refused_where_the_column_is_itself_in_percent():
    with pytest.raises(InvalidInput, match="without %"):
        plan(spec_of({"name": "x", "bounds": [0, 100]}), [500, 500], mean="6.5%")


def test_a_relative_effect_has_its_own_sign_on_a_negative_baseline():
    spec = spec_of({"name": "x", "bounds": [-20, 0]})
    assert plan(spec, effect="50%", mean=-10).effects[0].effect == 5
    (effect,) = simulate(spec, outcomes=["x=normal(-10,1);normal(-5,1)"], repeats=300).effects
    assert effect.lift.truth == pytest.approx(0.5) and effect.lift.coverage > 0.9


def test_plan_reads_in_percentages_and_keeps_the_parameters_for_those_who_ask():
    options = ["--devices", "5000,5000", "--mean", "6.5%", "--effect", "0.01"]
    plain, full = (printed(plan_command, *options, *more) for more in ([], ["--parameters"]))
    assert "mean 6.5%" in plain and "power for +1 points" in plain
    assert "may collude" in plain and "old 5,000 1,000 250" in plain
    assert not any(word in plain for word in ("θ", "modulus", "neighbours"))
    assert all(word in full for word in ("θ", "modulus", "neighbours"))


def test_simulate_reads_in_points():
    outcome = "bought=bernoulli(0.3);bernoulli(0.35)"
    assert "effect is +5 points" in printed(simulate_command, "--outcome", outcome, "--repeats", 9)


def test_a_constant_covariate_leaves_the_figures_without_privacy_as_they_are():
    rows, plain = ROWS.assign(y=3.3), spec_of({"name": "x", "bounds": CUPED["bounds"]})
    with_it, without = (planned(s, rows, arm_column="arm") for s in (spec_of(CUPED), plain))
    margin = without.effects[0].non_private.margin
    assert with_it.effects[0].non_private.margin == pytest.approx(margin, rel=1e-3)
    (effect,) = simulate(spec_of(CUPED), rows, arm_column="arm").effects
    assert effect.baselines.non_private.coverage > 0.93


def test_rows_that_cannot_arrive_in_waves_are_named():
    assert warns(simulate(spec_of(), ROWS, arm_column="arm", waves=4, repeats=5), "sorted by arm")
    with pytest.raises(InvalidInput, match="300 devices cannot make 301 waves"):
        simulate(spec_of(), ROWS, arm_column="arm", waves=301)
