"""Time passes only while devices' writes can succeed."""

import asyncio
import math
import sqlite3
import time
from contextlib import closing
from itertools import islice

import psycopg
import pytest
from sqlalchemy import Engine, event
from sqlalchemy.dialects.sqlite.pysqlite import SQLiteDialect_pysqlite

from fedab_common.errors import FedabError, Unavailable
from fedab_common.wire.connection import backoff
from fedab_server.aggregator.store import clock, experiments, schema
from fedab_server.aggregator.waves import outages
from fedab_server.database.transactions import Database
from tests.aggregator.test_lost_outcomes import ended
from tests.aggregator.test_waves import close
from tests.aggregator.test_with_trustee import EXACT, Reporter, crowd, means, with_trustee
from tests.support.full_disk import administer, fillable_database
from tests.support.system import running
from tests.trustee.rig import TOKEN


def service_time(location):
    with closing(Database(location)) as database, database.read() as connection:
        return clock.now(connection)


async def await_clock(location, *, stands):
    async with asyncio.timeout(30):
        while True:
            before = service_time(location)
            await asyncio.sleep(0.3)
            if (service_time(location) == before) == stands:
                return


def logged(caplog, event):
    return [record.fields for record in caplog.records if record.msg == event]


async def test_a_full_disk_at_one_replica_stops_windows_and_deadlines_at_all(
    tmp_path, shared_postgres, monkeypatch, caplog
):
    """No device calls the second replica, and after the first refusal none calls at all."""
    monkeypatch.setattr(outages, "_LONGEST_HOLD", 4)
    waves = {"devices": 20, "window_seconds": 4}
    with fillable_database(shared_postgres) as (database, full):
        async with (
            with_trustee(tmp_path, database, waves=waves, privacy=EXACT) as system,
            running(database, trustee=system.trustee, trustee_token=TOKEN),
        ):
            peers = await system.populate(4, "peers", aggregation={"step_seconds": 6})
            devices = await asyncio.gather(*(Reporter.enrol(system, arm, 0.0) for arm in "ab" * 10))
            await close(system)
            await system.collect("peers")
            with full:
                with pytest.raises(Unavailable, match="free space"):
                    await peers[0].step("peers")
                await asyncio.sleep(7)
                assert (await system.status()).attempt == 0
                assert (await system.status("peers")).seconds_left > 0
            await await_clock(database, stands=False)
            sent = await asyncio.gather(*(each.send(2, 1.0) for each in devices))
            assert set(sent) == {(2, False)}
            assert (await system.finish(peers, "peers")).state == "released"
            await ended(system)
            assert await means(system) == pytest.approx([1, 1], abs=0.05)
            warnings = (await system.release()).result.warnings
    assert any("windows of 20 devices" in warning for warning in warnings)
    assert sorted(each["experiment"] for each in logged(caplog, "outage")) == ["peers", "test"]


def test_no_pause_between_tries_outlasts_the_time_for_catching_up():
    pauses = islice(backoff(math.inf, started=0), 1000)
    assert max(pauses) <= outages._SHORTEST_HOLD


@pytest.fixture
def quick(monkeypatch):
    """Beats come ten times as often."""
    monkeypatch.setattr(clock, "BEAT_SECONDS", 0.05)
    monkeypatch.setattr(clock, "LONGEST_STEP", 0.5)


async def test_an_outage_is_logged_once_however_often_its_end_fails_to_commit(
    tmp_path, quick, monkeypatch, caplog
):
    def commit(_dialect, connection):
        if connection.total_changes > changes.get(connection.dbapi_connection, 0):
            changes[connection.dbapi_connection] = connection.total_changes
            connection.rollback()
            error = sqlite3.OperationalError("database or disk is full")
            error.sqlite_errorname = "SQLITE_FULL"
            raise error
        connection.commit()

    changes = {}
    async with with_trustee(tmp_path, str(tmp_path / "db")) as system:
        await crowd(system, 1)
        with monkeypatch.context() as patch:
            patch.setattr(SQLiteDialect_pysqlite, "do_commit", commit)
            await asyncio.sleep(2)
        await await_clock(system.database, stands=False)
        await asyncio.sleep(0.1)
    assert [each["windows"] for each in logged(caplog, "outage")] == [2]


