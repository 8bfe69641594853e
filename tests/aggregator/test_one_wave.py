"""Experiments without [waves], on both databases."""

import asyncio
from collections import Counter
from contextlib import closing
from pathlib import Path

import pytest
from sqlalchemy import func, select

from fedab_common.errors import Aborted, Conflict, InvalidInput, OutOfStep, Unavailable
from fedab_common.wire import rpcs
from fedab_server.aggregator.jobs import runner
from fedab_server.aggregator.store import schema
from fedab_server.aggregator.waves import lifecycle
from fedab_server.database.transactions import Database
from tests.support.postgres import free_port
from tests.support.system import running, timeless

TRANSIENT = (
    schema.messages,
    schema.inboxes,
    schema.public_keys,
    schema.seats,
    schema.jobs,
    schema.declines,
)


def leftovers(system):
    with closing(Database(system.database)) as database, database.read() as connection:
        return sum(connection.scalar(select(func.count()).select_from(t)) for t in TRANSIENT)


@pytest.mark.parametrize("per_arm", [20, pytest.param(75, marks=pytest.mark.slow)])
async def test_sums_are_exact_when_devices_vanish_at_every_step(
    any_system, drawn, per_arm, monkeypatch
):
    monkeypatch.setattr(lifecycle, "_SLOTS_PER_JOB", 300)
    monkeypatch.setattr("fedab_server.aggregator.store.ring_positions._PAGE", 8)
    devices = await any_system.populate(per_arm)
    await any_system.collect()
    for step in (1, 2, 3, 4):
        status = await any_system.step(devices[2 * step :])
    assert status.state == "released"
    release = await any_system.release()
    assert await any_system.released_sums() == any_system.plain_sums(drawn)
    arm, plan = release.totals[0], release.plan.arms[0]
    reached = [arm.enrolled, arm.advertised, arm.shared, arm.reported, arm.revealed]
    assert reached == [per_arm - gone for gone in range(5)]
    assert (plan.neighbours == plan.devices - 1) == (per_arm == 20)
    assert [(await device.step("test")).state for device in devices[:10:2]] == [
        *["left-out"] * 3,
        *["reported"] * 2,
    ]
    assert leftovers(any_system) == 0


async def test_a_step_ends_when_everyone_has_answered(any_system, drawn):
    devices = await any_system.populate(4)
    await any_system.collect()
    endings = await asyncio.gather(*(device.participate("test") for device in devices))
    assert {ending.state for ending in endings} == {"reported"}
    await any_system.settled()
    assert await any_system.released_sums() == any_system.plain_sums(drawn)


async def test_every_step_ends_by_its_deadline_with_a_reason(any_system):
    devices = await any_system.populate(5, aggregation={"step_seconds": [600, 0.6, 600, 600]})
    await any_system.collect()
    await any_system.step(devices)
    while (status := await any_system.settled()).state == "collecting":
        await asyncio.sleep(0.1)
    assert status.state == "aborted"
    assert "Arm 'a' has 0 survivors and needs 4. Nothing was released." in status.reason


@pytest.mark.slow
async def test_too_many_dropouts_request_no_share_and_allow_another_wave(any_system, drawn):
    devices = await any_system.populate(10)
    await any_system.collect()
    await any_system.step(devices)
    await any_system.step(devices)
    status = await any_system.step([d for n, d in enumerate(devices) if n not in (1, 3, 5)])
    assert (status.state, status.step, status.can_collect) == ("aborted", 3, True)
    assert {(await device.step("test")).state for device in devices} == {"aborted"}
    assert not any_system.tap.sent(rpcs.REVEAL_SHARES)
    assert leftovers(any_system) == 0
    with pytest.raises(Aborted, match="Arm 'b' has 7 survivors and needs 8"):
        await any_system.release()

    devices.append(await any_system.enrol("a"))
    await any_system.collect()
    assert (await any_system.finish(devices)).state == "released"
    assert await any_system.released_sums() == any_system.plain_sums(drawn)
    adverts = any_system.tap.sent(rpcs.ADVERTISE_KEYS)
    assert len({request.mask_key for request, _ in adverts}) == len(adverts) == 41


