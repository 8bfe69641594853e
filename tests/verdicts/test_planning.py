"""`plan` sizes for the verdict, and says what privacy costs."""

import copy
import tomllib

import numpy as np
import pandas as pd
import pytest

import fedab
from fedab.data import propose_bounds
from tests.statistics.support import warns
from tests.support.commands import fedab_command
from tests.verdicts.test_faults import FAULTS, written

RATES = dict.fromkeys(("conv", "errors", "unsub"), "3%")
WEB = {"mean": {"conv": "3%", "rev": 2.4, "lat": 1_000}, "sd": {"rev": 20, "lat": 800}}
LOAD = FAULTS / "quantile-width/people.csv"


def people(arms, rows=20_000):
    """The same people in each arm, of whom 3% convert in the control and 3.3% in the others."""
    rng = np.random.default_rng(0)
    same = {name: (rng.permutation(rows) < 0.03 * rows) * 1 for name in ("errors", "unsub")}
    same |= {"clicked": np.arange(rows) % 2, "scrolled": np.arange(rows) % 3 == 0}
    rates = [0.03] + [0.033] * (len(arms) - 1)
    return pd.concat(
        pd.DataFrame(same | {"arm": arm, "conv": np.arange(rows) < round(rate * rows)})
        for arm, rate in zip(arms, rates, strict=True)
    ).sample(frac=1, random_state=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "power"),
    [
        ({"waves": {"devices": 1, "looks": 14}}, 0.8),
        ({"waves": {"devices": 1, "looks": [0.1, 0.5, 1]}, "arms": ["old", "new", "newer"]}, 0.8),
        ({"aggregation": {}, "weights": [3, 1]}, 0.6),
    ],
)
def test_simulate_ships_as_often_as_plan_says(changes, power):
    """Seeded; 3 points are over 3 standard errors of the two together."""
    spec = written("plan-for-verdict") | changes
    sizing = fedab.plan(spec, effect={"conv": 0.003}, mean=RATES, power=power)
    assert [arm.devices for arm in sizing.arms] == list(sizing.verdict.arms)
    assert sizing.verdict.chance == pytest.approx(power, abs=0.005)
    data = people(spec["arms"])
    found = fedab.simulate(spec, data, arm_column="arm", devices=sizing.verdict.arms, repeats=3_000)
    assert [v.ship for v in found.verdicts] == pytest.approx(
        [power] * len(found.verdicts), abs=0.03
    )
    assert max(v.do_not_ship for v in found.verdicts) < 0.002


@pytest.mark.slow
def test_it_does_so_with_a_quantiles_guardrail_too():
    spec = written("quantile-width") | {"waves": {"devices": 50_000, "looks": [0.1, 0.5, 1]}}
    spec["privacy"]["epsilon"], spec["metrics"][0]["buckets"] = 1, list(range(1_800, 3_000, 50))
    sizing, load = fedab.plan(spec, data=LOAD), pd.read_csv(LOAD)
    data = pd.concat(load.assign(arm=arm) for arm in spec["arms"])
    found = fedab.simulate(spec, data, arm_column="arm", devices=sizing.verdict.arms, repeats=3_000)
    assert found.verdicts[0].ship == pytest.approx(0.8, abs=0.03)


def test_goals_that_move_together_are_no_second_chance():
    spec = written("plan-for-verdict")
    spec["metrics"] = [spec["metrics"][0] | {"name": name, "column": "conv"} for name in "ab"]
    data = people(spec["arms"])
    sizing = fedab.plan(spec, effect={"a": 0.003, "b": 0.003}, data=data, arm_column="arm")
    found = fedab.simulate(spec, data, arm_column="arm", devices=sizing.verdict.arms, repeats=3_000)
    assert found.verdicts[0].ship == pytest.approx(0.8, abs=0.03)


@pytest.mark.slow
def test_plan_opens_with_the_answer_and_says_that_daily_waves_cost_much():
    rates = [word for name in RATES for word in ("--mean", f"{name}=3%")]
    words = ("--effect", "conv=0.003", *rates, "--waves", 14)
    text = " ".join(
        fedab_command("plan", FAULTS / "plan-for-verdict/spec.toml", *words).stdout.split()
    )
    assert text.startswith("ship You need 27") and "of a plain test" in text[:200]
    assert "fewer: Look three times" in text[:400] and "looks = [0.1, 0.5, 1]" in text[:400]
    assert "Each of the 14 waves adds the full noise, and that costs much" in text


def follow(spec, saving):
    """Does what a saving says."""
    spec = copy.deepcopy(spec)
    if saving.change in ("metric", "segment"):
        key = f"{saving.change}s"
        spec[key] = [table for table in spec[key] if table["name"] != saving.name]
    elif saving.change == "looks":
        spec["waves"] = {"devices": saving.devices, **tomllib.loads(saving.lines[0])}
    else:
        for line in saving.lines:
            name = line.partition("# ")[2] or saving.name
            metric = next(table for table in spec["metrics"] if table["name"] == name)
            metric |= tomllib.loads(line)
            if saving.change == "above":
                metric["quantile"] = metric["buckets"] = None
    return spec


@pytest.mark.slow
@pytest.mark.parametrize(("size", "most"), [(10_000, 1.6), (100_000, 1.15)])
def test_following_the_advice_alone_brings_a_web_experiment_near_a_plain_test(size, most):
    spec, given, prices = written("price-of-privacy"), copy.deepcopy(WEB), []
    promised = None
    while True:
        sizing = fedab.plan(spec, [size, size], waves=None if "waves" in spec else 14, **given)
        if promised:
            assert sizing.verdict.devices == pytest.approx(promised, rel=0.03)
        prices.append(sizing.verdict.devices / (2 * size))
        if prices[-1] <= most:
            break
        best = sizing.savings[0]
        spec, promised = follow(spec, best), best.devices
        if best.change in ("above", "metric"):  # its mean is now that of a share, or of nothing
            del given["mean"][best.name], given["sd"][best.name]
        if best.change == "above":
            given["mean"][best.name] = "5.4%"
            promised = None
    assert prices[0] > 1.7 and "looks" in spec["waves"]


