"""`record` runs only for those who have an outcome, so a server must not be able to slow it."""

import io
import json
import os
import shutil
import sys
from pathlib import Path

import pytest

from fedab_client import Device, InvalidInput, Policy, Unavailable, state, storage
from fedab_client.storage import FileStorage
from fedab_common import limits
from fedab_common.errors import Refused
from fedab_common.spec import Spec
from fedab_common.wire.v1.device_pb2 import EnrolResponse
from tests.device.offline import participant
from tests.support.system import spec

X = {"name": "x", "bounds": [0, 1], "missing": 0, "combine": "max"}
SMALL = Spec.parse(spec(metrics=[X], segments=[{"name": "s", "values": ["p"]}])).to_json()
LARGE = Spec.parse(
    spec(
        metrics=[
            X,
            *(X | {"name": f"{n:0128}", "quantile": 0.5, "buckets": [0.5]} for n in range(63)),
        ],
        segments=[{"name": "s", "values": [*(f"{n:0128}" for n in range(99)), "p"]}],
    )
).to_json()


def opened(path):
    return Device("127.0.0.1:1", state=path, policy=Policy())


def enrol(device, text):
    device.enrol_request("test", "a")
    device.enrolled("test", EnrolResponse(arm="a", spec=text))


def restarted(path, text=SMALL):
    """A new process's device, which an earlier one enrolled."""
    with opened(path) as device:
        enrol(device._participant, text)
    state.parse_spec.cache_clear()
    return opened(path)


def values_in(path):
    with FileStorage(path).transaction() as kept:
        return kept.experiments["test"].combined()


def work(action):
    """Its calls of fedab's functions and of fsync, and the bytes read and written."""
    calls, moved = [], []

    def note(frame, event, function):
        if event == "call" and "fedab" in frame.f_globals["__name__"]:
            calls.append(frame.f_code.co_name)
        elif event == "c_call" and function is os.fsync:
            calls.append("fsync")
        elif event == "c_return" and function.__name__ in ("read", "write"):
            file = function.__self__
            moved.append(file.tell() if isinstance(file, io.IOBase) else 0)

    sys.setprofile(note)
    try:
        action()
    finally:
        sys.setprofile(None)
    return calls, moved


def test_its_work_follows_neither_the_specs_size_nor_the_values(tmp_path):
    found = []
    for text in SMALL, SMALL.ljust(limits.MAX_SPEC_BYTES), LARGE:
        for x, label in (0, "p"), (1 / 3, "unlisted"), (-1, "p"):  # only the second changes x
            with restarted(tmp_path / str(len(found)), text) as device:
                first = work(lambda: device.record("test", {"x": 0, "s": "p"}))
                later = work(lambda: device.record("test", {"x": x, "s": label}))  # noqa: B023
            found.append((first, later))
    assert found == found[:1] * 9
    for calls, moved in found[0]:
        assert calls.count("fsync") == 2  # the file and its folder
        assert not {"parse", "parse_spec"}.intersection(calls)
        assert 4096 < sum(moved) < 2 * 4096 + 100


def test_a_call_that_changes_nothing_writes_nothing_for_one_who_has_recorded(tmp_path):
    with restarted(tmp_path / "device.json") as device:
        device.record("test", {"x": 1})
        calls, _ = work(lambda: device.progress("test"))
    assert "fsync" not in calls


def test_processes_that_share_a_file_see_each_others_values_and_changes(tmp_path):
    path = tmp_path / "device.json"
    with restarted(path) as one, opened(path) as other:
        one.record("test", {"x": 0.5})
        other.record("test", {"x": 0.25, "s": "p"})
        assert Path(f"{path}.values").stat().st_mode & 0o777 == 0o600
        other._participant.enrol_request("another", None)
        one.record("test", {"x": 0.125})
        assert values_in(path) == {"x\tmax": 0.5, "s": 0}
        other._participant.apply_rollout("test", None)  # which freezes the values
        one.record("test", {"x": 1})
        assert values_in(path) == {"x\tmax": 0.5, "s": 0}


def test_forgotten_values_do_not_come_back_from_a_file_that_a_crash_left(tmp_path):
    path, values = tmp_path / "device.json", tmp_path / "device.json.values"
    with restarted(path) as device:
        device.record("test", {"x": 1})
        shutil.copy(values, tmp_path / "left")
        device.forget("test")
        assert not values.exists()
        enrol(device._participant, SMALL)
    shutil.copy(tmp_path / "left", values)
    assert values_in(path) == {}
    assert not values.exists()


def test_forgetting_removes_the_values_of_a_record_that_was_cut_short(tmp_path):
    with restarted(tmp_path / "device.json") as device:
        device.record("test", {"x": 1})
        (tmp_path / "device.json.values").rename(tmp_path / "device.json.values.new")
        device.forget("test")
    assert not list(tmp_path.glob("*.values*"))


def test_a_stored_spec_is_found_without_comparing_its_text():
    one, other = (state.Enrolment("c", spec=SMALL.encode().decode()) for _ in range(2))
    assert one.spec is other.spec


def test_a_record_that_could_not_be_saved_is_not_kept(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    with restarted(tmp_path / "device.json") as device:
        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", full)
            with pytest.raises(Unavailable, match="No space left"):
                device.record("test", {"x": 1})
        device.record("test", {"s": "p"})
    assert values_in(tmp_path / "device.json") == {"s": 0}


def test_a_damaged_values_file_is_named_and_kept(tmp_path):
    opened(tmp_path / "device.json").close()
    (tmp_path / "device.json.values").write_text("[]")
    with pytest.raises(InvalidInput, match=r"device\.json\.values is damaged"):
        opened(tmp_path / "device.json")
    assert (tmp_path / "device.json.values").exists()


def test_a_device_refuses_a_spec_above_the_limit_but_opens_one_that_it_has_stored(tmp_path):
    padded, path = SMALL.ljust(limits.MAX_SPEC_BYTES + 1), tmp_path / "device.json"
    with pytest.raises(Refused, match="131,073 bytes as devices get it, and the limit is 131,072"):
        enrol(participant(), padded)
    enrolment = {"credential": "c", "arm": "a", "spec": padded}
    path.write_text(json.dumps({"version": 2, "experiments": {"test": enrolment}}))
    with opened(path) as device:
        device.record("test", {"x": 1})
    assert values_in(path) == {"x\tmax": 1}


def test_enrol_reads_the_state_file_once_when_it_has_nothing_to_ask(tmp_path):
    with restarted(tmp_path / "device.json") as device:
        device.enrol("test")  # this one asks for the rollout
        calls, _ = work(lambda: device.enrol("test"))
    assert calls.count(storage._parse.__name__) == 1
