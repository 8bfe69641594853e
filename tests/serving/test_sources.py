"""The limit for each source address."""

import os
from contextlib import asynccontextmanager
from types import SimpleNamespace

import grpc.aio
import httpx
import pytest

from fedab_common.errors import AccessDenied, InvalidInput, Unavailable
from fedab_common.wire import rpcs
from fedab_common.wire.connection import AsyncConnection
from fedab_common.wire.status import Code
from fedab_server.serving import sources
from fedab_server.serving.sources import Allowance, Proxies, SourceLimit
from tests.serving.toy import ANY, NOW, toy
from tests.support.system import KEY, running


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(sources, "time", SimpleNamespace(monotonic=lambda: clock.now))
    return clock


@pytest.mark.parametrize(
    ("peer", "forwarded", "source"),
    [
        ("192.0.2.1", ["198.51.100.7"], "192.0.2.1"),
        ("10.0.0.1", [], "10.0.0.1"),
        ("10.0.0.1:4000", ["203.0.113.9, 198.51.100.7"], "198.51.100.7"),
        ("10.0.0.1", ["203.0.113.9", "198.51.100.7:80, 10.0.0.2"], "198.51.100.7"),
        ("10.0.0.1", ["203.0.113.9, unknown"], "10.0.0.1"),
        ("::ffff:10.0.0.1", ["::ffff:198.51.100.7"], "198.51.100.7"),
        ("[2001:db8:0:1:a:b:c:d]:4000", [], "2001:db8:0:1::/64"),
        ("fe80::1%eth0", [], "fe80::/64"),
        ("fd00::1", ["2001:db8::5"], "2001:db8::/64"),
        ("fd00::2", ["2001:db8::5"], "fd00::/64"),
    ],
)
def test_the_source_is_the_nearest_address_that_is_no_trusted_proxy(peer, forwarded, source):
    assert Proxies(["10.0.0.0/8", "fd00::1"]).source(peer, forwarded) == source


def test_a_proxy_must_be_an_address():
    with pytest.raises(InvalidInput, match=r"'nginx' .* --trusted-proxy"):
        Proxies(["nginx"])


def test_an_allowance_refills_evenly_and_no_further_than_full(clock):
    allowance = Allowance(4, 64)
    for clock.now, granted in [(0, 4), (8, 0), (32, 2), (10_000, 4)]:
        assert sum(allowance.take("a") for _ in range(9)) == granted


def test_a_crowd_pushes_out_the_silent_and_not_one_that_keeps_asking(monkeypatch):
    monkeypatch.setattr(sources, "MAX_SOURCES", 5)
    allowance = Allowance(1, 60)
    assert allowance.take("silent") and allowance.take("busy")
    for other in range(20):
        assert allowance.take(str(other)) and not allowance.take("busy")
    assert allowance.take("silent")


def enrolment():
    return rpcs.ENROL.request(experiment="test", arm="a", credential_hash=os.urandom(32))


async def enrol_in_a_batch(system, count):
    calls = [
        {"method": "Enrol", "token": KEY, "request": enrolment().SerializeToString()}
        for _ in range(count)
    ]
    batch = await system.link.call(rpcs.BATCH, rpcs.BATCH.request(calls=calls), None)
    return sum(reply.code == 0 for reply in batch.replies)


async def test_enrolments_are_limited_inside_a_batch_too_and_failed_ones_are_free(tmp_path):
    async with running(str(tmp_path / "db"), source_enrolments=5) as system:
        await system.create()
        for _ in range(6):
            with pytest.raises(AccessDenied):
                await system.link.call(rpcs.ENROL, enrolment(), "not the key, but as long")
        device = await system.enrol("a")
        assert await enrol_in_a_batch(system, 100) == 4
        with pytest.raises(Unavailable, match="5 enrolments an hour"):
            await system.enrol("a")
        await device.step("test")
        assert (await system.status()).arms[0].enrolled == 5


async def test_a_batch_counts_with_all_its_calls_and_analysts_are_not_limited(tmp_path):
    async with running(str(tmp_path / "db"), source_calls=10) as system:
        await system.create()
        assert await enrol_in_a_batch(system, 100) == 9
        assert (await system.status()).arms[0].enrolled == 9


async def test_without_the_flags_there_is_no_limit(system):
    await system.create()
    assert await enrol_in_a_batch(system, 256) == 256


@asynccontextmanager
async def over_http(daemon):
    async with httpx.AsyncClient(base_url=daemon.serving.http, trust_env=False) as client:

        async def admitted(address):
            headers = {"x-forwarded-for": address}
            return (await client.post(rpcs.GET_TASK.path, json={}, headers=headers)).is_success

        yield admitted


@asynccontextmanager
async def over_grpc(daemon):
    async with grpc.aio.insecure_channel(daemon.address) as channel:

        async def admitted(address):
            metadata = [("x-forwarded-for", address)]
            call = channel.unary_unary(rpcs.GET_TASK.path)(b"", metadata=metadata)
            return await call.code() is Code.OK

        yield admitted


@pytest.mark.parametrize("transport", [over_http, over_grpc])
@pytest.mark.parametrize("trusted", [True, False])
async def test_only_a_trusted_proxy_can_speak_for_others(transport, trusted):
    limit = SourceLimit(calls=1, proxies=["127.0.0.1" if trusted else "10.0.0.0/8"])
    async with toy(limit, http=ANY) as daemon, transport(daemon) as admitted:
        callers = ["2001:db8::1", "2001:db8::2", "192.0.2.1", "192.0.2.2, 192.0.2.1"]
        assert [await admitted(each) for each in callers] == [True, False, trusted, False]


async def test_both_ports_draw_on_one_allowance():
    async with toy(SourceLimit(calls=1), http=ANY) as daemon, over_http(daemon) as admitted:
        assert await admitted("")
        link = AsyncConnection(daemon.address, patience=0)
        with pytest.raises(Unavailable, match="--source-calls"):
            await link.call(rpcs.GET_TASK, NOW, None)
        await link.close()
