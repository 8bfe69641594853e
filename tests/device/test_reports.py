"""A device's side of the two modes with a trustee."""

import json
import math
from fractions import Fraction

import pytest

from fedab_client import AsyncDevice, Device, Policy, Spent, Unavailable, flows
from fedab_client.storage import FileStorage
from fedab_common.errors import InvalidInput, Refused
from fedab_common.trustee.reports import Report
from fedab_common.wire import rpcs
from fedab_common.wire.v1.device_pb2 import EnrolResponse, SendReportResponse
from tests.device.offline import WAVES, enrolled, enrolled_earlier, kept, participant
from tests.fleet.simulated import SHARP, with_trustee
from tests.support.commands import fedab_command
from tests.support.system import KEY

A_KEY = "09" + "00" * 31
REPORTS = WAVES | {"aggregation": {"masks": "trustee", "trustee": A_KEY}}


@pytest.fixture
async def trusted(tmp_path):
    async with with_trustee(tmp_path) as system:
        yield system


def finish(script, reply):
    with pytest.raises(StopIteration) as end:
        script.send(reply)
    return end.value.value


async def test_enrol_reports_and_every_step_replaces_the_report_for_one_charge(trusted, tmp_path):
    await trusted.create(aggregation=trusted.masks("trustee"), **SHARP)
    policy = Policy(max_epsilon=5000, budget_epsilon=5000, trustees=[trusted.trustee])
    people = [("a", None), ("a", None), ("b", 1), ("b", 0.5)]
    for number, (arm, value) in enumerate(people):
        device = AsyncDevice(trusted.tap, state=tmp_path / f"{number}.json", policy=policy)
        await device.enrol("test", token=KEY, arm=arm)
        assert device.progress("test").state == "reported"
        await device.enrol("test")
        if value:
            device.record("test", {"x": value})
        assert [(await device.step("test")).state for _ in "12"] == ["reported"] * 2
    assert device.spent() == Spent(5000, Fraction(1, 10**6))

    # Those who recorded nothing made the same calls, of the same size, as those who did.
    calls = [(rpc.method, request.ByteSize()) for rpc, request, _, _ in trusted.tap.calls]
    assert calls == calls[:6] * 4
    sent = [request for request, _ in trusted.tap.sent(rpcs.SEND_REPORT)][:3]
    assert [request.version for request in sent] == [1, 2, 3]
    parts = zip(*(Report.parse(request.report) for request in sent), strict=True)
    assert [len(set(part)) for part in parts] == [1, 3, 3, 3, 3]

    await trusted.collect()
    await trusted.settled()
    assert (await trusted.release()).result.effects[0].estimate == pytest.approx(0.75, abs=0.1)
    assert (await device.step("test")).state == "reported"
    assert json.loads((tmp_path / "3.json").read_text())["experiments"]["test"]["values"] == {}
    with Device("127.0.0.1:1", state=tmp_path / "3.json", patience=0) as offline:
        assert offline.step("test").state == "reported"


async def test_a_version_is_saved_and_charged_before_it_is_sent(trusted, tmp_path):
    await trusted.create(aggregation=trusted.masks("trustee"), metrics=SHARP["metrics"])
    path, saved = tmp_path / "device.json", []

    async def lose(rpc, request, token):
        if rpc is rpcs.SEND_REPORT:
            state = json.loads(path.read_text())
            saved.append((state["experiments"]["test"]["report"]["version"], len(state["ledger"])))
            raise Unavailable

    trusted.tap.meddle = lose
    device = AsyncDevice(trusted.tap, state=path)
    assert await device.enrol("test", token=KEY, arm="b") == "b"
    with pytest.raises(Unavailable):
        await device.step("test")
    assert (saved, device.progress("test").state) == ([(1, 1), (2, 1)], "waiting")
    trusted.tap.meddle = None
    assert (await AsyncDevice(trusted.tap, state=path).participate("test")).state == "reported"
    assert trusted.tap.sent(rpcs.SEND_REPORT)[0][0].version == 3


