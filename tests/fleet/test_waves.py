"""`run --waves`, on the real daemons."""

import json

import pandas as pd
import pytest

import fedab
from tests.support.commands import fedab_command
from tests.support.outside import DATA, needs
from tests.support.system import spec

SHARP = spec(
    privacy={"epsilon": 5000, "delta": 1e-6}, aggregation={"min_devices": 5, "max_dropout": 0.5}
)


@pytest.mark.slow
def test_one_faulty_device_among_ten_waves_costs_its_own_alone():
    """Each part has its own effect, so the estimate tells which waves were counted."""
    effects = [part / 10 for part in range(10)]
    outcomes = [x for effect in effects for x in [0, effect] * 6]
    frame = pd.DataFrame({"arm": ["a", "b"] * 60, "x": outcomes}).drop(index=60)
    result = fedab.run(SHARP, frame, arm_column="arm", waves=10, faulty=1, processes=1)
    states = [wave.state for wave in result.waves]
    assert sorted(states) == ["released"] * 9 + ["set-aside"]
    kept = [effect for effect, state in zip(effects, states, strict=True) if state == "released"]
    assert result.effects[0].estimate == pytest.approx(sum(kept) / 9, abs=0.02)
    assert any("faulty device" in warning for warning in result.warnings)
    assert (result.analysis.interval, result.source) == ("sequential", "a data frame")


@pytest.mark.chaos
def test_over_97_percent_are_counted_when_those_who_drop_out_come_back():
    outcomes = ["x=constant(0.25);constant(0.75)"]
    result = fedab.run(
        SHARP, devices=200, outcomes=outcomes, dropout=0.1, waves=5, seed=2, batch=False
    )
    assert [wave.state for wave in result.waves] == ["released"] * 5
    assert 0.97 * 200 < sum(arm.reported for arm in result.arms) < 200
    assert result.effects[0].estimate == pytest.approx(0.5, abs=0.02)


@pytest.mark.chaos
def test_rows_without_a_value_stay_out_of_waves_and_a_short_part_waits(tmp_path):
    (tmp_path / "spec.toml").write_text(
        'name = "t"\narms = ["a", "b"]\n[privacy]\nepsilon = 5000\ndelta = 1e-6\n'
        '[aggregation]\nmin_devices = 5\n[[metrics]]\nname = "x"\nbounds = [0, 9]\ncombine = "sum"'
    )
    for week, arms in (("one", "a" * 14), ("two", "b" * 14 + "ab" * 7)):
        rows = [f"{week}{n},{arm},{'' if n % 7 == 0 else 2}" for n, arm in enumerate(arms)]
        (tmp_path / f"{week}.csv").write_text("\n".join(["id,arm,x", *rows, *rows]))
    files = ("--data", "one.csv", "--data", "two.csv", "--arm-column", "arm", "--id-column", "id")
    done = fedab_command(
        "run", "spec.toml", *files, "--waves", 3, "--processes", 1, "--json", cwd=tmp_path
    )
    result = json.loads(done.stdout)
    assert [(arm["enrolled"], arm["reported"]) for arm in result["arms"]] == [(21, 18)] * 2
    assert result["effects"][0]["control_mean"] == pytest.approx(4, abs=0.3)
    assert any("Only 2 of the 3 waves" in warning for warning in result["warnings"])
    assert all(name in result["source"] for name in ("one.csv", "two.csv"))


@pytest.mark.chaos
def test_a_last_wave_that_is_cut_again_does_not_wait_for_those_who_left():
    tight = SHARP | {"aggregation": {"min_devices": 5, "max_dropout": 0.1}}
    result = fedab.run(tight, devices=40, dropout=(0, 0, 0.4, 0), waves=1, seed=1, processes=2)
    assert [(wave.state, wave.reported) for wave in result.waves][-1] == ("released", 24)
    assert result.waves[0].state == "aborted"


@pytest.mark.parametrize("waves", [0, 41, 2.5])
def test_a_senseless_number_of_waves_is_refused(waves):
    with pytest.raises(fedab.InvalidInput, match="number of waves"):
        fedab.run(SHARP, devices=40, waves=waves)


@pytest.mark.chaos
@needs("resume.csv")
@pytest.mark.parametrize("masks", ["peers", "both"])
def test_resume_csv_through_the_real_protocol_agrees_with_the_reference(masks):
    """At this ε the noise on the estimate is below 0.0002, and 0.001 is five times that."""
    frame = pd.read_csv(DATA / "resume.csv")
    rates = frame.groupby("race")["call"].agg(["mean", "sem"])
    effect = rates["mean"]["black"] - rates["mean"]["white"]
    margin = 1.96 * (rates["sem"] ** 2).sum() ** 0.5
    study = spec(arms=["white", "black"], metrics=[{"name": "call", "bounds": [0, 1]}])
    study["privacy"]["epsilon"] = 5000
    (found,) = fedab.run(study, DATA / "resume.csv", arm_column="race", masks=masks).effects
    expected = effect - margin, effect, effect + margin
    assert (found.lower, found.estimate, found.upper) == pytest.approx(expected, abs=0.001)
