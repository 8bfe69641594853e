import asyncio
import os
import urllib.request
from dataclasses import replace

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection_pb2, reflection_pb2_grpc

from fedab.certificates import write_credentials
from fedab_common.errors import FedabError, InvalidInput, OutOfStep, Unavailable
from fedab_common.wire import rpcs
from fedab_common.wire.address import Address
from fedab_common.wire.connection import AsyncConnection
from fedab_server.estimator import serve_estimator
from fedab_server.serving import access
from fedab_server.serving.access import Secret
from fedab_server.serving.listener import Listener
from tests.support.postgres import free_port
from tests.support.system import ANALYST, ANY_PORT, ESTIMATOR, KEY, running


@pytest.fixture(scope="module")
def certs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("certs")
    write_credentials(folder, [], 1)
    return folder


def with_tls(certs, daemon, listener=ANY_PORT):
    return replace(listener, tls_cert=certs / f"{daemon}.pem", tls_key=certs / f"{daemon}.key")


async def test_a_burst_of_ten_thousand_calls_loses_no_device(system):
    await system.create()
    requests = [
        rpcs.ENROL.request(experiment="test", arm="a", credential_hash=os.urandom(32))
        for _ in range(10_000)
    ]
    await asyncio.gather(*(system.link.call(rpcs.ENROL, request, KEY) for request in requests))
    assert (await system.status()).arms[0].enrolled == 10_000


async def test_a_device_that_pings_through_an_idle_phase_keeps_its_connection(system):
    options = [
        ("grpc.keepalive_time_ms", 100),
        ("grpc.keepalive_permit_without_calls", 1),
        ("grpc.http2.max_pings_without_data", 0),
        ("grpc.http2.min_time_between_pings_ms", 100),
    ]
    async with grpc.aio.insecure_channel(system.address, options) as channel:
        await channel.channel_ready()
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(channel.wait_for_state_change(grpc.ChannelConnectivity.READY), 5)


async def test_tls_serves_only_those_who_trust_its_ca(certs, tmp_path):
    write_credentials(tmp_path, [], 1)
    async with running(str(tmp_path / "db"), listener=with_tls(certs, "aggregator")) as system:
        request = rpcs.LIST_EXPERIMENTS.request()
        for ca in (None, tmp_path / "ca.pem"):
            with pytest.raises(Unavailable, match="TLS"):
                await AsyncConnection(system.address, ca=ca, patience=0).call(
                    rpcs.LIST_EXPERIMENTS, request, ANALYST
                )
        trusting = AsyncConnection(system.address, ca=certs / "ca.pem", patience=0)
        assert not (await trusting.call(rpcs.LIST_EXPERIMENTS, request, ANALYST)).experiments
        await trusting.close()


def test_beyond_loopback_needs_tls_and_credentials_or_insecure(certs):
    """Only the check runs: nothing is bound."""
    public = Listener(Address("0.0.0.0", 7070))
    none, some = Secret("analyst token", None), Secret("analyst token", ANALYST)
    for listener, secret, missing in [
        (public, some, "without TLS"),
        (with_tls(certs, "aggregator", public), none, "without --analyst-token"),
        (replace(ANY_PORT, metrics=public.address), some, "without TLS"),
    ]:
        with pytest.raises(InvalidInput, match=missing):
            listener.check([secret])
    with_tls(certs, "aggregator", public).check([some])
    replace(public, insecure=True).check([none])


def test_a_key_that_does_not_fit_the_certificate_is_refused(certs):
    with pytest.raises(InvalidInput, match="Cannot use"):
        replace(with_tls(certs, "aggregator"), tls_key=certs / "estimator.key").check([])


async def test_a_port_in_use_is_refused(system):
    with pytest.raises(FedabError, match="port is in use"):
        async with serve_estimator(Listener(Address.parse(system.address)), ESTIMATOR):
            pass


async def test_health_reflection_and_metrics_answer(tmp_path):
    metrics = Address("127.0.0.1", free_port())
    async with (
        running(str(tmp_path / "db"), listener=replace(ANY_PORT, metrics=metrics)) as system,
        grpc.aio.insecure_channel(system.address) as channel,
    ):
        await system.create()
        check = await health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest())
        assert check.status == check.SERVING
        ask = reflection_pb2.ServerReflectionRequest
        questions = [ask(list_services=""), ask(file_containing_symbol="fedab.v1.DeviceService")]
        stub = reflection_pb2_grpc.ServerReflectionStub(channel)
        listed, described = [answer async for answer in stub.ServerReflectionInfo(questions)]
        assert "fedab.v1.AnalystService" in [s.name for s in listed.list_services_response.service]
        assert b"RevealShares" in described.file_descriptor_response.file_descriptor_proto[0]
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        page = await asyncio.to_thread(
            lambda: direct.open(f"http://{metrics}/metrics").read().decode()
        )
        assert 'fedab_requests_total{code="OK",method="CreateExperiment"}' in page


async def test_limits_on_devices_and_rate_are_refused_by_name(tmp_path, monkeypatch):
    monkeypatch.setattr(access, "WINDOW_SECONDS", 1000)
    monkeypatch.setattr(access, "DEVICE_CALLS", 3)
    async with running(str(tmp_path / "db"), max_devices=2, max_rate=0.01) as system:
        first, second = await system.populate(1)
        with pytest.raises(OutOfStep, match="limit of 2 devices"):
            await system.enrol("a")
        for _ in range(3):
            await first.step("test")
        with pytest.raises(Unavailable, match="This device is above the limit"):
            await first.step("test")
        await second.step("test")
        with pytest.raises(Unavailable, match="The server is above its limit"):
            await second.step("test")
