"""Transactions that overlap, mostly on PostgreSQL: SQLite has one writer at a time.

A test stops one of the aggregator's transactions at a lock that the test holds, and lets it go
once the other has come as far as it can. So the order never depends on timing.
"""

import asyncio
import threading
from contextlib import contextmanager
from urllib.parse import quote

import psycopg
import pytest

from fedab_common.errors import Conflict, OutOfStep
from fedab_common.secagg import shamir
from fedab_common.trustee import reports
from fedab_common.wire import rpcs
from fedab_server.aggregator.trustee_link import TrusteeLink
from tests.aggregator.test_with_trustee import (
    EXACT,
    METRICS,
    Reporter,
    bytes_held,
    crowd,
    with_trustee,
)
from tests.support.system import running

PATIENCE = 20  # seconds, which only a failing test waits out


@pytest.fixture
def database(shared_postgres):
    """It scans rows in the order in which they were written, as its planner is free to."""
    return f"{shared_postgres.new_database()}?options={quote('-c enable_indexscan=off')}"


@pytest.fixture
async def reporting(tmp_path, database):
    async with with_trustee(tmp_path, database, privacy=EXACT) as system:
        yield system


@contextmanager
def inserts_paused(database, table):
    """During the block, a transaction that is about to insert into the table waits there."""
    with psycopg.connect(database, autocommit=True) as connection:
        connection.execute("SELECT pg_advisory_lock(0, 0)")
        connection.execute(
            "CREATE FUNCTION pause() RETURNS trigger LANGUAGE plpgsql AS "
            "'BEGIN PERFORM pg_advisory_xact_lock_shared(0, 0); RETURN NULL; END'; "
            f"CREATE TRIGGER pause BEFORE INSERT ON {table} EXECUTE FUNCTION pause()"
        )
        yield


@contextmanager
def first_report_locked(database):
    """As by an upload on another replica, which has come no further than its first device."""
    with psycopg.connect(database) as connection:
        connection.execute("SELECT FROM reports ORDER BY device LIMIT 1 FOR UPDATE")
        yield


def locked_reports(database):
    """The numbers of their devices."""
    with psycopg.connect(database) as connection:
        free = "SELECT device FROM reports FOR UPDATE SKIP LOCKED"
        rows = connection.execute(f"SELECT device FROM reports WHERE device NOT IN ({free})")
        return sorted(device for (device,) in rows)


async def until_waiting(database, transactions, or_done=None):
    """Returns once so many transactions wait for a lock, or the task has ended without waiting."""
    waiting = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND "
    waiting += "cardinality(pg_blocking_pids(pid)) > 0"
    with psycopg.connect(database, autocommit=True) as connection:
        async with asyncio.timeout(PATIENCE):
            while connection.execute(waiting).fetchone()[0] < transactions:
                if or_done and or_done.done():
                    return
                await asyncio.sleep(0.005)


async def overlap(database, table, first, second):
    """`first` stops before its insert into the table, until `second` has ended or has to wait."""
    with inserts_paused(database, table):
        first = asyncio.create_task(first)
        await until_waiting(database, 1)
        second = asyncio.create_task(second)
        await until_waiting(database, 2, or_done=second)
    return await asyncio.gather(first, second, return_exceptions=True)


async def whole_wave(system):
    await system.collect()
    return await system.settled()


async def reported_in_reverse(system):
    """Six devices, from the last to enrol to the first, which is how their rows are stored."""
    devices = [await Reporter.enrol(system, arm) for arm in "ababab"][::-1]
    for device in devices:
        await device.send(1, 1.0)
    return devices


async def test_an_upload_under_way_at_the_last_cut_is_counted(reporting, database):
    await crowd(reporting, 2)
    late = await Reporter.enrol(reporting, "a")
    answer, status = await overlap(database, "reports", late.send(1, 1.0), whole_wave(reporting))
    assert answer[0] == 1
    assert [arm.counted for arm in status.arms] == [3, 2]


async def test_an_upload_that_begins_during_the_last_cut_is_told_it_is_late(reporting, database):
    await crowd(reporting, 2)
    late = await Reporter.enrol(reporting, "a")
    status, answer = await overlap(database, "waves", whole_wave(reporting), late.send(1, 1.0))
    assert answer == (0, True)
    assert [arm.counted for arm in status.arms] == [2, 2]


