"""The device service for browsers."""

import asyncio
import base64
import logging
import os
from contextlib import asynccontextmanager
from dataclasses import replace

import httpx
import pytest
from google.protobuf import json_format

from fedab.commands import hosting
from fedab_common import limits
from fedab_common.errors import InvalidInput
from fedab_common.wire import rpcs
from fedab_common.wire.address import Address, parse_origin
from fedab_server.aggregator.daemon import Settings, serve_aggregator
from fedab_server.serving import stalls, web
from fedab_server.serving.listener import Listener
from tests.serving.toy import ANY, DENY, HOLD, NOW, PUBLIC, is_dropped, toy, until
from tests.support.system import ANALYST, KEY, running, timeless

SHOP, PATH = "https://shop.example", rpcs.GET_TASK.path
PROTO = {"content-type": "application/proto"}


@asynccontextmanager
async def browser(origins=(SHOP,)):
    async with (
        toy(http=ANY, origins=origins) as daemon,
        httpx.AsyncClient(base_url=daemon.serving.http, trust_env=False, verify=False) as client,
    ):
        yield daemon, client


async def send(daemon, data):
    address = Address.parse(daemon.serving.http.removeprefix("http://"))
    reader, writer = await asyncio.open_connection(address.host, address.port)
    writer.write(data)
    return reader, writer


def post(request, headers=""):
    body = request.SerializeToString()
    head = f"POST {PATH} HTTP/1.1\r\nhost: x\r\ncontent-type: application/proto\r\n"
    return f"{head}{headers}content-length: {len(body)}\r\n\r\n".encode() + body


async def test_a_device_enrols_once_with_the_same_checks_as_over_grpc(tmp_path):
    async with running(str(tmp_path / "db")) as system:
        await system.create()
        settings = Settings(
            listener=Listener(ANY, http=ANY),
            database=system.database,
            estimator=system.estimator,
            analyst_token=ANALYST,
            enrolment_key=KEY,
        )
        request = rpcs.ENROL.request(experiment="test", arm="b", credential_hash=os.urandom(32))
        async with (
            serve_aggregator(settings) as serving,
            httpx.AsyncClient(trust_env=False) as client,
        ):

            def enrol(token):
                headers = PROTO | {"authorization": f"Bearer {token}"}
                url = serving.http + rpcs.ENROL.path
                return client.post(url, content=request.SerializeToString(), headers=headers)

            assert (await enrol("not the key, but as long")).status_code == 401
            over_http = rpcs.ENROL.response.FromString((await enrol(KEY)).content)
        assert timeless(over_http) == timeless(await system.link.call(rpcs.ENROL, request, KEY))
        assert [arm.enrolled for arm in (await system.status()).arms] == [0, 1]


async def test_json_is_answered_in_json_and_errors_have_their_code_and_sentence():
    async with browser() as (daemon, client):
        reply = await client.post(
            PATH, json={"experiment": "now"}, headers={"authorization": "bearer t"}
        )
        assert (reply.json(), daemon.tokens) == ({"retryAfterSeconds": 7}, ["t"])
        reply = await client.post(PATH, content=DENY.SerializeToString(), headers=PROTO)
        assert reply.status_code == 401
        assert reply.json() == {"code": "unauthenticated", "message": "Not you, Zoë."}
        short = PROTO | {"connect-timeout-ms": "10"}
        reply = await client.post(PATH, content=HOLD.SerializeToString(), headers=short)
        assert (reply.status_code, reply.json()["code"]) == (504, "deadline_exceeded")


async def test_what_is_no_device_call_is_refused_before_any_handler():
    as_json = {"content-type": "application/json"}
    async with browser() as (daemon, client):
        for method, path, headers, body, status in [
            ("POST", rpcs.LIST_EXPERIMENTS.path, PROTO, b"", 404),
            ("GET", PATH, PROTO, b"", 405),
            ("POST", PATH, {"content-type": "text/plain"}, b"", 415),
            ("POST", PATH, PROTO | {"content-encoding": "gzip"}, b"", 501),
            ("POST", PATH, PROTO | {"connect-timeout-ms": "soon"}, b"", 400),
            ("POST", PATH, PROTO, b"\xff", 400),
            ("POST", PATH, PROTO, bytes(limits.MAX_MESSAGE_BYTES + 1), 429),
            *(("POST", PATH, as_json, text, 400) for text in (b"\xff", b"{", b"7", b"[" * 9999)),
            ("POST", PATH, as_json, b'{"experiment": 7}', 400),
        ]:
            reply = await client.request(method, path, headers=headers, content=body)
            assert (reply.status_code, set(reply.json())) == (status, {"code", "message"})
        assert not daemon.tokens


