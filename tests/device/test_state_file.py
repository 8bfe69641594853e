import json
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from fedab_client import AsyncDevice, Device, InvalidInput, Policy, Unavailable, policy
from fedab_client.participant import Participant, StepMessage
from fedab_client.storage import FileStorage, MemoryStorage
from fedab_common.wire import connection, rpcs
from tests.device.offline import joined
from tests.support.system import ANY_CROWD

NOWHERE = "127.0.0.1:1"
FORMAT_1 = Path(__file__).parents[1] / "fixtures/format-1"


async def test_a_device_restarted_after_every_lost_message_goes_on(system, drawn, tmp_path):
    path, lost = tmp_path / "device.json", []
    others = await system.populate(4)
    await system.enrol("a", state=path)
    await system.collect()

    async def lose(rpc, request, token):
        if rpc is not rpcs.GET_TASK:
            lost.append((rpc, request))
            raise Unavailable

    for _ in range(4):
        system.tap.meddle = lose
        with pytest.raises(Unavailable):
            await AsyncDevice(system.tap, state=path, policy=ANY_CROWD).step("test")
        system.tap.meddle = None
        await AsyncDevice(system.tap, state=path, policy=ANY_CROWD).step("test")
        rpc, request = lost[-1]
        assert system.tap.sent(rpc)[-1][0] == request
        await system.step(others)

    assert len(drawn) == 9
    assert await system.released_sums() == system.plain_sums(drawn)
    kept = json.loads(path.read_text())["experiments"]["test"]
    assert (kept["wave"], kept["values"], kept["ended"]["ending"]) == (None, {}, "reported")
    assert path.stat().st_mode & 0o777 == 0o600
    with Device(NOWHERE, state=path) as offline:
        assert offline.enrol("test") == "a"
        assert offline.step("test").state == "reported"


async def test_nothing_is_sent_that_could_not_be_saved(system, tmp_path, monkeypatch):
    path = tmp_path / "device.json"
    await system.populate(4)
    device = await system.enrol("a", state=path)
    await system.collect()
    before = path.read_bytes()

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(Unavailable, match="No space left"):
        await device.step("test")
    assert path.read_bytes() == before
    assert not system.tap.sent(rpcs.ADVERTISE_KEYS)


@pytest.mark.parametrize("in_memory", [False, True])
def test_experiments_that_ask_at_once_cannot_overspend(tmp_path, monkeypatch, in_memory):
    memory, entry = MemoryStorage(), policy.Charge
    # Holds open the moment between checking the budget and charging it.
    monkeypatch.setattr(policy, "Charge", lambda *given: time.sleep(0.05) or entry(*given))

    def opened():
        storage = memory if in_memory else FileStorage(tmp_path / "device.json")
        return Participant(storage, Policy(budget_epsilon=3))

    with ThreadPoolExecutor(8) as pool:
        answers = list(pool.map(lambda name: joined(opened(), name), "abcdefgh"))
    assert sum(isinstance(answer, StepMessage) for answer in answers) == 3
    assert opened().spent().epsilon == 3


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('{"version": 6}', "state format 6.*Upgrade"),
        ('{"version": 2, "experiments": {"a": {}}}', "damaged"),
        ('{"version": 1, "experiments": {"a": []}}', "damaged"),
        ('{"version": 1, "ledger": 5}', "damaged"),
        ('{"version": 1, "unknown": 5}', "damaged"),
        ("[]", "damaged"),
        ("", "damaged"),
    ],
)
def test_an_unknown_or_damaged_file_stops_start_up_and_is_kept(tmp_path, content, cause):
    path = tmp_path / "device.json"
    path.write_text(content)
    with pytest.raises(InvalidInput, match=cause):
        Device(NOWHERE, state=path)
    assert path.read_text() == content


@pytest.mark.parametrize("number", range(6))
def test_a_file_of_format_1_opens_whole_at_every_step(tmp_path, number):
    path = Path(shutil.copy(FORMAT_1 / f"device-{number}.json", tmp_path))
    before = json.loads(path.read_text())
    Device(NOWHERE, state=path).close()
    after = json.loads(path.read_text())
    assert (before["version"], after["version"]) == (1, 5)
    assert [list(entry.values()) for entry in after["ledger"]] == [
        [*entry.values(), None]
        for entry in before["ledger"]  # with no date
    ]
    assert any(old["attempt"] for old in before["experiments"].values())
    for name, old in before["experiments"].items():
        kept = after["experiments"][name]
        assert all(kept[key] == old[key] for key in ("credential", "arm", "spec", "revealed"))
        assert {key: running["value"] for key, running in kept["values"].items()} == old["values"]
        if ended := old["ended"]:
            assert list(kept["ended"].values())[:4] == list(ended.values())
        if under_way := old["attempt"]:
            wave = kept["wave"]
            assert list(wave["protocol"].values()) == list(under_way["protocol"].values())
            assert wave["id"] == under_way["collection"]
            assert (wave["encoded"], wave["plan"]) == (under_way["encoded"], under_way["plan"])


def test_a_file_of_format_4_opens_with_the_values_beside_it(tmp_path):
    for name in "device.json", "device.json.values":
        shutil.copy(FORMAT_1.with_name("state-4") / name, tmp_path)
    before = json.loads((tmp_path / "device.json").read_text())
    Device(NOWHERE, state=tmp_path / "device.json").close()
    after = json.loads((tmp_path / "device.json").read_text())
    undated = [entry | {"dated": None} for entry in before["ledger"]]
    assert (before["version"], after["version"], after["ledger"]) == (4, 5, undated)
    recorded = {"values": {"x": {"value": 0.5, "count": 1}}}
    assert (
        after["experiments"]["test"].items() >= (before["experiments"]["test"] | recorded).items()
    )


def test_retries_back_off_with_jitter(monkeypatch):
    monkeypatch.setattr(connection.time, "monotonic", lambda: 0.0)
    first, second = (
        [next(pauses) for _ in range(12)] for pauses in [connection.backoff(60, 0) for _ in "12"]
    )
    assert first != second
    assert first[:7] == sorted(first[:7])
    assert first[0] <= 0.1 < 5 <= first[-1] <= 10
    assert list(connection.backoff(60, -60)) == []


def test_the_sdk_loads_no_database_cli_or_report_library():
    probe = "import sys, fedab_client; print(*{name.split('.')[0] for name in sys.modules})"
    loaded = subprocess.run(
        [sys.executable, "-c", probe], capture_output=True, text=True, check=True
    )
    heavy = {"sqlalchemy", "sqlite3", "typer", "rich", "jinja2", "scipy", "fedab_server", "fedab"}
    assert "grpc" in loaded.stdout.split()
    assert not heavy.intersection(loaded.stdout.split())