async def test_an_upload_under_way_at_a_cancellation_is_erased(reporting, database):
    device = await Reporter.enrol(reporting, "a")
    cancel = reporting.analyst(rpcs.CANCEL, experiment="test", for_good=True)
    answer, status = await overlap(database, "reports", device.send(1, 1.0), cancel)
    assert (answer, status.state) == ((1, False), "cancelled")
    assert bytes_held(reporting) == 0


async def test_a_first_report_does_not_slip_into_a_full_chunk(tmp_path, database, monkeypatch):
    monkeypatch.setattr("fedab_common.trustee.sums._MAX_ITEMS", 2)
    async with with_trustee(tmp_path, database, privacy=EXACT, waves={"devices": 20}) as system:
        await Reporter.enrol(system, "a", 0.0)
        late = await Reporter.enrol(system, "a")
        await asyncio.gather(*(Reporter.enrol(system, arm, 0.0) for arm in "abb"))
        with first_report_locked(database):
            await system.collect()
            await until_waiting(database, 1)  # the job has chosen the reports on either side
            assert await late.send(1, 1.0) == (1, False)
        # A chunk above the limit is never summed, and its wave would wait for ever.
        status = await asyncio.wait_for(system.settled(), PATIENCE)
        assert [(wave.state, wave.reported) for wave in status.waves] == [("released", 4)]
        assert await late.send(2, 1.0) == (2, False)  # it is left for the next wave


async def test_an_upload_locks_reports_in_order_of_device(reporting, database):
    """Had it locked a later one, the upload that holds the first could deadlock with it."""
    devices = await reported_in_reverse(reporting)
    report = bytes(reports.size(devices[0].binding))
    request = rpcs.SEND_REPORT.request(experiment="test", version=2, report=report)
    call = {"method": rpcs.SEND_REPORT.method, "request": request.SerializeToString()}
    batch = rpcs.BATCH.request(calls=[call | {"token": device.credential} for device in devices])
    with first_report_locked(database):
        upload = asyncio.create_task(reporting.link.call(rpcs.BATCH, batch, None))
        await until_waiting(database, 1)
        locked = locked_reports(database)
    assert [reply.code for reply in (await upload).replies] == [0] * 6
    assert locked == [0]


@pytest.mark.parametrize("outcome", ["released", "aborted"])
async def test_erasure_locks_reports_in_order_of_device(reporting, database, monkeypatch, outcome):
    call, asked, may_answer = TrusteeLink.call, threading.Event(), threading.Event()

    def slow(*arguments):
        if rpcs.ADD_CHUNK in arguments:
            asked.set()
            assert may_answer.wait(PATIENCE)
            if outcome == "aborted":
                raise Conflict("It has summed other reports.")
        return call(*arguments)

    monkeypatch.setattr(TrusteeLink, "call", slow)
    await reported_in_reverse(reporting)
    await reporting.collect()
    assert await asyncio.to_thread(asked.wait, PATIENCE)
    with first_report_locked(database):
        may_answer.set()
        await until_waiting(database, 1)
        locked = locked_reports(database)
    assert (await reporting.settled()).state == outcome
    assert locked == [0]
    assert bytes_held(reporting) == 0


async def test_a_cut_that_waited_for_the_lock_sees_the_wave_cut_meanwhile(database):
    async with running(database) as system:
        await system.populate(4)
        first, second = await overlap(database, "waves", system.collect(), system.collect())
        assert first.attempt == 1
        assert isinstance(second, OutOfStep) and "being collected already" in str(second)


@pytest.mark.slow
async def test_a_device_that_two_jobs_find_guilty_is_barred_once(system, monkeypatch):
    """One job finds its garbled boxes, and a later one its false shares."""

    async def garble(_rpc, request, _token):
        if isinstance(request, rpcs.SEND_SHARES.request):
            request.sealed = bytes(3 * 80) + request.sealed[3 * 80 :]

    split = shamir.split
    dealer, *others = await system.populate(20, waves={"devices": 40}, metrics=METRICS)
    await system.collect()
    await system.step([dealer, *others])
    with monkeypatch.context() as patch:
        patch.setattr(shamir, "split", lambda secret, *rest: split(secret[::-1], *rest))
        patch.setattr(system.tap, "meddle", garble)
        await dealer.step("test")
    status = await system.finish(others)
    assert status.code == "false-shares"
    assert any("kept out of later waves: 1," in warning for warning in status.warnings)