async def test_with_both_masks_a_repeated_upload_is_the_same_and_the_sum_is_right(
    trusted, tmp_path
):
    await trusted.create(aggregation=trusted.masks("both"), **SHARP)
    policy = Policy(max_epsilon=5000, min_honest=2, trustees=[trusted.trustee])
    devices = [
        await trusted.enrol(arm, value=arm == "b", state=tmp_path / f"{n}.json", policy=policy)
        for n, arm in enumerate("ab" * 4)
    ]
    await trusted.collect()
    for _ in range(2):
        await trusted.step(devices)
    lost = []

    async def lose(rpc, request, token):
        if rpc is rpcs.UPLOAD_COUNTS:
            lost.append(request)
            raise Unavailable

    trusted.tap.meddle = lose
    with pytest.raises(Unavailable):
        await devices[0].step("test")
    trusted.tap.meddle = None
    await trusted.finish(devices)
    assert lost[0].for_trustee
    assert lost[0] in [request for request, _ in trusted.tap.sent(rpcs.UPLOAD_COUNTS)]
    assert (await trusted.release()).result.effects[0].estimate == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    "policy", [{"trustees": ["ab" * 32]}, {"max_epsilon": 0.5}, {"budget_epsilon": 0.5}]
)
def test_no_report_leaves_a_device_whose_policy_forbids_it(policy):
    device = enrolled_earlier(participant(**policy), **REPORTS)
    assert list(flows.enrol(device, "test", None, None)) == []
    assert (device.progress("test").state, device.spent()) == ("declined", Spent(0, 0))


def test_a_device_that_came_too_late_is_left_out_and_stays_charged():
    device = enrolled(participant(), **REPORTS)
    next(script := flows.step(device, "test"))
    assert finish(script, SendReportResponse(final=True)).state == "left-out"
    assert device.spent().epsilon == 1


def test_a_state_that_was_set_back_catches_up_with_the_servers_version():
    device = enrolled(participant(), **REPORTS)
    next(script := flows.step(device, "test"))
    assert script.send(SendReportResponse(version=7)).request.version == 8  # as 0.3 answers
    assert device.progress("test").state == "waiting"
    assert finish(script, SendReportResponse(version=8)).state == "reported"


def test_no_server_can_make_one_step_send_more_than_two_reports():
    next(script := flows.step(enrolled(participant(), **REPORTS), "test"))
    script.send(SendReportResponse(version=1, superseded=True))
    assert finish(script, SendReportResponse(version=2, superseded=True)).state == "waiting"


def test_a_second_answer_to_enrol_changes_neither_the_id_nor_the_binding():
    device = enrolled(participant(), **REPORTS)
    first = kept(device).report
    again = EnrolResponse(arm="b", spec=kept(device).spec, verification_key_hash=b"x" * 32)
    assert device.enrolled("test", again) == "a"
    assert kept(device).report is first
    again.verification_key_hash = b""
    with pytest.raises(Refused, match="does not fit a trustee"):
        device.enrolled("test", again)


Y = {"name": "y", "bounds": [0, 1], "missing": 0}
HUGE = {"name": "x", "bounds": [-1e50, 1e50], "missing": "skip", "combine": "sum"}


@pytest.mark.parametrize(
    ("served", "ignored"),
    [
        ({"metrics": [Y]}, True),
        ({"metrics": [Y], "segments": [{"name": "x", "values": ["de"]}]}, True),
        ({"metrics": [Y, HUGE]}, False),
        ({"metrics": [Y, HUGE | {"bounds": [0, 1e-49], "quantile": 0.5}]}, False),
    ],
)
def test_no_served_spec_lets_a_value_stop_a_device_that_pins_a_trustee(served, ignored, caplog):
    sizes = set()
    for values in ([], [1], [math.inf, math.inf], [-(10**400)], [5e-324], ["de"]):
        device = enrolled(participant(trustees=[A_KEY]), **REPORTS | served)
        for value in values:
            device.record("test", {"x": value, "y": 1})
            assert kept(device).combined()["y"] == 1
        if values == [1]:
            assert ("was not recorded" in caplog.text) == ignored
        sizes.add(next(flows.step(device, "test")).request.ByteSize())
    assert len(sizes) == 1


def test_a_spec_stripped_of_a_missing_rule_is_refused_before_any_value_is_known():
    with pytest.raises(InvalidInput, match="would tell who has an outcome"):
        enrolled(participant(trustees=[A_KEY]), aggregation={"masks": "both", "trustee": A_KEY})


@pytest.mark.parametrize(("pins", "status", "total"), [((), 2, None), ([A_KEY], 0, 5)])
def test_the_command_records_text_and_repeats_and_remembers_a_pin(tmp_path, pins, status, total):
    path, metric = tmp_path / "device.json", Y | {"combine": "sum"}
    with Device("127.0.0.1:1", state=path, policy=Policy(trustees=pins)) as device:
        served = {"metrics": [metric], "segments": [{"name": "plan", "values": ["a=b"]}]}
        enrolled(device._participant, **REPORTS | served)
    values = ("y=2", "plan=a=b", "y=3", "country=de")
    done = fedab_command("device", "record", "test", *values, "--state", path, status=status)
    assert "no value called 'country'" in done.stderr
    with FileStorage(path).transaction() as state:
        assert list(state.experiments["test"].combined().values()) == ([total, 0] if total else [])
