"""A device's way through waves, and what its ledger keeps of each."""

import asyncio
from fractions import Fraction

import pytest

from fedab_client import AsyncDevice, InvalidInput, Policy, Spent, flows
from fedab_client.flows import Call
from fedab_common.wire import rpcs
from fedab_common.wire.v1.device_pb2 import Accepted, Task
from tests.device.offline import WAVES, enrolled, enrolled_earlier, invite, kept, participant, tell
from tests.support.system import ANY_CROWD, KEY

LEFT_OUT = Task.Over(outcome=Task.Over.OUTCOME_LEFT_OUT, reason="It missed a step.")
ABORTED = Task.Over(outcome=Task.Over.OUTCOME_ABORTED, reason="Too few.")
RING = Fraction(1, 2**40)


def test_each_ring_without_an_upload_leaves_the_graphs_risk_in_the_ledger():
    device = enrolled(participant(), **WAVES)
    invite(device, wave=b"one")
    tell(device, wave=b"one", over=ABORTED)
    assert device.spent() == Spent(0, RING)
    invite(device, wave=b"two")
    invite(device, wave=b"three")
    assert device.spent() == Spent(1, Fraction(1, 10**6) + 2 * RING)
    device.forget("test")
    assert device.spent() == Spent(0, 3 * RING)


def test_a_server_cannot_draw_rings_beyond_the_budget():
    device = enrolled(participant(budget_delta=1e-6 + 2.5 * 2**-40), **WAVES)
    for wave in (b"1", b"2", b"3"):
        assert invite(device, wave=wave).message[0] is rpcs.ADVERTISE_KEYS
    assert "budget" in invite(device, wave=b"4").progress.reason


@pytest.mark.parametrize(("over", "alone"), [(LEFT_OUT, "left-out"), (ABORTED, "aborted")])
def test_with_waves_a_device_that_was_not_counted_waits_for_the_next(over, alone):
    once = enrolled(participant(), metrics=WAVES["metrics"])
    again = enrolled(participant(), **WAVES)
    for device, state in ((once, alone), (again, "waiting")):
        first = invite(device).message[1]
        progress = tell(device, over=over, retry_after_seconds=7)
        assert (progress.state, progress.reason) == (state, over.reason)
        assert invite(device, wave=b"two").message[1].mask_key != first.mask_key
    assert progress.retry_after == 7


def test_a_final_ending_erases_the_values_and_needs_no_more_calls():
    device = enrolled(participant(), **WAVES)
    device.record("test", {"x": 1})
    assert tell(device, over=Task.Over(outcome=LEFT_OUT.outcome, final=True)).state == "left-out"
    assert kept(device).values == {}
    assert list(flows.participate(device, "test", None)) == []


async def test_a_device_that_has_revealed_joins_no_other_wave(system):
    devices = await system.populate(4)
    await system.collect()
    for _ in range(3):
        await system.step(devices)
    await system.settled()
    device = devices[0]._participant
    task = await system.task(kept(device).credential)
    # The shares have left, and the server pretends that they never came.
    assert device.handle("test", device.begin_step("test"), task).message[0] is rpcs.REVEAL_SHARES
    assert invite(device, wave=b"another").done
    assert (kept(device).wave, kept(device).final, device.spent().epsilon) == (None, True, 1)


def test_a_device_that_declines_says_so_and_minds_no_server_that_cannot_hear_it():
    script = flows.participate(
        enrolled_earlier(participant(max_epsilon=0.1), **WAVES), "test", None
    )
    next(script)
    call = script.send(Task(collection=b"one", advertise=Task.Advertise()))
    assert (call.rpc, call.request.collection) == (rpcs.DECLINE, b"one")
    with pytest.raises(StopIteration) as end:
        script.throw(InvalidInput("It does not offer this service."))
    assert end.value.value.state == "declined"


def test_step_never_asks_the_server_to_wait_and_does_one_step():
    script = flows.step(enrolled(participant(), **WAVES), "test")
    assert next(script).request.wait_seconds == 0
    advertise = Task(collection=b"one", advertise=Task.Advertise())
    assert script.send(advertise).request.wait_seconds == 0
    with pytest.raises(StopIteration) as end:
        script.send(Accepted(next=Task(collection=b"one", share=Task.Share())))
    assert end.value.value.step == 1


@pytest.mark.parametrize("reply", [Accepted(), Accepted(next=Task(collection=b"one", wait={}))])
def test_participate_pauses_and_asks_again_when_a_reply_brings_no_task(reply):
    script = flows.participate(enrolled(participant(), **WAVES), "test", 20)
    assert 15 < next(script).request.wait_seconds <= 20
    answer = script.send(Task(collection=b"one", advertise={}, retry_after_seconds=8))
    assert answer.request.wait_seconds > 0
    if reply.HasField("next"):
        reply.next.retry_after_seconds = 8
    assert 6 <= script.send(reply) <= 10
    assert next(script).rpc is rpcs.GET_TASK


def test_a_server_that_repeats_a_task_cannot_keep_a_device_from_pausing():
    script = flows.participate(enrolled(participant(), **WAVES), "test", None)
    advertise = Task(collection=b"one", advertise=Task.Advertise())
    next(script)
    script.send(advertise)
    wanted = [script.send(Accepted(next=advertise)) for _ in range(2)]
    assert [isinstance(each, Call) for each in wanted] == [True, False]


async def test_participate_carries_on_through_an_aborted_wave_until_it_is_counted(system):
    others = await system.populate(5, aggregation={"min_devices": 5}, **WAVES)
    device = others.pop()
    await system.collect()
    taking_part = asyncio.create_task(device.participate("test"))
    await asyncio.gather(*(other.step("test") for other in others))
    while (await system.settled()).arms[1].shared == 0:
        await asyncio.sleep(0.01)
    assert not (await system.step([])).HasField("seconds_left")
    await system.collect()
    await asyncio.gather(*(other.participate("test") for other in others))
    assert (await taking_part).state == "reported"
    assert device.spent() == Spent(1, Fraction(1, 10**6) + RING)


async def test_a_step_does_not_wait_for_a_device_that_declined(system, tmp_path):
    devices = await system.populate(4)
    await system.enrol("a", state=tmp_path / "device")
    unwilling = AsyncDevice(system.tap, state=tmp_path / "device", policy=Policy(max_epsilon=0.1))
    await system.collect()
    await asyncio.gather(*(device.step("test") for device in (*devices, unwilling)))
    assert (await system.settled()).step == 2


async def test_a_devices_traffic_does_not_depend_on_what_it_recorded(system):
    await system.create(aggregation={"min_devices": 4}, **WAVES)
    devices = [AsyncDevice(system.tap, state=None, policy=ANY_CROWD) for _ in range(8)]
    for device, arm in zip(devices, "aaaabbbb", strict=True):
        await device.enrol("test", token=KEY, arm=arm)
    for device, values in zip(devices, [[], [0], [1, 10**309, 0.5], [1, None]] * 2, strict=True):
        for value in values:
            device.record("test", {"x": value})
    assert len(system.tap.calls) == 16
    await system.collect()
    await system.finish(devices)
    traffic = {kept(device).credential: [] for device in devices}
    for rpc, request, token, _ in system.tap.calls[16:]:
        traffic[token].append((rpc.method, request.ByteSize()))
    first, *rest = traffic.values()
    assert (len(first), rest) == (8, [first] * 7)
