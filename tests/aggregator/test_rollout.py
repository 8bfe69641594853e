"""Ramping an experiment, stopping it, and deleting it."""

import asyncio
import json
from collections import Counter
from contextlib import closing

import pytest
from scipy.stats import chi2_contingency
from sqlalchemy import func, select

from fedab_client import AsyncDevice
from fedab_common import rollout
from fedab_common.credentials import digest
from fedab_common.errors import Conflict, InvalidInput, NotFound, OutOfStep
from fedab_common.wire import rpcs
from fedab_server.aggregator.store import schema, sweeping
from fedab_server.database.transactions import Database
from tests.aggregator.test_waves import METRICS, arrive, create
from tests.aggregator.test_with_trustee import bytes_held, crowd, with_trustee
from tests.support.calendar import DAY
from tests.support.system import ANY_CROWD, KEY, spec


def device(system, state=None):
    return AsyncDevice(system.tap, state=state, policy=ANY_CROWD)


async def shown(devices):
    return await asyncio.gather(*(each.enrol("test", token=KEY) for each in devices))


async def stop(system, show=""):
    return await system.analyst(rpcs.STOP, experiment="test", show=show)


async def delete(system, **fields):
    return (await system.analyst(rpcs.DELETE, experiment="test", **fields)).done


def rows(system):
    with closing(Database(system.database)) as database, database.read() as connection:
        counts = {
            name: connection.scalar(select(func.count()).select_from(table))
            for name, table in schema.metadata.tables.items()
        }
    return {name for name, count in counts.items() if count} - {"clock"}


def test_the_rule_gives_what_the_browsers_does():
    hashes = [digest(f"device {i}") for i in range(40)]
    shown = (
        "abc"[rollout.arm("salt", h, [0.2, 0.3, 0.5])] if rollout.admits("salt", h, 0.6) else "-"
        for h in hashes
    )
    assert "".join(shown) == "-aa-bc-c----ca-cc-ccc-cbccaa--acbc--bca-"


def test_admission_says_nothing_of_the_arm():
    hashes = [digest(str(i)) for i in range(60_000)]
    found = Counter((rollout.admits("s", h, 0.1), rollout.arm("s", h, [1, 3])) for h in hashes)
    table = [[found[admitted, arm] for arm in (0, 1)] for admitted in (True, False)]
    assert table[0] == pytest.approx([1_500, 4_500], rel=0.06)
    assert chi2_contingency(table).pvalue > 0.01


async def test_raising_the_traffic_only_adds_devices_and_the_rule_foretells_each(any_system):
    text = json.dumps(spec(assignment="server"))
    await any_system.analyst(rpcs.CREATE_EXPERIMENT, spec=text, traffic=0)
    devices, enrolled = [device(any_system) for _ in range(60)], {}
    for traffic in (0, 0.3, 0.1, 1):
        status = await any_system.analyst(rpcs.SET_TRAFFIC, experiment="test", traffic=traffic)
        assert status.traffic == traffic
        arms = await shown(devices)
        assert all(arms[place] == arm for place, arm in enrolled.items())
        for place, (each, arm) in enumerate(zip(devices, arms, strict=True)):
            each.record("test", {"x": 1})
            if each.progress("test").state == "waiting":
                enrolled[place] = arm
            else:
                assert (arm, (await each.participate("test")).state) == ("a", "left-out")
        assert sum(arm.enrolled for arm in (await any_system.status()).arms) == len(enrolled)
        assert 0 < len(enrolled) < 60 or traffic in (0, 1)  # false alarms: under 1 in 10^9
    assert len(enrolled) == 60
    public = await any_system.link.call(
        rpcs.GET_ROLLOUT, rpcs.GET_ROLLOUT.request(experiment="test"), None
    )
    for rpc, request, _, response in any_system.tap.calls:
        if rpc is rpcs.ENROL:
            place = rollout.arm(public.salt, request.credential_hash, public.weights)
            assert response.arm == public.arms[place]


async def test_a_wrong_traffic_or_arm_changes_nothing(system):
    await system.create()
    for traffic in (-0.1, 10, float("nan")):
        with pytest.raises(InvalidInput, match="from 0 to 1"):
            await system.analyst(rpcs.SET_TRAFFIC, experiment="test", traffic=traffic)
    with pytest.raises(InvalidInput, match="one of 'a', 'b'"):
        await stop(system, "c")
    with pytest.raises(Conflict, match="another traffic"):
        await system.analyst(rpcs.CREATE_EXPERIMENT, spec=json.dumps(spec()), traffic=0.5)
    status = await system.status()
    assert (status.traffic, status.show, status.closed) == (1, "", False)


