"""The device as an app uses it: with a fallback, a timer and consent, offline as well as on."""

import json
import shutil

import pytest

from fedab_client import (
    AsyncDevice,
    Device,
    FedabError,
    NotFound,
    Policy,
    Unavailable,
    flows,
)
from fedab_common.errors import InvalidInput
from fedab_common.wire import connection, rpcs
from fedab_common.wire.v1.device_pb2 import SendReportResponse, Task
from tests.aggregator.test_with_trustee import EXACT, bytes_held, crowd, means, with_trustee
from tests.device.offline import WAVES, enrolled, kept, participant, tell
from tests.device.test_reports import REPORTS, finish
from tests.support.system import KEY, spec

NOWHERE = "127.0.0.1:1"
ANY_NOISE = Policy(max_epsilon=EXACT["epsilon"])
WINDOW = {"waves": {"devices": 100, "window_seconds": 60}}


@pytest.fixture
async def reporting(tmp_path):
    async with with_trustee(tmp_path, str(tmp_path / "db"), privacy=EXACT) as system:
        yield system


@pytest.fixture
def patiences(monkeypatch):
    """For how long each failed call would be retried."""
    asked = []
    monkeypatch.setattr(connection, "backoff", lambda seconds, _: asked.append(seconds) or ())
    return asked


async def enrolments(system, name="test"):
    return [arm.enrolled for arm in (await system.status(name)).arms]


async def create_again(system):
    await system.analyst(rpcs.CANCEL, experiment="test", for_good=True)
    assert (await system.analyst(rpcs.DELETE, experiment="test")).done
    await system.create()


def test_offline_an_app_gets_its_fallback_with_no_retry_and_records_in_vain(tmp_path, patiences):
    with Device(NOWHERE, state=tmp_path / "device") as device:
        assert device.enrol("test", fallback="a") == "a"
    with Device(NOWHERE, state=tmp_path / "device") as device:
        device.record("test", {"x": 1})
        assert (device.step(), patiences) == ({}, [0])
        with pytest.raises(Unavailable):
            device.enrol("test")
        assert patiences == [0, 30]
        with pytest.raises(NotFound):
            device.record("misspelt", {"x": 1})


def test_offline_a_member_gets_its_arm_and_its_timer_a_reason_with_no_retry(patiences):
    with Device(NOWHERE, state=None) as device:
        for name in "one", "two":
            enrolled(device._participant, name, **WAVES)
        assert (device.enrol("one", fallback="b"), patiences) == ("a", [])
        assert device.enrol("one", arm="b", fallback="b") == "a"
        found = device.step()
    assert (list(found), patiences) == (["one", "two"], [0, 0])
    for progress in found.values():
        assert not progress.done and progress.retry_after and "Cannot reach" in progress.reason


def test_a_state_file_that_fails_gives_the_fallback_too(tmp_path):
    with Device(NOWHERE, state=tmp_path / "device") as device:
        (tmp_path / "device.new").mkdir()
        assert device.enrol("test", fallback="a") == "a"
        device.record("test", {"x": 1})


async def test_a_record_does_not_fail_when_the_traffic_has_grown(system):
    await system.analyst(rpcs.CREATE_EXPERIMENT, spec=json.dumps(spec()), traffic=0)
    device = await system.enrol("b")
    await system.analyst(rpcs.SET_TRAFFIC, experiment="test", traffic=1)
    await device.step("test")
    device.record("test", {"x": 1})
    assert (device.arms(), kept(device).values) == ({"test": "a"}, {})
    assert await device.enrol("test", token=KEY, arm="b") == "b"


@pytest.mark.parametrize("reports_since", [1, 3])
async def test_a_restored_state_gets_its_purchase_counted(reporting, tmp_path, reports_since):
    await crowd(reporting, 2)
    device = await reporting.enrol("a", value=0, state=tmp_path / "now/device", policy=ANY_NOISE)
    shutil.copytree(tmp_path / "now", tmp_path / "backup")
    for _ in range(reports_since):
        await device.step("test")
    restored = AsyncDevice(reporting.tap, state=tmp_path / "backup/device", policy=ANY_NOISE)
    restored.record("test", {"x": 1})
    assert (await restored.step("test")).state == "reported"
    await reporting.collect()
    assert await means(reporting) == pytest.approx([1 / 3, 1], abs=0.1)


@pytest.mark.parametrize(("left", "counted"), [(30, 1), (-5, 0.5), (-20, 0.25)])
def test_the_next_answer_places_the_records_of_a_clock_that_was_put_forward(left, counted):
    now = 0
    device = enrolled(participant(lambda: now), **WAVES | WINDOW)
    device.record("test", {"x": 0.25})
    for now, value in (1000, 0.5), (1010, 1):  # noqa: B007
        device.record("test", {"x": value})
    tell(device, wait={}, window_left_seconds=left)
    assert kept(device).combined() == {"x": counted}


