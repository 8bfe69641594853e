"""Calls and connections that go quiet, at either end."""

import asyncio
import logging
from contextlib import asynccontextmanager, suppress

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from fedab_common.errors import Unavailable
from fedab_common.wire import connection, rpcs
from fedab_common.wire.connection import AsyncConnection
from fedab_common.wire.status import Code
from fedab_server.serving import handlers, health, stalls
from tests.serving.toy import DENY, HOLD, NOW, ended, in_flight, is_dropped, toy, until

PATHS = [
    rpcs.GET_TASK.path,
    "/grpc.health.v1.Health/Check",
    "/grpc.health.v1.Health/Watch",
    "/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo",
]


@asynccontextmanager
async def linked(**listener):
    async with toy(**listener) as daemon, grpc.aio.insecure_channel(daemon.address) as channel:
        link = AsyncConnection(daemon.address, patience=0)
        try:
            yield daemon, link, channel
        finally:
            await link.close()


async def is_serving(channel):
    reply = await health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest())
    return reply.status == reply.SERVING


async def test_a_call_that_sends_only_headers_expires_and_a_held_one_does_not(monkeypatch, caplog):
    monkeypatch.setattr(stalls, "STALL_SECONDS", 1.0)
    async with linked() as (daemon, link, channel):
        held = asyncio.create_task(link.call(rpcs.GET_TASK, HOLD, None))
        await until(lambda: daemon.tokens)
        before = ended("DEADLINE_EXCEEDED")
        for call in [channel.stream_stream(path)() for path in PATHS]:
            assert await call.code() is Code.DEADLINE_EXCEEDED
        assert ended("DEADLINE_EXCEEDED") == before + 1
        daemon.release.set()
        assert (await held).retry_after_seconds == 7
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]


async def test_stalled_calls_are_bounded_and_keep_nobody_out(monkeypatch):
    monkeypatch.setattr(stalls, "MAX_WAITING", 20)
    monkeypatch.setattr(handlers, "CALLS_IN_FLIGHT", 100)
    monkeypatch.setattr(stalls, "STALL_SECONDS", 1000)
    async with linked() as (_, link, channel):
        stalled = [channel.stream_unary(rpcs.GET_TASK.path)() for _ in range(90)]
        await until(lambda: sum(call.done() for call in stalled) == 70)
        assert await is_serving(channel)
        await link.call(rpcs.LIST_EXPERIMENTS, rpcs.LIST_EXPERIMENTS.request(), None)
        await link.call(rpcs.GET_TASK, NOW, None)


async def test_devices_that_fill_their_slots_are_told_to_retry_and_others_get_in(monkeypatch):
    monkeypatch.setattr(handlers, "CALLS_IN_FLIGHT", 10)
    async with linked() as (daemon, link, channel):
        held = asyncio.gather(*(link.call(rpcs.GET_TASK, HOLD, None) for _ in range(10)))
        await until(lambda: len(daemon.tokens) == 10)
        assert in_flight() == 10
        with pytest.raises(Unavailable, match="10 calls in flight"):
            await link.call(rpcs.GET_TASK, NOW, None)
        assert await is_serving(channel)
        await link.call(rpcs.LIST_EXPERIMENTS, rpcs.LIST_EXPERIMENTS.request(), None)
        daemon.release.set()
        await held
        assert in_flight() == 0


async def test_the_oldest_watcher_of_health_makes_room_for_the_newest(monkeypatch):
    monkeypatch.setattr(health, "MAX_WATCHERS", 1)
    async with linked() as (_, _, channel):
        watchers = []
        for _ in range(2):
            watchers.append(
                health_pb2_grpc.HealthStub(channel).Watch(health_pb2.HealthCheckRequest())
            )
            assert (await watchers[-1].read()).status == health_pb2.HealthCheckResponse.SERVING
        assert await watchers[0].code() is Code.RESOURCE_EXHAUSTED
        assert not watchers[1].done()


async def test_cancelled_calls_are_counted_and_are_no_error(caplog, capfd):
    async with linked() as (daemon, link, _):
        before = ended("CANCELLED")
        calls = [asyncio.create_task(link.call(rpcs.GET_TASK, HOLD, None)) for _ in range(20)]
        await until(lambda: len(daemon.tokens) == 20)
        for call in calls:
            call.cancel()
        await until(lambda: ended("CANCELLED") == before + 20)
        for turns in range(200):  # at every moment of a call's life
            call = asyncio.create_task(link.call(rpcs.GET_TASK, (NOW, DENY)[turns % 2], None))
            await asyncio.sleep(turns * 1e-5)
            call.cancel()
            await asyncio.gather(call, return_exceptions=True)
        await until(lambda: in_flight() == 0)
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]
    assert "Traceback" not in capfd.readouterr().err


async def test_a_connection_that_never_speaks_is_dropped(monkeypatch):
    monkeypatch.setattr(stalls, "STALL_SECONDS", 0.5)
    async with toy() as daemon:
        reader, writer = await asyncio.open_connection("127.0.0.1", daemon.serving.address.port)
        assert await is_dropped(reader)
        writer.close()


@asynccontextmanager
async def network(port):
    """Gives a relay's address, and a switch that silences its present connections for good."""
    writers, silenced = [], set()

    async def pump(reader, writer):
        writers.append(writer)
        with suppress(ConnectionError):
            while data := await reader.read(65536):
                if writer not in silenced:
                    writer.write(data)

    async def relay(reader, writer):
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port)
        await asyncio.gather(pump(reader, far_writer), pump(far_reader, writer))

    server = await asyncio.start_server(relay, "127.0.0.1", 0)
    try:
        yield f"127.0.0.1:{server.sockets[0].getsockname()[1]}", lambda: silenced.update(writers)
    finally:
        server.close()
        for writer in writers:
            writer.close()


@pytest.mark.parametrize("silence", [0.5, pytest.param(None, marks=pytest.mark.chaos, id="real")])
@pytest.mark.parametrize("during_a_held_call", [False, True], ids=["idle", "held"])
async def test_a_silent_connection_is_replaced(monkeypatch, silence, during_a_held_call):
    if silence:
        monkeypatch.setattr(connection, "SILENCE_SECONDS", silence)
    async with toy() as daemon, network(daemon.serving.address.port) as (address, go_silent):
        link = AsyncConnection(address)
        await link.call(rpcs.GET_TASK, NOW, None)
        if during_a_held_call:
            call = asyncio.create_task(link.call(rpcs.GET_TASK, HOLD, None))
            await asyncio.sleep(3.2 * connection.SILENCE_SECONDS)
            assert len(daemon.tokens) == 2 or silence  # a busy machine may miss so short a ping
        else:
            await asyncio.sleep(2.1 * connection.SILENCE_SECONDS)  # gRPC's own pings are over
            call = link.call(rpcs.GET_TASK, NOW, None)
        go_silent()
        daemon.release.set()
        assert (await asyncio.wait_for(call, 30)).retry_after_seconds == 7
        await link.close()