@pytest.mark.slow
async def test_after_a_stop_every_kind_of_device_shows_the_arm_and_the_sums_hold(
    any_system, tmp_path, drawn
):
    await create(any_system)
    finished = await arrive(any_system, 5)
    await any_system.collect()
    await any_system.finish(finished)
    waiting = await arrive(any_system, 5)
    await any_system.enrol("a", state=tmp_path / "offline")

    assert (await stop(any_system, "b")).show == "b"
    new, returning = device(any_system), device(any_system, tmp_path / "offline")
    assert returning.arms() == {"test": "a"}
    assert [await each.enrol("test", token=KEY, arm="a") for each in (new, returning)] == ["b", "b"]
    new.record("test", {"x": 1})
    assert "was stopped" in (await new.step("test")).reason
    status = await any_system.finish([*finished, *waiting, returning])
    assert {each.arms()["test"] for each in (*finished, *waiting)} == {"b"}
    assert (status.state, [arm.counted for arm in status.arms]) == ("released", [11, 10])
    assert (await any_system.release()).release.show == "b"
    waves = (await any_system.release()).release.waves
    assert [
        [x + y for x, y in zip(one.sums, two.sums, strict=True)]
        for one, two in zip(*(wave.totals for wave in waves), strict=True)
    ] == any_system.plain_sums(drawn)

    await stop(any_system)
    for each in (new, returning, *finished):
        await each.step("test")
        assert each.arms() == {"test": "a"}


async def test_a_device_freezes_its_values_when_it_learns_of_a_stop(system, calendar, tmp_path):
    await create(system, window_seconds=DAY)
    await arrive(system, 5)
    await calendar.advance(DAY - 1)
    told = await system.enrol("b", value=0.25, state=tmp_path / "told")
    await calendar.advance(2)
    await stop(system)
    told.record("test", {"x": 0.5})
    await told.step("test")
    told.record("test", {"x": 1.0})
    kept = json.loads((tmp_path / "told").read_text())["experiments"]["test"]["values"]
    assert kept["x"]["value"] == 0.5
    with closing(Database(system.database)) as database, database.read() as connection:
        assert connection.scalar(select(schema.experiments.c.stopped_windows)) == 1


async def test_a_stop_never_refuses_and_a_cancel_shows_the_control(system):
    await system.create()
    lone = await system.enrol("b")
    with pytest.raises(InvalidInput, match="`stop` ends it"):
        await system.analyst(rpcs.CLOSE_ENROLMENT, experiment="test")
    assert (await stop(system, "b")).state == "aborted"
    with pytest.raises(OutOfStep, match="no traffic"):
        await system.analyst(rpcs.SET_TRAFFIC, experiment="test", traffic=1)
    await system.analyst(rpcs.CANCEL, experiment="test", for_good=True)
    assert await shown([lone]) == ["a"]
    await stop(system, "b")
    await lone.step("test")
    assert lone.arms() == {"test": "b"}


async def test_an_enrolled_device_asks_at_most_twice_a_minute_and_needs_no_answer(system):
    await system.create()
    enrolled = await system.enrol("b")
    for _ in range(3):
        assert await shown([enrolled]) == ["b"]
    assert system.tap.sent(rpcs.GET_ROLLOUT) == [
        (rpcs.GET_ROLLOUT.request(experiment="test"), None)
    ]
    enrolled._asked.clear()
    async with AsyncDevice(system.estimator, state=None) as elsewhere:
        enrolled._connection = elsewhere._connection
        assert await shown([enrolled]) == ["b"]


@pytest.mark.slow
async def test_deleting_keeps_the_result_or_nothing_and_frees_the_name(any_system, monkeypatch):
    monkeypatch.setattr(sweeping, "_PIECE", 7)
    await any_system.create("other")
    devices = await any_system.populate(20, metrics=METRICS)
    absent = await any_system.enrol("b")
    with pytest.raises(OutOfStep, match="has not ended"):
        await delete(any_system)
    await any_system.collect()
    await any_system.finish(devices[1:])
    before = await any_system.release()

    assert not await delete(any_system, keep_result=True)
    while rows(any_system) & {"devices", "receipts"}:  # the server finishes by itself
        await asyncio.sleep(0.05)
    assert rows(any_system) == {"experiments", "arms", "waves", "totals"}
    assert await any_system.release() == before
    assert "no longer knows" in (await devices[0].step("test")).reason

    assert await delete(any_system)
    assert rows(any_system) == {"experiments", "arms"}
    with pytest.raises(NotFound):
        await any_system.status()
    with pytest.raises(NotFound):
        await absent.step("test")
    assert absent.arms() == {"test": "a"} and await shown(devices[:2]) == ["a", "a"]
    await any_system.create()
    await any_system.enrol("b")
    assert [arm.enrolled for arm in (await any_system.status()).arms] == [0, 1]
    assert (await any_system.status("other")).state == "enrolling"


async def test_a_cancel_erases_reports_in_pieces(tmp_path, any_database, monkeypatch):
    monkeypatch.setattr(sweeping, "_PIECE", 3)
    pieces, step = [], sweeping.step
    monkeypatch.setattr(sweeping, "step", lambda *given: pieces.append(1) or step(*given))
    async with with_trustee(tmp_path, any_database) as system:
        await crowd(system, 10)
        await system.analyst(rpcs.CANCEL, experiment="test", for_good=True)
        while bytes_held(system):
            await asyncio.sleep(0.05)
    assert len(pieces) >= 7
