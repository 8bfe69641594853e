import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
import typer
from typer.testing import CliRunner

from fedab import simulate
from fedab.commands.plan import simulate as command
from fedab.data import Rows
from fedab.planning.schedule import PlannedWave
from fedab.simulation import noise
from fedab.simulation.drawn import Drawn
from fedab.simulation.resampled import Resampled
from fedab_common.encoding import encode
from fedab_common.errors import InvalidInput
from fedab_common.privacy import calibrate, mechanism, server_noise
from fedab_fleet.synthetic import Synthetic
from tests.statistics.support import CUPED, MEAN, paired, sample_of, spec_of, warns

MECHANISMS = ("pbm", "discrete-gaussian", "skellam", "binomial")
ROWS = {"arm": ["a"] * 300 + ["b"] * 200, "x": [0, 0, 7] * 100 + [0, 1] * 99 + [None, None]}


def test_the_same_seed_gives_the_same_output_and_another_seed_does_not():
    first, again, other = (simulate(spec_of(), repeats=50, seed=s).to_dict() for s in (1, 1, 2))
    assert first == again
    assert first["effects"] != other["effects"]


def test_truth_is_that_of_the_clipped_rows_that_report(tmp_path):
    pd.DataFrame(ROWS).to_csv(tmp_path / "rows.csv", index=False)
    sources = (tmp_path / "rows.csv", pd.DataFrame(ROWS), pl.DataFrame(ROWS))
    results = [simulate(spec_of(), data, arm_column="arm", repeats=50) for data in sources]
    assert results[0].effects == results[1].effects == results[2].effects
    assert results[0].effects[0].truth == pytest.approx(1 / 2 - 1 / 3)
    assert [arm.devices for arm in results[0].arms] == [300, 198]


@pytest.mark.parametrize("source", ["rows", "distributions"])
def test_simulation_encodes_as_a_device_does(source):
    metrics = CUPED, MEAN | {"name": "s", "missing": "skip"}, MEAN | {"name": "q", "quantile": 0.5}
    spec = spec_of(*metrics, segments=[{"name": "land", "values": ["de"]}])
    person = {"x": 5, "y": 30, "s": 0.25, "q": 0.42}
    if source == "rows":
        values = {key: np.full(2, float(x)) for key, x in (person | {"land": 0}).items()}
        population = Resampled(spec, Rows(np.arange(2), values, ()))
    else:
        population = Drawn(
            spec, Synthetic.parse(spec, [f"{k}=constant({x})" for k, x in person.items()])
        )
    (draw,) = population.samplers(1, [PlannedWave(range(1), (9, 9), (9, 9), (9, 9))])
    sample, expected = draw(9, 1, np.random.default_rng(0)), encode(spec, person | {"land": 0})
    assert sample.mean[0] == pytest.approx(expected)
    assert sample.square[0] == pytest.approx(np.square(expected))


@pytest.mark.slow
@pytest.mark.parametrize(
    "tables",
    [{"privacy": {"mechanism": name}} for name in MECHANISMS]
    + [{"aggregation": {"masks": masks}} for masks in ("both", "trustee")],
    ids=[*MECHANISMS, "both", "trustee"],
)
def test_seeded_sums_have_the_mean_and_variance_of_real_devices_and_servers(tables):
    """Five standard errors each: a false alarm once in a million; 30% more noise is 19 of them."""
    spec, rows = spec_of(epsilon=4, **tables), {"x": np.array([0.1, 0.7, 1.0])}
    planned, coder = calibrate(spec, devices=3, min_honest=3), mechanism(spec)
    channel, repeats = planned.channels[0], 1_500
    servers = ("peers", "both", "trustee").index(spec.aggregation.masks)
    real = [
        sum(coder.sample(channel, 2 * x - 1) for x in rows["x"])
        + sum(server_noise(spec, planned)[0] for _ in range(servers))
        for _ in range(repeats)
    ]
    real = np.array(real) % planned.modulus
    seeded = noise.sums(spec, planned, sample_of(spec, rows, 100_000), np.random.default_rng(0))
    real, seeded = (
        coder.decode(channel, np.array(x), 3, planned.modulus) for x in (real, seeded[:, 0])
    )
    assert real.mean() == pytest.approx(seeded.mean(), abs=5 * seeded.std() / repeats**0.5)
    assert real.var() == pytest.approx(seeded.var(), rel=5 * (2 / repeats) ** 0.5)