@pytest.mark.parametrize(("revealing", "state"), [(10, "released"), (2, "aborted")])
async def test_no_second_wave_once_shares_were_requested(any_system, revealing, state):
    devices = await any_system.populate(5)
    await any_system.collect()
    for _ in range(3):
        await any_system.step(devices)
    assert (await any_system.step(devices[:revealing], force=True)).state == state
    with pytest.raises(OutOfStep, match=r"only once|shares requested"):
        await any_system.collect()
    assert leftovers(any_system) == 0


@pytest.mark.slow
async def test_several_experiments_run_at_once(any_system, drawn):
    names = ["one", "two'; DROP TABLE experiments; --", "три"]

    async def run(name):
        devices = await any_system.populate(4, name)
        await any_system.collect(name)
        await any_system.finish(devices, name)

    await asyncio.gather(*map(run, names))
    for name in names:
        assert await any_system.released_sums(name) == any_system.plain_sums(drawn, name)
    listed = await any_system.analyst(rpcs.LIST_EXPERIMENTS)
    assert {status.name for status in listed.experiments} == set(names)


async def test_a_repeated_request_gets_the_same_answer_even_after_the_end(any_system, drawn):
    async def send_copies_first(rpc, request, token):
        if rpc is not rpcs.GET_TASK:
            copies = await asyncio.gather(
                *(any_system.link.call(rpc, request, token) for _ in "123")
            )
            assert timeless(copies[0]) == timeless(copies[1]) == timeless(copies[2])

    any_system.tap.meddle = send_copies_first
    devices = await any_system.populate(4)
    await any_system.collect()
    status = await any_system.finish(devices)
    assert [(arm.enrolled, arm.revealed) for arm in status.arms] == [(4, 4)] * 2
    assert await any_system.released_sums() == any_system.plain_sums(drawn)
    for rpc, request, token, response in any_system.tap.calls:
        if rpc is not rpcs.GET_TASK:
            assert timeless(await any_system.link.call(rpc, request, token)) == timeless(response)


async def test_a_changed_request_is_refused(any_system):
    devices = await any_system.populate(4)
    await any_system.collect()
    await any_system.finish(devices)
    for rpc, field in [
        (rpcs.ADVERTISE_KEYS, "commitment"),
        (rpcs.SEND_SHARES, "sealed"),
        (rpcs.UPLOAD_COUNTS, "masked"),
        (rpcs.REVEAL_SHARES, "shares"),
    ]:
        request, token = any_system.tap.sent(rpc)[0]
        setattr(request, field, getattr(request, field)[::-1])
        with pytest.raises(Conflict, match="already answered"):
            await any_system.link.call(rpc, request, token)
    request, token = any_system.tap.sent(rpcs.ENROL)[0]
    request.arm = "b" if request.arm == "a" else "a"
    with pytest.raises(Conflict, match="another arm"):
        await any_system.link.call(rpcs.ENROL, request, token)


@pytest.mark.slow
async def test_a_job_that_runs_twice_counts_once(any_system, drawn, monkeypatch):
    compute, rerun = runner._compute, set()

    def overtaken(connection, experiment, wave, job, trustee):
        commit = compute(connection, experiment, wave, job, trustee)
        if job not in rerun:
            rerun.add(job)
            with closing(Database(any_system.database)) as other:
                if job.kind != "scrub":
                    runner.run(other, trustee, runner.Lease(experiment.name, job))
        return commit

    monkeypatch.setattr(runner, "_compute", overtaken)
    devices = await any_system.populate(5)
    await any_system.collect()
    await any_system.finish(devices)
    assert {job.kind for job in rerun} == {"decide", "route", "unmask", "erase", "scrub"}
    assert await any_system.released_sums() == any_system.plain_sums(drawn)


@pytest.mark.slow
async def test_a_device_that_sends_undecryptable_shares_is_survived(any_system, drawn):
    culprits = []

    async def garble_the_first(rpc, request, token):
        if rpc is rpcs.SEND_SHARES and not culprits:
            culprits.append(token)
            request.sealed = bytes(len(request.sealed))

    any_system.tap.meddle = garble_the_first
    devices = await any_system.populate(10)
    await any_system.collect()
    status = await any_system.finish(devices)
    assert sum(arm.reported for arm in status.arms) == 19
    assert await any_system.released_sums() == any_system.plain_sums(drawn, without=culprits)
    assert Counter([(await d.step("test")).state for d in devices]) == {
        "reported": 19,
        "left-out": 1,
    }


