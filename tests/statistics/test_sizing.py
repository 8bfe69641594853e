import json

import numpy as np
import pandas as pd
import pytest
import typer
from scipy import stats
from typer.testing import CliRunner

from fedab import plan, simulate
from fedab.commands.plan import plan as command
from fedab.simulation import baselines
from fedab_common.encoding import blocks
from fedab_common.errors import InvalidInput
from fedab_server.statistics.arms import compare
from fedab_server.statistics.comparison import Setting
from tests.statistics.support import CUPED, MEAN, RATIO, binary, paired, sample_of, spec_of

REPEATS = 8_000  # a power's standard error is then at most 0.6 points


def simulated(spec, arms, sizes, **settings):
    frame = pd.concat(
        [pd.DataFrame(rows).assign(arm=n) for n, rows in zip("ab", arms, strict=True)]
    )
    return simulate(
        spec, frame, arm_column="arm", devices=sizes, repeats=REPEATS, **settings
    ).effects[0]


def rate(p):
    return {"x": (np.arange(1_000) < round(1_000 * p)).astype(float)}


def described(rows):
    return {
        "mean": {column: values.mean() for column, values in rows.items()},
        "sd": {column: values.std() for column, values in rows.items()},
        "correlation": np.corrcoef(rows["x"], rows["y"])[0, 1],
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    ("base", "effect", "epsilon", "tables"),
    [
        (0.3, 0.05, 1, {}),
        (0.3, 0.05, 0.1, {}),
        (0.3, -0.05, 0.5, {"analysis": {"alternative": "less"}}),
        (0.02, 0.02, 1, {"weights": [4, 1]}),
        (0.3, 0.05, 1, {"analysis": {"interval": "finite-sample"}}),
        (0.3, 0.1, 1, {"privacy": {"accountant": "renyi", "m": 256}}),
        (0.3, 0.05, 0.3, {"privacy": {"mechanism": "skellam"}}),
    ],
)
def test_planned_power_is_within_three_points_of_the_simulated(base, effect, epsilon, tables):
    spec = spec_of(epsilon=epsilon, **tables)
    sheet = plan(spec, effect=effect, mean=base, dropout=0.1)
    sizes = [arm.devices for arm in sheet.arms]
    assert 0.8 <= sheet.effects[0].private.power < 0.805
    found = simulated(spec, [rate(base), rate(base + effect)], sizes, dropout=0.1)
    assert found.power == pytest.approx(0.8, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("metric", [RATIO, CUPED], ids=["ratio", "cuped"])
@pytest.mark.parametrize("epsilon", [0.5, 4])
def test_planned_power_holds_for_ratio_and_cuped(metric, epsilon):
    rows, spec = (
        paired(metric, 5_000, 0.3, np.random.default_rng(0)),
        spec_of(metric, epsilon=epsilon),
    )
    effect = 0.15 / rows["y"].mean() if metric is RATIO else 0.15
    sheet = plan(spec, effect=effect, **described(rows))
    found = simulated(spec, [rows, rows | {"x": rows["x"] + 0.15}], [a.devices for a in sheet.arms])
    assert found.power == pytest.approx(0.8, abs=0.03)


def test_the_non_private_figure_is_the_textbooks():
    (outlook,) = plan(spec_of(), effect=0.01, mean=0.5, sd=0.2).effects
    each = 2 * (0.2 * (stats.norm.isf(0.025) + stats.norm.ppf(0.8)) / 0.01) ** 2
    assert outlook.non_private.devices_needed[0] == pytest.approx(each, rel=0.003)
    assert outlook.private.devices_needed[0] > outlook.non_private.devices_needed[0]


def test_sate_is_planned_over_the_reporters_of_all_arms():
    spec = spec_of(epsilon=10, arms="abc", weights=[1, 1, 20], analysis={"estimand": "sate"})
    (outlook, _) = plan(spec, [300, 300, 6_000], effect=0.06, mean=0.05).effects
    arms = [sample_of(spec, binary(ones, 300)) for ones in (15, 33)]
    clear = [baselines.non_private(spec, arm) for arm in arms]
    real = compare(blocks(spec)[0], (*clear, Setting(spec.analysis, everyone=6_600)))
    margin, error = real.margins(0.025)[0][0], real.error[0]
    power = stats.norm.cdf((0.06 - margin) / error)
    assert outlook.non_private.power == pytest.approx(power, abs=0.003)
    sheet = plan(spec, effect=0.06, mean=0.05)
    assert 0.8 <= sheet.effects[0].private.power < 0.805


def test_the_detectable_effect_has_the_wanted_power():
    settings = {"devices": [3_000, 1_000], "mean": 0.1, "power": 0.9}
    least = plan(spec_of(), **settings).effects[0].private.detectable
    power = plan(spec_of(), effect=least, **settings).effects[0].private.power
    assert power == pytest.approx(0.9, abs=1e-3)


def test_nothing_is_detectable_where_noise_fills_the_bounds():
    sheet = plan(spec_of(epsilon=0.01), [20, 20])
    assert sheet.effects[0].private.detectable is None
    assert any("dominates" in warning for warning in sheet.warnings)


def test_a_percentage_is_relative_to_the_controls_mean():
    assert plan(spec_of(), effect="10%", mean=0.3).effects[0].effect == pytest.approx(0.03)


def test_cuped_pays_above_the_size_shown_and_not_below():
    rows = paired(CUPED, 5_000, 0.3, np.random.default_rng(0))
    sizes = plan(spec_of(CUPED), [500, 500], **described(rows)).assumptions[0].cuped_pays_from
    plain = spec_of({"name": "x", "bounds": CUPED["bounds"]})
    for factor in (0.8, 1.25):
        scaled = [round(size * factor) for size in sizes]
        cuped, mean = (
            simulated(s, [rows, rows], scaled).mean_width for s in (spec_of(CUPED), plain)
        )
        assert (cuped < mean) == (factor > 1)


def test_an_uncorrelated_covariate_never_pays():
    sheet = plan(spec_of(CUPED), [500, 500], correlation=0)
    assert sheet.assumptions[0].cuped_pays_from is None
    assert "does not pay" in str(sheet)


@pytest.mark.slow
def test_the_hardest_metric_sets_the_size():
    spec = spec_of(MEAN, MEAN | {"name": "z"}, arms="abc", weights=[2, 1, 1])
    sheet = plan(spec, effect={"x": 0.1, "z": 0.02})
    powers = {(o.metric, o.arm): o.private.power for o in sheet.effects}
    assert powers["z", "c"] == pytest.approx(0.8, abs=0.005) and powers["x", "b"] > 0.99
    assert sheet.arms[0].devices == pytest.approx(2 * sheet.arms[1].devices, abs=2)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({}, "--arm-sizes"),
        ({"devices": [1, 1]}, "too small"),
        ({"devices": [100, 0]}, "above 0"),
        ({"devices": 100}, "2 sizes"),
        ({"effect": 0}, "is 0"),
        ({"effect": float("nan")}, "finite"),
        ({"effect": 5}, "outside its bounds"),
        ({"effect": 1e-7}, "No experiment"),
        ({"effect": "5%"}, "--mean"),
        ({"effect": {"y": 0.1}}, "'y'"),
        ({"effect": 0.1, "power": 80}, "power"),
        ({"effect": 0.1, "mean": 2}, "within its bounds"),
        ({"effect": 0.1, "sd": 3}, "sd"),
        ({"effect": 0.1, "correlation": 0.5}, "covariate"),
    ],
)
def test_senseless_settings_are_refused_by_name(settings, cause):
    with pytest.raises(InvalidInput, match=cause):
        plan(spec_of(), **settings)