def test_a_clock_that_is_put_back_does_not_reopen_a_window():
    now = 0
    device = enrolled(participant(lambda: now), **WAVES | WINDOW)
    tell(device, wait={}, window_left_seconds=0)
    now = -1000
    device.record("test", {"x": 1})
    tell(device, advertise=Task.Advertise(), window_left_seconds=5)
    assert kept(device).values == {}


def test_after_a_jump_a_device_reports_again_although_it_recorded_nothing():
    now = 0
    device = enrolled(participant(lambda: now), **REPORTS | WINDOW)
    now = 1000
    next(script := flows.step(device, "test"))
    script.send(SendReportResponse(version=1, window_left_seconds=30))
    progress = finish(script, SendReportResponse(version=2, window_left_seconds=30))
    assert (progress.state, progress.retry_after) == ("reported", 30)


@pytest.mark.parametrize("limit", [{"max_epsilon": 0.5}, {"budget_epsilon": 0.5}])
@pytest.mark.parametrize("has_get_spec", [True, False])
async def test_a_device_stays_out_of_an_experiment_that_it_would_decline(
    system, limit, has_get_spec
):
    async def as_released(rpc, *_):
        if rpc is rpcs.GET_SPEC:
            raise InvalidInput("It does not offer this service.")

    await system.create()
    system.tap.meddle = None if has_get_spec else as_released
    device = await system.enrol("b", policy=Policy(**limit))
    assert (device.arms(), (await device.step("test")).state) == ({"test": "a"}, "declined")
    assert await enrolments(system) == [0, 0 if has_get_spec else 1]


async def test_a_budget_counts_the_experiments_whose_wave_is_still_to_come(system):
    device = AsyncDevice(system.tap, state=None, policy=Policy(budget_epsilon=2))
    for name in "one", "two", "three":
        await system.create(name)
        await device.enrol(name, token=KEY, arm="b")
    assert device.arms() == {"one": "b", "two": "b", "three": "a"}
    device.forget("one")
    assert await device.enrol("three", token=KEY, arm="b") == "b"


async def test_an_opt_out_withdraws_the_report_once_it_can_and_stands_for_good(reporting, tmp_path):
    async def offline(*_):
        raise Unavailable

    heard, path = [], tmp_path / "device"
    await reporting.enrol("b", state=path, policy=ANY_NOISE)
    await reporting.create("later")
    device = AsyncDevice(reporting.tap, state=path, on_change=lambda *change: heard.append(change))
    reporting.tap.meddle = offline
    assert not await device.opt_out()
    assert (heard, device.opted_out()) == ([("test", "a")], True) and bytes_held(reporting)
    assert json.loads(path.read_text())["experiments"]["test"]["values"] == {}

    reporting.tap.meddle, reporting.tap.calls = None, []
    assert await device.enrol("later", token=KEY, arm="b", fallback="a") == "a"
    with pytest.raises(FedabError, match="opted out"):
        await device.enrol("later", token=KEY, arm="b")
    device.record("later", {"x": 1})
    for _ in range(2):
        assert (await device.step())["test"].state == "declined"
    assert [request.withdraw for _, request, _, _ in reporting.tap.calls] == [True]
    assert not bytes_held(reporting)

    device.opt_in()
    assert [await device.enrol(name, token=KEY, arm="b") for name in ("test", "later")] == [
        "a",
        "b",
    ]


@pytest.mark.parametrize("history", ["waiting", "stopped", "enrolled by 0.3"])
async def test_a_device_joins_an_experiment_that_is_created_again(system, history):
    await system.create()
    device = await system.enrol("b")
    if history == "stopped":
        await system.analyst(rpcs.STOP, experiment="test", show="b")
        await device.step("test")
    if history == "enrolled by 0.3":
        kept(device).created_at = 0
    old = await system.link.call(
        rpcs.GET_ROLLOUT, rpcs.GET_ROLLOUT.request(experiment="test"), None
    )
    await create_again(system)
    await device.step("test")
    assert device.arms() == {"test": "a"}
    assert await device.enrol("test", token=KEY, arm="b") == "b"
    assert (await enrolments(system), kept(device).values) == ([0, 1], {})
    old.show = "a"
    device._participant.apply_rollout("test", old)  # as a proxy may have kept it
    assert device.arms() == {"test": "b"}


def test_a_server_cannot_pass_the_limit_for_one_experiment_by_creating_it_again():
    device = participant(max_epsilon=2.5)
    for created_at in range(1, 6):
        enrolled(device, **REPORTS)
        kept(device).created_at = created_at
        device.begin_step("test")
        again = rpcs.GET_ROLLOUT.response(arms="ab", created_at=created_at + 1)
        device.apply_rollout("test", again)
    assert device.spent().epsilon == 2
