"""`fedab demo` and `fedab run`, as real processes."""

import json
import os
import signal
import subprocess
import time

import pandas as pd
import psutil
import pytest

import fedab
import fedab_client
from tests.support.commands import FEDAB, fedab_command, fedab_here
from tests.support.system import spec

SPEC = """
name = "shop"
arms = ["old", "new"]
[privacy]
epsilon = 50
delta = 1e-6
[[metrics]]
name = "spend"
bounds = [0, 10]
"""


@pytest.fixture
def shop(tmp_path):
    rows = ["group,spend", *["old,2", "new,5"] * 60, "new,", "other,1", "old,-4"]
    (tmp_path / "rows.csv").write_text("\n".join(rows))
    (tmp_path / "spec.toml").write_text(SPEC)
    return ["run", tmp_path / "spec.toml", "--data", tmp_path / "rows.csv", "--arm-column", "group"]


def test_run_replays_a_file_to_one_json_object_and_a_report(shop, tmp_path):
    """The noise on the estimate has a standard deviation below 0.06: 0.4 is over six of them."""
    done = fedab_command(
        *shop,
        "--dropout",
        "0,0.03,0.03,0.03",
        "--seed",
        1,
        "--json",
        "--report",
        tmp_path / "r.html",
        "--export",
        tmp_path / "e.json",
    )
    result = json.loads(done.stdout)
    again = fedab.analyse(tmp_path / "e.json").to_dict()
    assert again | {"warnings": None} == result | {"warnings": None}
    assert set(again["warnings"]) < set(result["warnings"])  # less those about the file
    assert result["privacy"]["epsilon"] <= 50
    assert [arm["enrolled"] for arm in result["arms"]] == [61, 61]
    assert 112 <= sum(arm["reported"] for arm in result["arms"]) <= 115
    (effect,) = result["effects"]
    assert effect["lower"] < effect["estimate"] == pytest.approx(3, abs=0.4)
    assert any("Clipped 1 value" in warning for warning in result["warnings"])
    assert "reveal shares" in done.stderr
    assert "spend" in (tmp_path / "r.html").read_text()


@pytest.mark.slow
def test_demo_prints_the_interval_beside_the_true_effect():
    output = fedab_command("demo", "--devices", 150, "--dropout", 0.04).stdout
    assert "95% interval" in output
    assert "true effect" in output


@pytest.mark.slow
def test_too_many_dropouts_exit_with_1_and_the_reason(shop):
    done = fedab_command(*shop, "--dropout", "0,0.6,0,0", "--json", status=1)
    assert "survivors and needs" in done.stderr
    assert "Lower --dropout" in done.stderr
    assert done.stdout == ""


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        (["--arm-column", "gruop"], "group"),
        (["--dropout", "nan"], "dropout must be"),
        (["--devices", "5"], "leave out --devices"),
        (["--report", "no/such/folder.html"], "Cannot write the report"),
        (["--data", "absent.csv"], "absent.csv"),
    ],
)
def test_bad_input_exits_with_2_and_names_the_cause(shop, more, cause):
    assert cause in fedab_here(*shop, *more, status=2).stderr


def test_an_arm_too_small_to_protect_exits_with_2(shop):
    shop[3].write_text("group,spend\n" + "old,1\n" * 30 + "new,1\n")
    assert "Arm 'new' is too small to protect" in fedab_here(*shop, status=2).stderr


@pytest.mark.chaos
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_an_interrupted_demo_leaves_no_process_behind(stop, tmp_path):
    with subprocess.Popen(
        [*FEDAB, "demo", "--devices", "600"],
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | {"TMPDIR": str(tmp_path)},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as demo:
        while "advertise keys" not in demo.stderr.readline():
            assert demo.poll() is None
        children = psutil.Process(demo.pid).children(recursive=True)
        demo.send_signal(stop)
        assert "Traceback" not in demo.stderr.read()
    assert len(children) >= 3
    while any(map(is_alive, children)):  # the test's time limit ends this if one stays
        time.sleep(0.1)
    assert stop is signal.SIGKILL or not list(tmp_path.iterdir())


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize("masks", [pytest.param(None, marks=pytest.mark.slow), "both"])
def test_the_python_api_runs_a_frame(masks):
    frame = pd.DataFrame({"arm": ["a", "b"] * 20, "x": [0, 1] * 20})
    table = spec(privacy={"epsilon": 5000, "delta": 1e-6})
    result = fedab.run(table, frame, arm_column="arm", masks=masks, processes=1)
    assert result.privacy.masks == (masks or "peers")
    assert result.effects[0].estimate == pytest.approx(1, abs=0.05)
    assert result.to_dict()["arms"][0]["reported"] == 20
    assert "<table" in result._repr_html_()


def test_the_public_names_are_kept():
    errors = {"AccessDenied", "FedabError", "InvalidInput", "NotFound", "OutOfStep", "Unavailable"}
    for package, names in (
        (fedab, {"Aborted", "Analyst", "Result", "Status", "plan", "run", "simulate"}),
        (fedab_client, {"AsyncDevice", "Device", "Policy", "Progress", "Spent"}),
    ):
        assert set(package.__all__) >= names | errors
        assert all(callable(getattr(package, name)) for name in package.__all__)


def test_rows_that_repeat_people_decide_nothing():
    people = pd.DataFrame({"user_id": list(range(20)) * 10, "arm": ["a", "b"] * 100})
    people["x"] = people["arm"] == "b"
    metrics = [{"name": "x", "bounds": [0, 1], "goal": "higher"}]
    table = spec(metrics=metrics, privacy={"epsilon": 50, "delta": 1e-6})
    result = fedab.run(table, people, arm_column="arm", masks="trustee", processes=1)
    assert result.effects[0].lower > 0.5
    assert [(d.verdict, "user_id" in d.reason) for d in result.decisions] == [
        ("not-yet-known", True)
    ]


@pytest.mark.slow
def test_a_run_rehearses_an_arm_that_loses_more_people():
    spec = {
        "name": "rehearsal",
        "arms": ["a", "b"],
        "privacy": {"epsilon": 1, "delta": 1e-6},
        "metrics": [{"name": "x", "bounds": [0, 1]}],
    }
    (shares,) = fedab.run(spec, devices=400, dropout="0;0.4,0,0,0").counted_shares
    # The standard error of the second is 0.025.
    assert (shares.control_share, shares.arm_share) == pytest.approx((1, 0.6), abs=0.12)
    assert shares.upper < 0