async def test_only_the_listed_origins_may_call_and_their_preflight_is_cached():
    async with browser() as (daemon, client):
        preflight = await client.options(PATH, headers={"origin": SHOP})
        assert preflight.status_code == 204
        assert preflight.headers["access-control-allow-origin"] == SHOP
        assert "authorization" in preflight.headers["access-control-allow-headers"]
        assert int(preflight.headers["access-control-max-age"]) >= 7200
        for method in ("OPTIONS", "POST"):
            reply = await client.request(method, PATH, headers=PROTO | {"origin": f"{SHOP}.org"})
            assert reply.status_code == 403
            assert "access-control-allow-origin" not in reply.headers
        assert not daemon.tokens
        failed = await client.post(PATH, content=b"\xff", headers=PROTO | {"origin": SHOP})
        assert failed.headers["access-control-allow-origin"] == SHOP  # so the page can read why
        own = {"origin": "https://proxy.example", "sec-fetch-site": "same-origin"}
        assert (await client.post(PATH, headers=PROTO | own)).status_code == 200
    async with browser(("*",)) as (_, client):
        assert (await client.post(PATH, headers=PROTO | {"origin": SHOP})).status_code == 200


def test_an_origin_is_read_as_a_browser_writes_it_or_refused():
    assert parse_origin("HTTPS://Shop.example:443/") == SHOP
    assert parse_origin("http://[::1]:8000") == "http://[::1]:8000"
    for wrong in ("shop.example", f"{SHOP}/cart", "https://*.example", "null"):
        with pytest.raises(InvalidInput, match="not an origin"):
            parse_origin(wrong)
    with pytest.raises(InvalidInput, match="needs --http"):
        hosting.listener("127.0.0.1:0", None, None, None, False, None, [SHOP])
    with pytest.raises(InvalidInput, match="without TLS"):  # only the check runs
        replace(Listener(ANY), http=Address("0.0.0.0", 0)).check([])


async def test_the_last_call_of_a_page_that_closes_is_carried_out():
    async with browser() as (daemon, _):
        for split in (0, -1) * 10:
            _, writer = await send(daemon, post(HOLD)[:split])
            await asyncio.sleep(0.002)
            writer.write(post(HOLD)[split:])
            writer.close()
        await until(lambda: len(daemon.tokens) == 20)
        daemon.release.set()
        await until(lambda: daemon.finished == 20)


async def test_a_stalled_request_is_dropped_and_a_held_one_is_not(monkeypatch, caplog):
    monkeypatch.setattr(stalls, "STALL_SECONDS", 1.0)
    async with browser() as (daemon, _):
        held = await send(daemon, post(HOLD))
        starts = [b"", b"POST /", post(NOW)[:-1], post(NOW) + b"POST /"]
        for reader, _ in [await send(daemon, start) for start in starts]:
            assert await is_dropped(reader)
        daemon.release.set()
        assert await held[0].readline() == b"HTTP/1.1 200 OK\r\n"
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]


async def test_endless_headers_are_cut_off(monkeypatch):
    monkeypatch.setattr(stalls, "STALL_SECONDS", 1000)
    async with browser() as (daemon, _):
        reader, _ = await send(daemon, b"POST / HTTP/1.1\r\nx: " + b"x" * 100_000)
        assert await is_dropped(reader)


@pytest.mark.parametrize("before", [b"", post(NOW)], ids=["first", "pipelined"])
@pytest.mark.parametrize(
    "headers",
    [f"x: {'x' * 70_000}\r\n", f"x: {'x' * 1000}\r\n" * 66, "x: x\r\n" * 1000],
    ids=["one long", "long together", "many"],
)
async def test_a_head_above_the_limit_reaches_no_handler(before, headers):
    async with browser() as (daemon, _):
        reader, _ = await send(daemon, before + post(NOW, f"authorization: Bearer t\r\n{headers}"))
        assert await is_dropped(reader)
        assert "t" not in daemon.tokens