@pytest.mark.slow
@pytest.mark.parametrize(("size", "most"), [(10_000, 1.6), (100_000, 1.15)])
def test_three_looks_and_half_the_budget_cost_little_more_than_a_plain_test(size, most):
    spec = written("price-of-privacy") | {"waves": {"devices": 1, "looks": [0.1, 0.5, 1]}}
    spec["metrics"][0]["weight"], spec["metrics"][2]["guardrail"] = 4, None
    spec["metrics"][2]["goal"] = None
    need = fedab.plan(spec, [size, size], **WEB).verdict
    assert need.plain_devices == pytest.approx(2 * size, rel=0.03)
    assert need.devices <= most * 2 * size


@pytest.mark.slow
def test_a_quantiles_baseline_has_no_buckets():
    spec = written("quantile-width")
    (outlook,) = fedab.plan(spec, [100_000] * 2, data=LOAD).effects
    assert outlook.private.margin == pytest.approx(200, rel=0.05)
    assert outlook.non_private.margin == pytest.approx(28, rel=0.05)
    outcome = ["lat=lognormal(6.7,0.65)"]
    (effect,) = fedab.simulate(spec, outcomes=outcome, devices=[2_000] * 2, repeats=1_000).effects
    rng = np.random.default_rng(0)
    error = np.quantile(rng.lognormal(6.7, 0.65, (2_000, 2_000)), 0.95, axis=1).std() * 2**0.5
    assert effect.baselines.non_private.mean_width == pytest.approx(2 * 1.96 * error, rel=0.08)
    assert effect.baselines.non_private.coverage == pytest.approx(0.95, abs=0.025)


@pytest.mark.parametrize(
    ("keys", "most"),
    [
        ({"above": 2_500, "quantile": None}, 1.1),
        ({"buckets": list(range(2_200, 2_460, 10))}, 2),
    ],
)
def test_a_threshold_or_fitting_buckets_come_near_the_plain_interval(keys, most):
    spec = written("quantile-width")
    spec["privacy"]["epsilon"] = 1
    spec["metrics"][0] |= keys | {"goal": None, "guardrail": None}
    data = pd.concat(pd.read_csv(LOAD).assign(arm=arm) for arm in spec["arms"])
    (found,) = fedab.simulate(
        spec, data, arm_column="arm", devices=[100_000] * 2, repeats=300
    ).effects
    assert 1 < found.mean_width / found.baselines.non_private.mean_width <= most


def test_wide_bounds_are_named_with_what_narrower_ones_clip():
    rng = np.random.default_rng(0)
    revenue = rng.lognormal(np.log(50), 1, 50_000) * (rng.random(50_000) < 0.03)
    spec = written("price-of-privacy") | {"segments": []}
    spec["metrics"] = [spec["metrics"][1] | {"bounds": [0, 5_000], "goal": "higher"}]
    clipped = 1 - np.minimum(revenue, 500).sum() / revenue.sum()
    assert propose_bounds(revenue) == ((0, 500), pytest.approx(clipped))
    assert propose_bounds(-revenue) == ((-500, 0), pytest.approx(clipped))
    assert propose_bounds(rng.uniform(0, 101, 1_000)) == ((0, 200), 0)

    def by_bounds(**given):
        (found,) = (
            s for s in fedab.plan(spec, effect="20%", **given).savings if s.change == "bounds"
        )
        return found

    best = by_bounds(data=pd.DataFrame({"rev": revenue}))
    assert best.lines == ("bounds = [0, 500]",) and best.clipped == pytest.approx(clipped)
    guess = by_bounds(mean=revenue.mean(), sd=revenue.std())
    assert best.saving > guess.saving > 0.5 and guess.clipped <= 0.05


def test_init_cuts_a_long_tail_and_says_how_much(tmp_path):
    orders = np.random.default_rng(0).lognormal(np.log(50), 1, 4_000).round(2)
    pd.DataFrame({"arm": ["a", "b"] * 2_000, "spend": orders}).to_csv(
        tmp_path / "d.csv", index=False
    )
    words = "init", "s.toml", "--data", "d.csv", "--arm-column", "arm"
    said, text = fedab_command(*words, cwd=tmp_path).stdout, (tmp_path / "s.toml").read_text()
    clipped = 1 - np.minimum(orders, 500).sum() / orders.sum()
    assert f"That clips {clipped:.0%} of its total" in said and "bounds = [0, 500]" in text
    assert "# looks = [0.1, 0.5, 1]" in text and '# combine = "first"' in text


def test_waves_that_are_given_replace_the_specs_looks_and_say_so():
    spec = written("win-taken-back") | {"waves": {"devices": 1_400, "looks": [0.2, 1]}}
    assert fedab.plan(spec).waves == 2 and fedab.plan(spec).planned == 1_400
    assert warns(fedab.plan(spec, waves=4), "replaces the spec's 2 looks by 4 equal ones")


def test_a_tiny_look_inflates_no_size_and_sizes_that_defy_the_weights_warn():
    spec = written("win-taken-back") | {"waves": {"devices": 9_000, "looks": [1e-4, 0.5, 1]}}
    sizing = fedab.plan(spec, [9_000, 3_000], effect=0.02, mean=0.1)
    assert sizing.verdict.chance == pytest.approx(0.8, abs=0.01)
    assert warns(sizing, "would give no verdict. If you intend them, write weights = [9000, 3000]")