@pytest.mark.parametrize(
    ("error", "stops"),
    [
        ("program_limit_exceeded", False),
        ("numeric_value_out_of_range", False),
        ("deadlock_detected", False),
        ("insufficient_privilege", True),
    ],
)
async def test_only_a_fault_that_no_input_can_cause_stops_the_clock(shared_postgres, error, stops):
    async with running(shared_postgres.new_database()) as system:
        await system.create()
        administer(
            system.database,
            "CREATE FUNCTION fail() RETURNS trigger LANGUAGE plpgsql "
            f"AS 'BEGIN RAISE {error}; END'",
            "CREATE TRIGGER fail BEFORE INSERT ON devices EXECUTE FUNCTION fail()",
        )
        with pytest.raises(FedabError):
            await system.enrol("a")
        with closing(Database(system.database)) as database:
            stopped = []
            for _ in range(3 + 60 * stops):
                await asyncio.sleep(clock.BEAT_SECONDS / 2)
                with database.read() as connection:
                    if stopped := clock.read(connection).stopped_at:
                        break
        assert bool(stopped) == stops


async def test_wherever_an_idle_replica_freezes_it_holds_no_lock(shared_postgres):
    """After each of its statements, it waits while another session takes the rows that all need."""
    blocked, beats = [], asyncio.Queue()
    loop = asyncio.get_running_loop()

    def freeze(_connection, _cursor, statement, *_):
        if statement.startswith("UPDATE"):
            try:
                administer(
                    system.database,
                    "SET lock_timeout = '3s'",
                    "SELECT FROM clock, experiments FOR UPDATE",
                )
            except psycopg.errors.LockNotAvailable:
                blocked.append(statement)
            loop.call_soon_threadsafe(beats.put_nowait, statement)

    async with running(shared_postgres.new_database()) as system:
        await system.populate(4)
        await system.collect()
        event.listen(Engine, "after_cursor_execute", freeze)
        try:
            for _ in range(3):
                await beats.get()
        finally:
            event.remove(Engine, "after_cursor_execute", freeze)
    assert not blocked


async def test_a_replica_that_freezes_in_a_beat_gives_the_other_no_outage(
    tmp_path, shared_postgres, monkeypatch, caplog
):
    def freeze(_connection, _cursor, statement, *_):
        if statement.startswith("UPDATE clock"):
            time.sleep(5)

    monkeypatch.setattr(outages, "_STALL_SECONDS", 4)
    async with with_trustee(tmp_path, shared_postgres.new_database()) as system:
        await crowd(system, 1)
        with closing(Database(system.database)) as other:
            event.listen(other._backend.engine, "after_cursor_execute", freeze)
            before = service_time(system.database)
            await asyncio.to_thread(outages.Heartbeat(other).beat)
        assert service_time(system.database) > before + clock.LONGEST_STEP + 1
        await await_clock(system.database, stands=False)
    assert not logged(caplog, "outage")


async def test_a_locked_experiment_stops_no_other_until_a_devices_write_is_stuck(
    shared_postgres, monkeypatch
):
    monkeypatch.setattr(outages, "_STALL_SECONDS", 1)
    async with running(shared_postgres.new_database()) as system:
        for name in ("held", "test"):
            await system.populate(4, name, aggregation={"step_seconds": 2})
            await system.collect(name)
        with closing(Database(system.database)) as frozen, frozen.write() as connection:
            experiments.get(connection, "held", lock=True)
            async with asyncio.timeout(25):
                assert (await ended(system)).code == "too-few-devices"
            enrolling = asyncio.create_task(system.enrol("a", "held"))
            await await_clock(system.database, stands=True)
        await asyncio.gather(enrolling, return_exceptions=True)
        await await_clock(system.database, stands=False)


async def test_a_frozen_replica_soon_loses_the_locks_of_its_devices_writes(shared_postgres):
    with (
        closing(Database(shared_postgres.new_database())) as database,
        outages.Heartbeat(database).device_write() as connection,
    ):
        idle = connection.exec_driver_sql("SHOW idle_in_transaction_session_timeout").scalar()
    assert int(idle.removesuffix("s")) < outages._STALL_SECONDS


async def test_an_outage_takes_no_more_than_one_step_of_the_clock_from_a_deadline(tmp_path):
    async with running(str(tmp_path / "db")) as system:
        for name, seconds in (("long", 600), ("short", 1.5)):
            await system.populate(4, name, aggregation={"step_seconds": seconds})
        await system.collect("long")
        await system.collect("short")
    with closing(Database(system.database)) as database, database.write() as connection:
        connection.execute(schema.clock.update().values(wall_time=0))
    async with running(system.database) as system:
        await await_clock(system.database, stands=False)
        long, short = [(await system.status(name)).seconds_left for name in ("long", "short")]
    assert 570 < long < 600 and 150 < short <= 180