async def test_a_head_just_below_the_limit_is_answered_again_and_again():
    async with browser() as (daemon, _):
        reader, _writer = await send(daemon, post(NOW, f"x: {'x' * 65_000}\r\n") * 3)
        for _ in range(3):
            await reader.readuntil(b"200 OK")


async def test_requests_cannot_pile_up_behind_a_held_one():
    async with browser() as (daemon, _):
        reader, _ = await send(daemon, post(HOLD) + post(NOW) * 100)
        async with asyncio.timeout(15):
            assert b" 400 " in await reader.readline()


async def test_the_oldest_unfinished_body_makes_room_for_newer_ones(monkeypatch):
    monkeypatch.setattr(stalls, "STALL_SECONDS", 1000)
    monkeypatch.setattr(web, "MAX_UNFINISHED_BYTES", 250_000)
    whole = post(rpcs.GET_TASK.request(experiment="x" * 100_000))
    async with browser() as (daemon, client):
        senders = []
        for _ in range(3):
            senders.append(await send(daemon, whole[:-1]))
            assert (await client.post(PATH, headers=PROTO)).status_code == 200
        assert await is_dropped(senders[0][0])
        for reader, writer in senders[1:]:
            writer.write(whole[-1:] + whole * 3)  # those that are finished hold no room
            for _ in range(4):
                await reader.readuntil(b"200 OK")


async def test_json_of_very_many_values_is_refused_unread_and_a_full_batch_is_not(
    tmp_path, monkeypatch
):
    read, parse = [], json_format.Parse
    monkeypatch.setattr(json_format, "Parse", lambda *a, **k: read.append(1) or parse(*a, **k))
    settings = Settings(
        listener=Listener(ANY, http=ANY), database=str(tmp_path / "db"), estimator=str(ANY)
    )
    async with serve_aggregator(settings) as serving, httpx.AsyncClient(trust_env=False) as client:
        url = serving.http + rpcs.BATCH.path
        reply = await client.post(url, json={"calls": [{}] * 250_000})
        assert (reply.status_code, read) == (400, [])
        assert "JSON values" in reply.json()["message"]
        calls = [{"method": "GetTask", "token": "t", "request": ""}] * limits.MAX_CALLS_PER_BATCH
        reply = await client.post(url, json={"calls": calls})
        assert len(reply.json()["replies"]) == len(calls)


async def test_a_public_call_is_also_a_get_that_may_be_cached_and_sees_no_credential():
    async with browser() as (daemon, client):
        query = {"connect": "v1", "encoding": "json", "message": '{"experiment": "Zoë"}'}
        headers = {"origin": SHOP, "authorization": "Bearer t"}
        reply = await client.get(PUBLIC.path, params=query, headers=headers)
        assert (reply.json(), daemon.tokens) == ({"retryAfterSeconds": 7}, [""])
        assert (reply.headers["cache-control"], reply.headers["vary"]) == ("max-age=30", "origin")
        assert reply.headers["access-control-allow-origin"] == SHOP
        assert (await client.get(PATH, params=query)).status_code == 405
        assert "cache-control" not in (await client.post(PUBLIC.path, json={})).headers

        def binary(request):
            message = base64.urlsafe_b64encode(request.SerializeToString()).rstrip(b"=")
            return {"encoding": "proto", "base64": "1", "message": message.decode()}

        reply = await client.get(PUBLIC.path, params=binary(PUBLIC.request(experiment="???>>")))
        assert PUBLIC.response.FromString(reply.content).retry_after_seconds == 7
        for wrong, status in [
            (binary(DENY), 401),
            (binary(NOW) | {"message": "!"}, 400),
            ({"encoding": "json"}, 400),
            ({"message": ""}, 415),
            (query | {"compression": "gzip"}, 501),
        ]:
            reply = await client.get(PUBLIC.path, params=wrong)
            assert (reply.status_code, reply.headers["cache-control"]) == (status, "no-store")
