"""One faulty or late device gives no wrong answer, and loses as little as it can."""

import asyncio
import os
import threading
from contextlib import closing

import numpy as np
import pytest

from fedab_client import AsyncDevice, Policy
from fedab_common.credentials import new_token
from fedab_common.errors import Aborted, AccessDenied, InvalidInput, OutOfStep
from fedab_common.secagg import device as protocol
from fedab_common.secagg import shamir
from fedab_common.wire import rpcs
from fedab_server.database.transactions import Database


async def at_step_4(system, per_arm=5, **changes):
    devices = await system.populate(per_arm, **changes)
    await system.collect()
    for _ in range(3):
        await system.step(devices)
    return devices


async def answer(devices):
    await asyncio.gather(*(device.step("test") for device in devices))


@pytest.mark.parametrize("count", [lambda m: int.from_bytes(os.urandom(8)) % m, lambda m: m // 2])
async def test_impossible_sums_give_no_effect_and_name_a_faulty_device(system, monkeypatch, count):
    upload, lied = protocol.upload, []

    def lie_once(state, present, mail, counts):
        if not lied:
            lied.append(counts := [count(state.group.modulus) for _ in counts])
        return upload(state, present, mail, counts)

    monkeypatch.setattr(protocol, "upload", lie_once)
    status = await system.step(await at_step_4(system))
    assert (status.state, status.code) == ("aborted", "impossible-sums")
    assert [wave.state for wave in status.waves] == ["set-aside"]
    with pytest.raises(Aborted, match="faulty device"):
        await system.release()


async def test_step_4_waits_for_missing_shares_and_ends_once_it_has_them(system, calendar, drawn):
    devices = await at_step_4(system)
    await answer(devices[:2])
    await calendar.advance(600)
    status = await system.status()
    assert (status.step, status.seconds_left, status.missing_shares) == (4, 9 * 600, 22)
    await answer(devices[2:4])
    await calendar.advance(600)
    assert (await system.status()).missing_shares == 14
    await answer(devices[4:8])
    await calendar.advance(1)
    assert (await system.status()).state == "released"
    assert await system.released_sums() == system.plain_sums(drawn)


async def test_step_4_gives_up_after_ten_times_its_length(system, calendar):
    await at_step_4(system)
    for _ in range(9):
        await calendar.advance(600)
    assert (await system.status()).seconds_left == 600
    await calendar.advance(600)
    status = await system.status()
    assert (status.state, status.code, status.can_collect) == ("aborted", "missing-shares", False)


async def test_advancing_loses_a_wave_only_by_force(any_system):
    devices = await at_step_4(any_system)
    with pytest.raises(OutOfStep, match=r"22 shares short.*--force"):
        await any_system.step(devices[:2])
    assert (await any_system.step(devices[2:8])).state == "released"


async def test_a_device_that_garbles_half_its_boxes_aborts_one_wave_only(system, drawn):
    culprit = []

    async def garble(rpc, request, token):
        if rpc is rpcs.SEND_SHARES and culprit in ([], [token]):
            culprit[:] = [token]
            request.sealed = bytes(25 * 80) + request.sealed[25 * 80 :]

    system.tap.meddle = garble
    devices = await system.populate(50)
    await system.collect()
    status = await system.finish(devices)
    assert (status.state, status.code) == ("aborted", "disputes")
    assert "faulty device" in status.reason and "max_dropout" not in status.reason
    assert "could not use: 25, in wave 1." in status.warnings[0]
    assert "kept out of later waves: 1," in status.warnings[1]

    await system.collect()
    status = await system.finish(devices)
    assert (status.state, sum(arm.counted for arm in status.arms)) == ("released", 99)
    assert await system.released_sums() == system.plain_sums(drawn, without=culprit)
    assert "kept out" in (await system.task(culprit[0])).over.reason


async def test_one_false_accuser_gets_nobody_barred(system):
    async def accuse(rpc, request, token):
        if rpc is rpcs.UPLOAD_COUNTS and not accusers:
            accusers.append(token)
            request.rejected = b"\1" * 3 + request.rejected[3:]

    accusers, system.tap.meddle = [], accuse
    status = await system.step(await at_step_4(system, 10))
    assert status.state == "released"
    assert not any("kept out" in warning for warning in status.warnings)
    assert sorted((arm.uploaded, arm.reported) for arm in status.arms) == [(10, 9), (10, 10)]


async def test_devices_that_reject_every_box_get_no_dropout_barred(system):
    async def reject_all(rpc, request, token):
        if rpc is rpcs.UPLOAD_COUNTS:
            request.rejected = b"\1" * len(request.rejected)

    devices = await system.populate(20)
    await system.collect()
    for _ in range(2):
        await system.step(devices)
    system.tap.meddle = reject_all
    await answer(devices[0:4:2])
    system.tap.meddle = None
    status = await system.finish(devices[:4] + devices[5:])
    assert (status.state, status.arms[0].counted) == ("released", 17)
    assert not any("kept out" in warning for warning in status.warnings)


async def test_false_shares_are_corrected_and_named(system, drawn):
    async def falsify(rpc, request, token):
        if rpc is rpcs.REVEAL_SHARES and not liars:
            liars.append(token)
            request.shares = bytes(len(request.shares))

    liars, system.tap.meddle = [], falsify
    status = await system.step(await at_step_4(system, 10))
    assert list(status.warnings) == ["False shares that were found and corrected: 9, in wave 1."]
    assert await system.released_sums() == system.plain_sums(drawn)


async def test_a_dropout_that_dealt_shares_of_another_key_is_kept_out(system, monkeypatch):
    split = shamir.split
    metrics = [{"name": "x", "bounds": [0, 1], "missing": 0}]
    dealer, *others = await system.populate(20, waves={"devices": 40}, metrics=metrics)
    await system.collect()
    await system.step([dealer, *others])
    with monkeypatch.context() as patch:
        patch.setattr(shamir, "split", lambda secret, *rest: split(np.flip(secret), *rest))
        await dealer.step("test")
    status = await system.finish(others)
    assert (status.code, status.state) == ("false-shares", "enrolling")
    assert "kept out of later waves: 1," in status.warnings[0]
    assert "kept out" in (await dealer.step("test")).reason


async def test_a_step_does_not_wait_for_those_who_decline(any_system, tmp_path):
    devices = await any_system.populate(5)
    await any_system.enrol("a", state=tmp_path / "device")
    strict = Policy(max_epsilon=0.1)
    decliner = AsyncDevice(any_system.tap, state=tmp_path / "device", policy=strict)
    undecided = await any_system.enrol("b", value=None)
    await any_system.collect()
    for _ in range(2):
        await answer([decliner, undecided])
    assert [arm.declined for arm in (await any_system.status()).arms] == [1, 1]
    undecided.record("test", {"x": 1})
    await answer([undecided, *devices[1:]])
    assert (await any_system.settled()).step == 1
    await answer(devices[:1])
    status = await any_system.settled()
    assert status.step == 2
    assert [(arm.declined, arm.advertised) for arm in status.arms] == [(1, 5), (0, 6)]


async def test_a_roster_below_min_devices_draws_no_ring(system):
    devices = await system.populate(9, aggregation={"min_devices": 10})
    with pytest.raises(InvalidInput, match="min_devices"):
        await system.collect()
    devices += [await system.enrol(arm) for arm in "ab"]
    await system.collect()
    status = await system.step(devices[1:])
    assert (status.state, status.step, status.code) == ("aborted", 1, "too-few-devices")
    assert "9 of its 10 devices" in status.reason


async def test_strangers_are_refused_while_the_write_lock_is_held(system):
    await system.populate(4)
    await system.collect()
    held, done = threading.Event(), threading.Event()

    def hold():
        with closing(Database(system.database)) as database, database.write():
            held.set()
            done.wait(60)

    holder = asyncio.create_task(asyncio.to_thread(hold))
    await asyncio.to_thread(held.wait)
    honest = asyncio.create_task(system.enrol("a"))
    try:
        for rpc in (rpcs.ENROL, rpcs.ADVERTISE_KEYS, rpcs.DECLINE, rpcs.SEND_REPORT):
            with pytest.raises(AccessDenied):
                await system.link.call(rpc, rpc.request(experiment="test"), new_token())
        assert not honest.done()
    finally:
        done.set()
        await asyncio.gather(holder, honest, return_exceptions=True)