def test_names_stay_text_in_notebooks_and_terminals():
    sheet = plan(spec_of(arms=["a", "<i>[red]"]), [100, 100])
    assert "<i>" not in sheet._repr_html_() and "<i>[red]" in str(sheet)


def test_command_prints_the_functions_result_as_json(tmp_path):
    path = tmp_path / "spec.toml"
    path.write_text(
        'name = "test"\narms = ["a", "b"]\nprivacy = {epsilon = 1.0, delta = 1e-6}\n'
        'metrics = [{name = "x", bounds = [0, 1]}]\n'
    )
    app = typer.Typer()
    app.command()(command)
    options = ["--devices", "1e3,2_000", "--effect", "x=5%", "--mean", "0.4", "--json"]
    printed = json.loads(CliRunner().invoke(app, [str(path), *options, "--dropout", "10%"]).stdout)
    assert printed == plan(path, [1_000, 2_000], effect="5%", mean=0.4, dropout=0.1).to_dict()
    renamed = [str(path), "--arm-sizes", *options[1:], "--dropout", "10%"]
    assert json.loads(CliRunner().invoke(app, renamed).stdout) == printed
    arm = printed["arms"][0]
    assert {"name", "devices", "min_honest", "neighbours", "threshold", "modulus"} <= arm.keys()
    assert [(c["metric"], c["moment"]) for c in arm["channels"]] == [("x", 1), ("x", 2)]
