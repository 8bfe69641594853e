"""Metrics with a window of their own, on a device. `client/web/test` replays the same vectors."""

import json
from pathlib import Path
from types import SimpleNamespace

import pytest

from fedab_client import Policy, flows
from fedab_client.participant import Participant
from fedab_client.storage import FileStorage, MemoryStorage
from fedab_common import encoding
from fedab_common.errors import InvalidInput
from fedab_common.spec import Spec
from fedab_common.trustee import reports
from fedab_common.wire.v1.device_pb2 import EnrolResponse, SendReportResponse, Task
from fedab_common.wire.v1.trustee_pb2 import GetKeyResponse
from fedab_server.aggregator.trustee_link import TrusteeLink
from tests.device.offline import enrolled, kept, participant, tell
from tests.device.test_record_cost import work

VECTORS = json.loads((Path(__file__).parents[1] / "vectors/windows.json").read_text())
SPEC = Spec.parse(VECTORS["spec"])
DAY, WINDOW = 86_400, SPEC.waves.window_seconds
OPENED = {"column": "opened", "bounds": [0, 1], "missing": 0, "combine": "max"}


class App:
    """A device in the vectors' experiment. It starts anew for each call, as an app may."""

    def __init__(self, monkeypatch, storage=None):
        self.clock, self.sent = 0, []
        self.storage = storage or MemoryStorage()
        measure = reports.measure
        monkeypatch.setattr(reports, "measure", lambda s, v: self.sent.append(v) or measure(s, v))
        monkeypatch.setattr(reports, "make", lambda *_: b"")
        self.device.enrol_request(SPEC.name, "a")
        offer = EnrolResponse(arm="a", spec=VECTORS["spec"], verification_key_hash=bytes(32))
        self.device.enrolled(SPEC.name, offer)

    @property
    def device(self):
        return Participant(self.storage, Policy(), lambda: 1e9 + self.clock)

    def record(self, clock, values):
        self.clock = clock
        self.device.record(SPEC.name, values)

    def step(self, clock, elapsed):
        """Gives the values of the report that the server is left with."""
        self.clock, script = clock, flows.step(self.device, SPEC.name)
        call = next(script)
        with pytest.raises(StopIteration):
            while True:
                version, left = call.request.version, WINDOW - elapsed
                call = script.send(SendReportResponse(version=version, window_left_seconds=left))
        return self.sent[-1]


def by_metric(read):
    return {metric.name: [read(v) for v in metric.variables] for metric in SPEC.metrics}


@pytest.mark.parametrize("online", [False, True], ids=["offline until the end", "online"])
@pytest.mark.parametrize(
    "person", VECTORS["people"] + VECTORS["taken_back"], ids=lambda person: person["name"]
)
def test_records_count_in_the_windows_that_the_vectors_say(monkeypatch, person, online):
    app = App(monkeypatch)
    for record in person["records"]:
        app.record(record["seconds"], record["values"])
        if online:
            app.step(app.clock, app.clock)
    for _ in range(2):  # by its own clock, and then as the answer has placed them
        values = app.step(9 * DAY, 9 * DAY)
        assert by_metric(lambda v: values.get(v.key)) == person["combined"]  # noqa: B023
    reported = by_metric(lambda v: v.reported(values.get(v.key, float("nan"))))
    assert reported == person["reported"]


@pytest.mark.parametrize("case", VECTORS["clocks"], ids=lambda case: case["name"])
def test_a_clock_that_jumps_moves_no_record_to_another_day(monkeypatch, case):
    app = App(monkeypatch)
    for event in case["events"]:
        if "answer" in event:
            values = app.step(event["clock"], event["answer"])
        else:
            app.record(event["clock"], event["values"])
    days = [m for m in SPEC.metrics if m.name.startswith("day")]
    assert [day.name for day in days if day.variables[0].key in values] == case["days"]


def test_waiting_records_stay_few_and_outlast_the_process(monkeypatch, tmp_path):
    app = App(monkeypatch, FileStorage(tmp_path / "device"))
    for second in range(DAY - 10, DAY + 20):
        app.storage = FileStorage(tmp_path / "device")
        app.record(second, {"spend": None if second == DAY + 4 else 1})
    with app.storage.transaction() as state:
        assert len(state.experiments[SPEC.name].timeline.waiting) == 16
    values = app.step(2 * DAY, 2 * DAY)
    assert by_metric(lambda v: values.get(v.key))["count"] == [15]


@pytest.mark.parametrize(("jump", "sent"), [(0.5, 1), (DAY, 2), (-DAY, 2)])
def test_only_the_clocks_decide_whether_a_report_is_replaced(monkeypatch, jump, sent):
    app = App(monkeypatch)
    app.step(2 * DAY + jump, 2 * DAY)
    assert len(app.sent) == sent


def among_peers(windows, now):
    metrics = [{"name": f"{n}", **OPENED, "window_seconds": [n, n + 1]} for n in range(windows)]
    waves = {"devices": 100, "window_seconds": 64}
    return enrolled(participant(now), metrics=metrics, waves=waves)


def test_among_peers_a_wave_takes_each_windows_value_and_its_end_erases_them():
    now = 0
    device = among_peers(3, lambda: now)
    now = 1
    device.record("test", {"opened": 1})
    now = 70
    tell(device, advertise=Task.Advertise(), window_left_seconds=-6)
    spec = device.spec("test")
    assert kept(device).wave.encoded == encoding.encode(spec, {spec.metrics[1].variables[0].key: 1})
    tell(device, over=Task.Over(final=True))
    assert kept(device).timeline is None


def test_no_number_of_windows_slows_a_record_or_the_answer_after_it():
    recording, answering = [], []
    for windows, records in (1, 1), (64, 1), (64, 0), (64, 30):
        device = among_peers(windows, lambda: 0)
        for _ in range(records):
            recording.append(work(lambda: device.record("test", {"opened": 1}))[0])  # noqa: B023
        calls, _ = work(lambda: tell(device, wait={}, window_left_seconds=60))  # noqa: B023
        answering.append(calls.count("join"))
    assert recording[0] == recording[1]
    assert answering[1:] == [66 * 64] * 3  # a batch for each period that 65 edges make


@pytest.mark.parametrize(
    ("days", "window", "cause"), [(8, [0, DAY], "a metric's window"), (91, None, "above 90 days")]
)
def test_a_trustee_that_would_refuse_the_window_is_named_at_once(days, window, cause):
    released = GetKeyResponse(public_key=bytes.fromhex(SPEC.aggregation.trustee))
    link = SimpleNamespace(call=lambda *_: released, _of=lambda _: SimpleNamespace(address="there"))
    table = SPEC.model_dump() | {"waves": {"devices": 9, "window_seconds": days * DAY}}
    spec = Spec.parse(table | {"metrics": [{"name": "x", **OPENED, "window_seconds": window}]})
    with pytest.raises(InvalidInput, match=f"too old for .*{cause}"):
        TrusteeLink.check(link, spec)
    released.takes_all_windows = True
    TrusteeLink.check(link, spec)