async def test_corrupted_shares_abort_rather_than_give_a_wrong_sum(system):
    async def corrupt(rpc, request, token):
        if rpc is rpcs.REVEAL_SHARES:
            request.shares = bytes(2) + request.shares[2:]

    system.tap.meddle = corrupt
    devices = await system.populate(3)
    await system.collect()
    await system.finish(devices)
    with pytest.raises(Aborted, match="false shares"):
        await system.release()


@pytest.mark.slow
async def test_no_share_key_or_upload_stays_in_the_sqlite_files(system):
    def stored():
        return b"".join(
            path.read_bytes() for path in Path(system.database).parent.glob("fedab.db*")
        )

    def traces():
        fields = [request.mask_key for request, _ in system.tap.sent(rpcs.ADVERTISE_KEYS)]
        fields += [request.sealed[:16] for request, _ in system.tap.sent(rpcs.SEND_SHARES)]
        fields += [request.masked for request, _ in system.tap.sent(rpcs.UPLOAD_COUNTS)]
        fields += [request.shares[:16] for request, _ in system.tap.sent(rpcs.REVEAL_SHARES)]
        content = stored()
        return sum(field in content for field in fields)

    devices = await system.populate(30)
    await system.collect()
    for _ in range(3):
        await system.step(devices)
    assert traces() > 150
    assert (await system.step(devices)).state == "released"
    assert traces() == 0


@pytest.mark.slow
async def test_sums_wait_while_the_estimator_is_down_and_can_be_analysed_anew(any_database):
    async with running(any_database) as first:
        devices = await first.populate(30)
        await first.collect()
        await first.finish(devices)
    async with running(any_database, estimator=f"127.0.0.1:{free_port()}") as orphan:
        with pytest.raises(Unavailable, match="sums are safely stored"):
            await orphan.release()
    async with running(any_database) as last:
        usual, narrow = [
            (await last.release(**a)).result.effects[0] for a in ({}, {"confidence": 0.5})
        ]
    assert usual.estimate == narrow.estimate
    assert usual.upper - usual.lower > narrow.upper - narrow.lower


async def test_an_arm_too_small_to_protect_starts_nothing(system):
    await system.populate(1)
    with pytest.raises(InvalidInput, match=r"too small to protect.*Enrol more.*or privacy budget"):
        await system.collect()
    assert (await system.status()).state == "enrolling"


async def test_an_empty_treatment_arm_is_left_out_with_a_warning(system):
    devices = await system.populate(15, arms=["a", "b", "c"])
    assert "c has 0" in (await system.status()).warnings[0]
    await system.collect()
    await system.finish(devices)
    result = (await system.release()).result
    assert [effect.arm for effect in result.effects] == ["b"]
    assert any("c has 0" in warning for warning in result.warnings)


async def test_the_server_assigns_arms_by_their_weights(system):
    """400 draws at 1/4 fall outside 55 to 145 with probability below 1e-6."""
    await system.create(assignment="server", weights=[3, 1])
    await asyncio.gather(*(system.enrol(None) for _ in range(400)))
    assert 55 <= (await system.status()).arms[1].enrolled <= 145
    with pytest.raises(InvalidInput, match="server assigns"):
        await system.enrol("a")


async def test_cancelling_erases_the_wave_and_can_end_the_experiment(any_system):
    devices = await any_system.populate(4)
    await any_system.collect()
    await any_system.step(devices)
    with pytest.raises(OutOfStep, match="takes no more devices"):
        await any_system.enrol("a")
    await any_system.analyst(rpcs.CANCEL, experiment="test", attempt=1)
    assert (await any_system.settled()).can_collect
    assert leftovers(any_system) == 0
    assert (
        await any_system.analyst(rpcs.CANCEL, experiment="test", for_good=True)
    ).state == "cancelled"
    assert (await devices[0].step("test")).state == "aborted"
    with pytest.raises(OutOfStep, match="cancelled"):
        await any_system.collect()


async def test_repeating_an_analysts_call_changes_nothing(any_system):
    await any_system.populate(4)
    assert (await any_system.create()).arms[0].enrolled == 4
    with pytest.raises(Conflict, match="another spec"):
        await any_system.create(arms=["a", "c"])
    start = {"experiment": "test", "collection": bytes(16)}
    await any_system.analyst(rpcs.START_COLLECTION, **start)
    await any_system.step([])
    status = await any_system.analyst(rpcs.START_COLLECTION, **start)
    assert (status.state, status.attempt) == ("aborted", 1)