@pytest.mark.parametrize("name", MECHANISMS)
def test_every_mechanism_covers_at_a_bound_where_sums_wrap(name):
    spec = spec_of(epsilon=0.2, privacy={"mechanism": name})
    outcomes = ["x=constant(0);constant(0.2)"]
    (effect,) = simulate(spec, outcomes=outcomes, devices=[300, 300], repeats=4_000).effects
    assert effect.coverage == pytest.approx(0.95, abs=0.015)
    assert effect.mean_estimate == pytest.approx(0.2, abs=0.01)


def test_baselines_cover_and_rank_as_their_trust_suggests():
    (effect,) = simulate(spec_of(epsilon=0.3), devices=[500, 500], repeats=4_000).effects
    base = effect.baselines
    ranked = [base.non_private, base.central, effect, base.local]
    widths = [method.mean_width for method in ranked]
    assert widths == sorted(widths)
    assert [method.coverage for method in ranked] == pytest.approx([0.95] * 4, abs=0.015)


def test_a_constant_outcome_is_covered_without_privacy():
    result = simulate(
        spec_of(), outcomes=["x=constant(0.3);constant(0.7)"], devices=[333, 777], repeats=5
    )
    assert result.effects[0].baselines.non_private.coverage == 1


def test_cuped_is_simulated_with_a_balanced_covariate_and_an_imbalance_is_named():
    rng = np.random.default_rng(0)
    control, treated = (pd.DataFrame(paired(CUPED, 2_000, 0.3, rng)) for _ in "ab")
    frame = pd.concat([control.assign(arm="a"), treated.assign(arm="b", y=treated.y * 0.9)])
    result = simulate(spec_of(CUPED, epsilon=4), frame, arm_column="arm")
    assert result.effects[0].coverage == pytest.approx(0.95, abs=0.02)
    assert warns(result, "covariate of x differs")


def test_dropouts_widen_the_interval():
    whole, fewer = (simulate(spec_of(), repeats=50, dropout=share) for share in (0, 0.2))
    assert [arm.reported for arm in fewer.arms] == [800, 800]
    assert fewer.effects[0].mean_width > 1.1 * whole.effects[0].mean_width


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"repeats": 0}, "repeats"),
        ({"repeats": 10**9}, "repeats"),
        ({"seed": -1}, "seed"),
        ({"devices": [5]}, "2 sizes"),
        ({"devices": [1, 1]}, "too small"),
        ({"dropout": 0.5}, "max_dropout"),
        ({"dropout": float("nan")}, "dropout"),
        ({"arm_column": "arm"}, "--data"),
        ({"data": pd.DataFrame(ROWS)}, "--arm-column"),
        ({"data": pd.DataFrame(ROWS), "outcomes": ["x=constant(1)"]}, "not both"),
        ({"data": pd.DataFrame(ROWS)[:300], "arm_column": "arm"}, "'b'"),
    ],
)
def test_senseless_settings_are_refused_by_name(settings, cause):
    with pytest.raises(InvalidInput, match=cause):
        simulate(spec_of(), **settings)


def test_names_stay_text_in_notebooks_and_terminals():
    result = simulate(spec_of(MEAN | {"name": "<b>[red]x"}), repeats=10)
    assert "<b>" not in result._repr_html_() and "&lt;b&gt;" in result._repr_html_()
    assert "<b>[red]x: b against a" in str(result)


def test_command_prints_the_functions_result_as_json(tmp_path):
    path = tmp_path / "spec.toml"
    path.write_text(
        'name = "test"\narms = ["a", "b"]\nprivacy = {epsilon = 1.0, delta = 1e-6}\n'
        'metrics = [{name = "x", bounds = [0, 1]}]\n'
    )
    app = typer.Typer()
    app.command()(command)
    outcome = "x=bernoulli(0.3);bernoulli(0.4)"
    run = CliRunner().invoke(app, [str(path), "--outcome", outcome, "--repeats", "20", "--json"])
    printed = json.loads(run.stdout)
    assert printed == simulate(path, outcomes=[outcome], repeats=20).to_dict()
    assert {"metric", "arm", "truth", "coverage", "mean_width"} <= printed["effects"][0].keys()
