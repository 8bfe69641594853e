"""A budget for a period. `docs/protocol/privacy.md` has the argument that these tests check."""

import json
import random
import shutil
from pathlib import Path

import pytest

from fedab_client import AsyncDevice, InvalidInput, Policy
from fedab_client.participant import Participant
from fedab_client.storage import FileStorage, MemoryStorage
from fedab_common.spec import Spec
from fedab_common.wire.v1.device_pb2 import EnrolResponse, SendReportResponse, Task
from tests.aggregator.test_with_trustee import with_trustee
from tests.device.offline import WAVES, tell
from tests.device.test_reports import REPORTS
from tests.support.system import ANY_CROWD, KEY, spec

DAY = 86_400
YEARLY = Policy(budget_epsilon=2, budget_days=365)


class Member:
    """Joins one experiment after another, each at ε = 1, on the days that each clock shows."""

    def __init__(self, policy=YEARLY, storage=None, keys=REPORTS):
        self.device = Participant(storage or MemoryStorage(), policy, lambda: self.now)
        self.keys, self.count = keys, 0

    def joins(self, day, server_day=None, says_time=True):
        self.now, self.count = 1e9 + day * DAY, self.count + 1
        time = says_time * (2e9 + (day if server_day is None else server_day) * DAY)
        name, privacy = f"e{self.count}", {"epsilon": 1, "delta": 1e-6}
        text = Spec.parse(spec(name, **self.keys | {"privacy": privacy})).to_json()
        self.device.enrol_request(name, "b")
        offer = EnrolResponse(
            arm="b", spec=text, verification_key_hash=bytes(32), service_time=time
        )
        if self.device.enrolled(name, offer) != "b":
            self.reason = self.device.progress(name).reason
            return False
        if self.keys is REPORTS:
            answer = SendReportResponse(version=1, service_time=time)
            self.device.reported(name, self.device.begin_step(name), answer)
        else:
            tell(self.device, name, advertise=Task.Advertise(service_time=time))
        return True


@pytest.mark.parametrize("keys", [REPORTS, WAVES], ids=["trustee", "peers"])
def test_each_charge_leaves_the_budget_after_the_period(keys):
    member = Member(keys=keys)
    days = 0, 100, 364.9, 365, 464, 465
    assert [member.joins(day) for day in days] == [True, True, False, True, False, True]
    assert "already spent 2 of its budget of 2 for 365 days" in member.reason
    assert member.device.spent().epsilon == 4


def test_a_later_enrolment_does_not_take_what_was_promised_to_one_that_awaits_its_wave():
    member, privacy = Member(), {"epsilon": 1, "delta": 1e-6}
    assert member.joins(0)
    member.now += 360 * DAY
    text = Spec.parse(spec("waiting", **WAVES | {"privacy": privacy})).to_json()
    member.device.enrol_request("waiting", "b")
    member.device.enrolled(
        "waiting", EnrolResponse(arm="b", spec=text, service_time=2e9 + 360 * DAY)
    )
    assert member.joins(366)
    tell(member.device, "waiting", advertise=Task.Advertise(service_time=2e9 + 367 * DAY))
    assert member.device.spent().epsilon == 3


def test_without_a_period_the_budget_is_for_life():
    member = Member(Policy(budget_epsilon=1))
    assert [member.joins(0), member.joins(10_000)] == [True, False]


@pytest.mark.parametrize("later", [(1000, 1), (1, 1000), (1000, 1000, False)])
def test_neither_clock_alone_refills_the_budget(later):
    member = Member()
    assert [member.joins(0), member.joins(0), member.joins(*later)] == [True, True, False]


@pytest.mark.parametrize("wrong", ["device", "server"])
def test_no_period_holds_more_than_the_budget_while_one_clock_is_right(wrong):
    rng, member, charged = random.Random(1), Member(keys=WAVES), []
    for day in range(0, 3000, 50):
        lie = day + rng.choice([0, 400, -400, 5 * day, -5000])
        if member.joins(*((lie, day) if wrong == "device" else (day, lie))):
            charged.append(day)
    assert len(charged) > 4
    assert min(third - first for first, third in zip(charged, charged[2:], strict=False)) >= 365


def test_a_charge_that_a_release_stored_counts_for_a_whole_period_from_the_next_answer(tmp_path):
    path = Path(shutil.copy(Path(__file__).parents[1] / "fixtures/state-4/device.json", tmp_path))
    table = json.loads(path.read_text())
    table["ledger"] = [{"experiment": "old", "wave": "", "epsilon": "2", "delta": "0"}]
    path.write_text(json.dumps(table | {"experiments": {}}))
    days = 5000, 5364, 5365
    assert [Member(storage=FileStorage(path)).joins(day) for day in days] == [False, False, True]


def test_a_server_cannot_use_the_period_to_ask_for_one_experiment_again():
    member = Member(Policy(max_epsilon=1, budget_epsilon=1, budget_days=1))
    assert member.joins(0)
    member.device.forget("e1")
    member.device.enrol_request("e1", "b")
    member.device._storage._state.experiments["e1"].renewed, member.count = True, 0
    assert not member.joins(9)
    assert "same name" in member.reason


@pytest.mark.parametrize(
    ("limits", "cause"),
    [({"budget_epsilon": 1, "budget_days": 0}, "above 0"), ({"budget_days": 9}, "needs budget_")],
)
def test_a_period_that_would_limit_nothing_is_refused(limits, cause):
    with pytest.raises(InvalidInput, match=cause):
        Policy(**limits)


async def test_the_aggregators_answers_date_a_report_and_a_wave(tmp_path):
    async with with_trustee(tmp_path, str(tmp_path / "db")) as system:
        await system.populate(4, "among peers")
        device = AsyncDevice(system.tap, state=None, policy=ANY_CROWD)
        state = device._participant._storage._state
        await device.enrol("test", token=KEY, arm="a")
        assert state.ledger[0].dated.server >= state.experiments["test"].applied_at.server > 1e9
        await device.enrol("among peers", token=KEY, arm="a")
        device.record("among peers", {"x": 1})
        await system.collect("among peers")
        await device.step("among peers")
        assert state.ledger[1].dated.server >= state.ledger[0].dated.server
