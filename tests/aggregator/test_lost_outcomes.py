"""Outages, clocks, restores and cancelled waves, none of which may lose an outcome in silence."""

import asyncio
import shutil
import sqlite3
import time
from contextlib import closing
from types import SimpleNamespace

import pytest

from fedab_common.trustee import reports
from fedab_common.wire import rpcs
from fedab_server.aggregator.store import clock
from fedab_server.aggregator.waves import outages
from fedab_server.database import transactions
from tests.aggregator.test_waves import close
from tests.aggregator.test_with_trustee import EXACT, METRICS, Reporter, crowd, means, with_trustee
from tests.support.calendar import DAY, HOUR, Calendar
from tests.support.system import running
from tests.trustee.rig import TOKEN, running_trustee


@pytest.fixture
def wall(monkeypatch):
    """How far ahead the database's clock is."""
    offset = SimpleNamespace(seconds=0)
    ahead = SimpleNamespace(time=lambda: time.time() + offset.seconds)
    monkeypatch.setattr(transactions, "time", ahead)
    return offset


def aggregator(database, trustee):
    return running(str(database), trustee=trustee.address, trustee_token=TOKEN, lease_seconds=0.2)


async def create(system, trustee, **changes):
    aggregation = {"masks": "trustee", "trustee": trustee.key}
    await system.create(aggregation=aggregation, metrics=METRICS, privacy=EXACT, **changes)


async def ended(system):
    while (status := await system.status()).state == "collecting":
        await asyncio.sleep(0.05)
    return status


async def test_devices_catch_up_after_an_outage_across_the_end_of_their_window(
    tmp_path, wall, monkeypatch
):
    monkeypatch.setattr(outages, "_LONGEST_HOLD", 4)
    async with running_trustee(tmp_path) as trustee:
        async with aggregator(tmp_path / "db", trustee) as system:
            await create(system, trustee, waves={"devices": 20, "window_seconds": 2})
            devices = await asyncio.gather(*(Reporter.enrol(system, arm, 0.0) for arm in "ab" * 10))
            await close(system)
        wall.seconds = HOUR
        async with aggregator(tmp_path / "db", trustee) as system:
            await asyncio.sleep(2)
            for each in devices:
                each.system = system
            assert set(await asyncio.gather(*(each.send(2, 1.0) for each in devices))) == {
                (2, False)
            }
            await ended(system)
            assert await means(system) == pytest.approx([1, 1], abs=0.05)
            [warning] = [w for w in (await system.release()).result.warnings if "was down" in w]
            assert "3,60" in warning and "windows of 20 devices" in warning


async def test_a_wave_leaves_time_for_the_report_at_the_end_of_a_window(tmp_path, monkeypatch):
    waves = {"devices": 8, "looks": 1, "window_seconds": 40}
    async with with_trustee(tmp_path, str(tmp_path / "db"), waves=waves, privacy=EXACT) as system:
        with closing(Calendar(monkeypatch, system)) as calendar:
            devices = [await Reporter.enrol(system, arm, 0.0) for arm in "ab" * 4]
            await calendar.advance(49)
            assert [await each.send(2, 1.0) for each in devices] == [(2, False)] * 8
            await calendar.advance(2)
            assert await means(system) == pytest.approx([1, 1], abs=0.1)


async def test_a_report_is_superseded_exactly_when_another_is_kept(tmp_path, any_database):
    async with with_trustee(tmp_path, any_database) as system:
        device = await Reporter.enrol(system, "a")
        one, other = (bytes([n]) * reports.size(device.binding) for n in (1, 2))

        async def superseded(version, report):
            request = rpcs.SEND_REPORT.request(experiment="test", version=version, report=report)
            return (await system.link.call(rpcs.SEND_REPORT, request, device.credential)).superseded

        sent = [(2, one), (2, one), (2, other), (1, other), (3, other)]
        assert [await superseded(*each) for each in sent] == [False, False, True, True, False]


async def test_a_clock_that_jumps_a_year_ends_no_window_and_puts_nothing_off(tmp_path, wall):
    waves = {"devices": 20, "window_seconds": DAY, "every_seconds": HOUR}
    async with with_trustee(tmp_path, str(tmp_path / "db"), waves=waves) as system:
        await crowd(system, 10)
        for wall.seconds in (365 * DAY, 0, -365 * DAY, 0):
            await asyncio.sleep(1.2)
            status = await system.status()
            assert status.attempt == 0 and HOUR - 60 < status.next_wave_seconds <= HOUR
        with closing(sqlite3.connect(system.database)) as stored:
            assert stored.execute("SELECT ready, outage_windows FROM experiments").fetchall() == [
                (0, 0)
            ]


async def test_the_service_clock_keeps_pace_while_it_is_beaten(any_system):
    def read():
        with (
            closing(transactions.Database(any_system.database)) as database,
            database.read() as connection,
        ):
            return clock.now(connection)

    started = read()
    while read() - started <= clock.LONGEST_STEP + 0.5:  # which it never would without beats
        await asyncio.sleep(0.1)
    assert read() <= time.time()


async def test_reports_that_were_counted_before_a_restore_are_not_called_invalid(tmp_path):
    async with running_trustee(tmp_path) as trustee:
        async with aggregator(tmp_path / "db", trustee) as system:
            await create(system, trustee)
            await crowd(system, 10)
        shutil.copy(tmp_path / "db", tmp_path / "backup")
        for database, more in (("db", 0), ("backup", 10)):
            async with aggregator(tmp_path / database, trustee) as system:
                await crowd(system, more)
                await system.collect()
                status, result = await system.settled(), (await system.release()).result
    assert [(arm.reported, arm.invalid) for arm in result.arms] == [(10, 0), (10, 0)]
    assert [warning.split(":")[1] for warning in status.warnings if "restored" in warning] == [
        " 20, in wave 1."
    ]
    assert any("already helped with 20 reports" in warning for warning in result.warnings)


@pytest.mark.parametrize("changes", [{}, {"waves": {"devices": 100}}], ids=["one wave", "waves"])
async def test_cancelling_a_wave_that_waits_for_the_trustee_loses_nobody(tmp_path, changes):
    async with running_trustee(tmp_path) as trustee:
        pass
    async with aggregator(tmp_path / "db", trustee) as system:
        await create(system, trustee, **changes)
        devices = await crowd(system, 10)
        await system.collect()
        await system.analyst(rpcs.CANCEL, experiment="test", attempt=1)
        status = await system.settled()
        assert "again" in status.reason and "lost" not in status.reason and status.can_collect
        assert await devices[0].send(2, 0.0) == (2, False)
    async with running_trustee(tmp_path) as trustee, aggregator(tmp_path / "db", trustee) as system:
        await system.collect()
        assert [arm.counted for arm in (await system.settled()).arms] == [10, 10]


async def test_the_space_of_erased_reports_is_used_again(tmp_path):
    def pages():
        with closing(sqlite3.connect(tmp_path / "db")) as stored:
            return stored.execute("PRAGMA page_count").fetchone()[0]

    async with with_trustee(tmp_path, str(tmp_path / "db"), waves={"devices": 999}) as system:
        sizes = [pages()]
        for _ in range(2):
            await crowd(system, 100)
            await system.collect()
            await system.settled()
            sizes.append(pages())
    assert sizes[2] - sizes[1] < 0.5 * (sizes[1] - sizes[0])
