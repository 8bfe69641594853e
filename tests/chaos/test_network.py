import pytest

from fedab_common.wire.v1.device_pb2 import EnrolResponse, Task
from tests.chaos.people import EXPERIMENT
from tests.chaos.proxy import Copying, Dropping
from tests.chaos.rig import STEPS

pytestmark = pytest.mark.chaos

ANSWERS = ("Enrol", "AdvertiseKeys", "SendShares", "UploadCounts", "RevealShares")
ORDERS = ("CreateExperiment", "IssueTokens", "StartCollection", "CloseStep", "GetResult")


def collect_through(rig, kind):
    proxy = rig.stack.enter_context(kind(rig.replicas))
    rig.create(via=proxy.address, tokens=True)
    rig.play(0, *STEPS)
    rig.await_end()
    rig.analyst.result(EXPERIMENT)
    for step, method in enumerate(ANSWERS):
        assert proxy.meddled[method] >= len(rig.due(step)), method
    assert all(proxy.meddled[method] for method in (*ORDERS, "GetTask", "GetStatus"))
    return proxy


def test_a_call_whose_reply_is_lost_after_the_commit_counts_once(rig, either_database):
    rig.serve(either_database)
    collect_through(rig, Dropping)
    rig.verify()


def without_clocks(method, reply):
    if method == "Enrol":
        answer = EnrolResponse.FromString(reply)
        answer.ClearField("service_time")
    else:
        answer = Task.FromString(reply)
        answer.ClearField("retry_after_seconds")
        if answer.HasField("advertise"):
            answer.advertise.ClearField("service_time")
    return answer.SerializeToString()


@pytest.mark.parametrize("replicas", [1, 2], ids=["sqlite", "two-replicas"])
def test_up_to_a_hundred_copies_of_each_request_count_once(rig, postgres, replicas):
    rig.serve(postgres if replicas > 1 else None, replicas)
    proxy = collect_through(rig, Copying)
    for method, replies in proxy.replies:
        assert all(isinstance(reply, bytes) for reply in replies), (method, replies)
        # The other replies are a status, which moves on with the clock.
        if method in ("Enrol", "GetTask"):
            replies = {without_clocks(method, reply) for reply in replies}
        if method in (*ANSWERS, "GetTask", "GetResult"):
            assert len(replies) == 1, method
    rig.verify()
