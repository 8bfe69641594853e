"""Each released commit against today's code, among peers."""

import json
import re
import subprocess
from contextlib import ExitStack

import pytest

from fedab import Analyst
from fedab_client import Device
from fedab_common.errors import FedabError
from tests.compat.releases import EXACT, FORMAT_1, HERE, NEW, run, server, since
from tests.support.system import spec

pytestmark = [pytest.mark.compat, since(FORMAT_1)]

EVERYONE = range(10)  # arm a holds 0, 0.2, … and arm b 0.1, 0.3, …


def devices(python, address, folder, names, action, numbers=EVERYONE):
    names = ",".join(names)
    return run(python, HERE / "program.py", address, folder, names, action, *numbers).split()


def assert_exact(result):
    effect = result["effects"][0]
    assert [effect["control_mean"], effect["arm_mean"]] == pytest.approx([0.4, 0.5], abs=0.02)
    assert [arm["reported"] for arm in result["arms"]] == [5, 5]


def keys(record):
    """Every path through a JSON value."""
    if isinstance(record, list):
        return {path for item in record for path in keys(item)}
    items = record.items() if isinstance(record, dict) else ()
    return {(key, *path) for key, value in items for path in keys(value) | {()}}


def test_the_released_code_is_the_one_installed(old):
    where = run(old, "-c", "import fedab_client.device as m; print(m.__file__)")
    assert ".venv-released" in where


@pytest.mark.parametrize("today", [False, True], ids=["created-by-released", "created-today"])
def test_released_commands_run_an_experiment_on_todays_server(old, today, estimator, tmp_path):
    creator = NEW if today else old
    run(creator, "-m", "fedab", "init", "shop.toml", cwd=tmp_path)
    # What the file's own comment tells an analyst whose devices are older than Laplace noise.
    draft = tmp_path / "shop.toml"
    draft.write_text(re.sub(r'(?m)^mechanism = "laplace".*', "", draft.read_text()))
    with server(NEW, str(tmp_path / "fedab.db"), estimator) as address:

        def fedab(*arguments, python=old):
            return run(python, "-m", "fedab", *arguments, "--server", address, cwd=tmp_path)

        fedab("experiment", "create", "shop.toml", python=creator)
        state = ("--state", "phone.json")
        fedab("device", "enrol", "shop", *state)
        with Device(address, state=tmp_path / "copy.json") as device:
            device.enrol("shop")
            columns = [metric["name"] for metric in device.spec("shop")["metrics"]]
            run(
                old,
                "-m",
                "fedab",
                "device",
                "record",
                "shop",
                *(f"{c}=1" for c in columns),
                *state,
                cwd=tmp_path,
            )
            device.record("shop", dict.fromkeys(columns, 1))
            with ExitStack() as stack:
                released = [old, "-I", "-m", "fedab"]
                background = [
                    stack.enter_context(
                        subprocess.Popen([*released, *words, "--server", address], cwd=tmp_path)
                    )
                    for words in (
                        ["fleet", "shop.toml", "--devices", "100", "--processes", "1"],
                        ["device", "participate", "shop", *state],
                        ["experiment", "collect", "shop", "--min-devices", "102", "--wait"],
                    )
                ]
                for process in background:
                    stack.callback(process.kill)
                assert device.participate("shop", timeout=120).state == "reported"
                assert [process.wait(60) for process in background] == [0, 0, 0]
        for command in (["status", "shop"], ["list"], ["result", "shop"]):
            then, now = (
                json.loads(fedab("experiment", *command, "--json", python=p)) for p in (old, NEW)
            )
            assert keys(then) <= keys(now)
        assert sum(arm["reported"] for arm in then["arms"]) == 102
        assert then["effects"][0]["estimate"] == now["effects"][0]["estimate"]


