"""The analyst's, the fleet's and a device's commands against running daemons."""

import json
import os
import pty
import subprocess
import tomllib
from contextlib import ExitStack

import pytest
import typer

from fedab import Analyst
from fedab.local_run.cluster import local_cluster
from fedab.main import app
from fedab_client import Device
from tests.aggregator.test_signed_tokens import SIGNER, public
from tests.support.commands import FEDAB, fedab_command, fedab_here
from tests.support.system import spec

SPEC = """
name = "[bold]shop"
arms = ["old", "new"]
[privacy]
epsilon = 1
delta = 1e-6
[[metrics]]
name = "x"
bounds = [0, 1]
"""
NAME = "[bold]shop"


@pytest.fixture(scope="module")
def cluster():
    with local_cluster() as started:
        yield started


@pytest.fixture
def env(cluster):
    return os.environ | {
        "FEDAB_SERVER": cluster.server,
        "FEDAB_ANALYST_TOKEN": cluster.analyst_token,
    }


@pytest.mark.slow
def test_an_experiment_from_tokens_to_result_with_shards_and_a_real_device(env, tmp_path):
    def run(*arguments, **options):
        return fedab_command(*arguments, env=env, cwd=tmp_path, **options).stdout

    def start(*arguments):
        return subprocess.Popen(
            [*FEDAB, *arguments], env=env, cwd=tmp_path, stdout=subprocess.PIPE, text=True
        )

    (tmp_path / "spec.toml").write_text(SPEC)
    assert f"{NAME}: enrolling" in run("experiment", "create", "spec.toml")
    own, *rest = run("experiment", "tokens", NAME, "--count", 101).split()
    (tmp_path / "tokens").write_text("\n".join(rest))
    (tmp_path / "own").write_text(own)
    state = ("--state", "device.json")
    assert run("device", "enrol", NAME, "--token", "@own", *state).strip() in ("old", "new")
    run("device", "record", NAME, "x=1", *state)
    fleet = (
        "fleet",
        "spec.toml",
        "--devices",
        "100",
        "--tokens",
        "tokens",
        "--processes",
        "1",
        "--json",
    )
    with (
        start(*fleet, "--shard", "0/2", "--delay", "0.3") as first,
        start(*fleet, "--shard", "1/2", "--no-batch") as second,
        start("device", "participate", NAME, *state) as device,
    ):
        run("experiment", "collect", NAME, "--min-devices", 101, "--wait")
        assert [json.load(shard.stdout)["reported"] for shard in (first, second)] == [50, 50]
        assert "reported" in device.stdout.read()
    assert json.loads(run("device", "status", "--json", *state))["spent"] == {
        "epsilon": 1,
        "delta": 1e-6,
    }
    assert json.loads(run("experiment", "status", NAME, "--watch", "--json"))["state"] == "released"
    assert NAME in run("experiment", "list")
    result = json.loads(run("experiment", "result", NAME, "--estimand", "sate", "--json"))
    assert sum(arm["reported"] for arm in result["arms"]) == 101
    assert result["analysis"]["estimand"] == "sate"
    run("experiment", "collect", NAME, status=1)


@pytest.mark.slow
def test_errors_name_the_cause_and_the_remedy(env, cluster):
    with Analyst(cluster.server, token=cluster.analyst_token) as analyst:
        analyst.create(spec("idle"))
    for arguments, status, cause in [
        (["status", "absent"], 2, "no experiment 'absent'"),
        (["result", "idle"], 1, "Collect it first"),
        (["result", "idle", "--confidence", "nan"], 2, "confidence"),
        (["list", "--analyst-token", "x" * 20], 1, "analyst token is wrong"),
        (["list", "--patience", "nan"], 2, "--patience"),
        (["list", "--server", "nowhere"], 2, "HOST:PORT"),
        (
            ["list", "--server", "127.0.0.1:1", "--patience", 0],
            1,
            "Check that the server is running",
        ),
    ]:
        assert cause in fedab_here("experiment", *arguments, env=env, status=status).stderr