def test_what_the_release_stored_opens_and_finishes(old, any_database, estimator, tmp_path):
    """Each experiment is stopped after so many steps. Half of the devices are then upgraded."""
    stops = {"enrolling": None, "aborted": None, "midway": 2, "revealing": 3, "released": 4}
    with server(old, any_database, estimator) as address, Analyst(address) as analyst:
        for name in stops:
            analyst.create(spec(name, privacy=EXACT))
        devices(old, address, tmp_path, stops, "enrol")
        for name in stops.keys() - {"enrolling"}:
            analyst.collect(name)
        for step in range(4):
            due = [name for name, steps in stops.items() if step < (steps or 0)]
            devices(old, address, tmp_path, due, "step")
        analyst.advance("aborted")
        analyst.wait("aborted")
        analyst.wait("released")
        before = analyst.result("released").effects

    with server(NEW, any_database, estimator) as address, Analyst(address) as analyst:
        assert analyst.result("released").effects == before
        assert "too small to protect" in analyst.status("aborted").reason
        assert not analyst.status("released").can_collect
        analyst.collect("enrolling")
        analyst.collect("aborted")
        for step in range(4):
            due = [name for name, steps in stops.items() if step >= (steps or 0)]
            devices(old, address, tmp_path, due, "step", EVERYONE[:5])
            devices(NEW, address, tmp_path, due, "step", EVERYONE[5:])
        for name in stops:
            assert analyst.wait(name).state == "released"
            assert_exact(analyst.result(name).to_dict())
    for number in EVERYONE:
        with Device(address, state=tmp_path / f"{number}.json") as device:
            assert device.spent().epsilon == 10_000 * len(stops)


def test_a_released_replica_serves_nothing_once_a_new_one_has_migrated(
    old, any_database, estimator
):
    with server(old, any_database, estimator) as stale, Analyst(stale, patience=0) as analyst:
        analyst.create(spec())
        with server(NEW, any_database, estimator) as address, Analyst(address) as current:
            with Device(stale, state=None, patience=0) as device, pytest.raises(FedabError):
                device.enrol("test", arm="a")
            with pytest.raises(FedabError):
                analyst.status("test")
            assert [arm.enrolled for arm in current.status("test").arms] == [0, 0]


@pytest.mark.parametrize(
    "command", [["plan", "--devices", "500,500"], ["simulate", "--repeats", "50"]]
)
def test_json_keeps_its_fields(old, command):
    words = [command[0], HERE.parents[1] / "examples/checkout.toml", *command[1:], "--json"]
    then, now = (json.loads(run(python, "-m", "fedab", *words)) for python in (old, NEW))
    assert keys(then) <= keys(now)


_SURFACE = """
import inspect, json, typer, fedab, fedab_client
from fedab.main import app

def flags(command, path):
    yield from (f"{path} {flag}" for p in command.params for flag in p.opts if flag[0] == "-")
    yield from (f"{path} ${p.envvar}" for p in command.params if p.envvar)
    for name, sub in getattr(command, "commands", {}).items():
        yield from flags(sub, f"{path} {name}")

def parameters(name, thing):
    if inspect.isfunction(thing):
        for place, p in enumerate(inspect.signature(thing).parameters.values()):
            yield f"{name}({p.name}{'' if p.kind is p.KEYWORD_ONLY else f' at {place}'})"
    elif inspect.isclass(thing):
        yield name
        for member, value in inspect.getmembers(thing, inspect.isfunction):
            if value.__module__.startswith("fedab") and (member == "__init__" or member[0] != "_"):
                yield from parameters(f"{name}.{member}", value)

public = [p for m in (fedab, fedab_client) for n in m.__all__ for p in parameters(n, getattr(m, n))]
print(json.dumps([*public, *flags(typer.main.get_command(app), "fedab")]))
"""


def test_every_released_name_argument_and_flag_remains(old):
    then, now = (set(json.loads(run(python, "-c", _SURFACE))) for python in (old, NEW))
    assert len(then) > 200
    assert then - now == set()