@pytest.mark.slow
def test_watch_draws_live_bars_on_a_terminal_and_ends_with_a_cancellation(env, cluster):
    with Analyst(cluster.server, token=cluster.analyst_token) as analyst:
        analyst.create(spec("watched"))
        for arm in "ab" * 3:
            with Device(cluster.server, state=None) as device:
                device.enrol("watched", token=cluster.enrolment_key, arm=arm)
        analyst.collect("watched")
    screen, terminal = pty.openpty()
    command = [*FEDAB, "experiment", "status", "watched", "--watch"]
    with ExitStack() as stack:
        popen = subprocess.Popen(command, env=env | {"TERM": "xterm"}, stderr=terminal)
        watch = stack.enter_context(popen)
        stack.callback(watch.kill)
        shown = b""
        while not all(part in shown for part in (b"advertise keys", b"0/6", b" left")):
            shown += os.read(screen, 4096)
        fedab_here("experiment", "cancel", "watched", "--collection-only", env=env)
        while b"cancelled the wave" not in shown:
            shown += os.read(screen, 4096)
        watch.wait(60)
    os.close(screen)
    os.close(terminal)
    assert watch.returncode == 1
    assert "No step" in fedab_here("experiment", "advance", "watched", env=env, status=1).stderr
    assert "cancelled" in fedab_here("experiment", "cancel", "watched", env=env).stdout


@pytest.mark.slow
def test_a_fleet_with_another_spec_than_the_servers_stops_at_once(env, cluster, tmp_path):
    text = SPEC.replace(NAME, "swapped")
    with Analyst(cluster.server, token=cluster.analyst_token) as analyst:
        analyst.create(tomllib.loads(text))
        (tmp_path / "spec.toml").write_text(text.replace('"old", "new"', '"new", "old"'))
        fleet = ("fleet", tmp_path / "spec.toml", "--devices", 50, "--processes", 1)
        done = fedab_command(*fleet, "--enrolment-key", cluster.enrolment_key, env=env, status=2)
        assert "differs from this spec in arms" in done.stderr
        assert sum(arm.enrolled for arm in analyst.status("swapped").arms) == 1


@pytest.mark.parametrize("daemon", ["server", "estimator"])
def test_every_flag_of_a_daemon_has_its_variable(daemon):
    flags = typer.main.get_command(app).commands[daemon].params
    assert flags
    assert [flag.envvar for flag in flags] == [f"FEDAB_{flag.name.upper()}" for flag in flags]


@pytest.mark.slow
def test_a_live_experiment_from_a_ramp_to_its_deletion(env, tmp_path):
    def run(*arguments, **options):
        return fedab_here("experiment", *arguments, env=env, cwd=tmp_path, **options)

    (tmp_path / "spec.toml").write_text(SPEC.replace(NAME, "live").replace("new", "</script>"))
    (tmp_path / "signer.pem").write_text(public(SIGNER))
    (tmp_path / "signer.key").write_text("-----BEGIN PRIVATE KEY-----")
    assert "Traffic: 12.5% of new" in run("create", "spec.toml", "--traffic", "12.5%").stdout
    assert "such as 10% or 0.1" in run("traffic", "live", 10, status=2).stderr
    assert json.loads(run("traffic", "live", "50%", "--json").stdout)["traffic"] == 0.5
    assert "Nothing was sent" in run("tokens", "live", "--signed-by", "signer.key", status=2).stderr
    run("tokens", "live", "--signed-by", "signer.pem")
    assert "every device shows </script>" in run("stop", "live", "--show", "</script>").stdout
    printed = run("rollout", "live").stdout
    found = json.loads(printed)
    assert "<" not in printed and (found["show"], found["arm_by_rule"]) == ("</script>", False)
    run("delete", "live")
    with Analyst(env["FEDAB_SERVER"], token=env["FEDAB_ANALYST_TOKEN"]) as analyst:
        assert "live" not in [status.name for status in analyst.experiments()]
