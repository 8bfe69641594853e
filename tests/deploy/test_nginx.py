"""The guide's nginx example, with only its ports and paths changed."""

import asyncio
import os
import shutil
import socket
import ssl
import subprocess
from contextlib import asynccontextmanager

import httpx
import pytest

from fedab.analyst import Analyst
from fedab.certificates import write_credentials
from fedab.dashboard.app import serve_dashboard
from fedab.dashboard.gate import Gate
from fedab_common.wire import rpcs
from fedab_common.wire.address import Address
from fedab_server.serving.listener import Listener
from tests.chaos.processes import spare_port
from tests.deploy.guide import example
from tests.serving.toy import ANY, PUBLIC, toy, until
from tests.support.system import ANALYST, ANY_PORT, KEY, running

SHOP = "https://shop.example"


@asynccontextmanager
async def nginx(folder, aggregator, dashboard=None):
    """Gives a function that makes a visitor with a loopback address."""
    if not (program := shutil.which("nginx", path=f"{os.environ['PATH']}:/usr/sbin")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("First: apt-get install nginx-light")
    write_credentials(folder, [], 1)
    port, site = spare_port(), example("nginx")
    for written, here in {
        "listen 443": f"listen 127.0.0.1:{port}",
        "127.0.0.1:7080": aggregator.removeprefix("http://"),
        "127.0.0.1:7090": (dashboard or aggregator).removeprefix("http://"),
        "/etc/fedab/site": f"{folder}/aggregator",
        "/var/lib/nginx": str(folder),
    }.items():
        assert written in site
        site = site.replace(written, here)
    kinds = "client_body", "proxy", "fastcgi", "uwsgi", "scgi"
    temporary = "".join(f"{kind}_temp_path {folder}/{kind};" for kind in kinds)
    (folder / "nginx.conf").write_text(
        f"daemon off; master_process off; pid {folder}/pid; error_log stderr; events {{}}\n"
        f"http {{ access_log off; {temporary}\n{site}}}"
    )
    trust = ssl.create_default_context(cafile=folder / "ca.pem")

    def visitor(address="127.0.0.2"):
        transport = httpx.AsyncHTTPTransport(verify=trust, local_address=address)
        url, origin = f"https://127.0.0.1:{port}", {"origin": SHOP}
        return httpx.AsyncClient(transport=transport, base_url=url, headers=origin, trust_env=False)

    def listens():
        assert process.poll() is None
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    command = [program, "-e", "stderr", "-c", folder / "nginx.conf"]
    with await asyncio.to_thread(subprocess.Popen, command) as process:
        try:
            await until(listens)
            yield visitor
        finally:
            process.kill()


async def test_each_visitor_has_their_own_limit_and_cannot_claim_another_address(tmp_path):
    http = Address("127.0.0.1", spare_port())
    settings = {"source_enrolments": 1, "trusted_proxies": ("127.0.0.1",)}
    listener = Listener(ANY, http=http, origins=(SHOP,))

    async def enrol(client, claimed):
        request = rpcs.ENROL.request(experiment="test", arm="a", credential_hash=os.urandom(32))
        headers = {
            "authorization": f"Bearer {KEY}",
            "content-type": "application/proto",
            "x-forwarded-for": claimed,
        }
        body = request.SerializeToString()
        reply = await client.post(rpcs.ENROL.path, content=body, headers=headers)
        assert reply.headers["access-control-allow-origin"] == SHOP
        return reply.status_code

    async with (
        running(str(tmp_path / "db"), listener=listener, **settings) as system,
        serve_dashboard(Analyst(system.address, token=ANALYST), ANY_PORT, Gate()) as dashboard,
        nginx(tmp_path, str(http), dashboard.address) as visitor,
        visitor("127.0.0.2") as one,
        visitor("127.0.0.3") as other,
    ):
        await system.create()
        assert (await one.options(rpcs.ENROL.path)).status_code == 204
        assert await enrol(one, "192.0.2.1") == 200
        assert await enrol(one, "192.0.2.2") == 503
        assert await enrol(other, "192.0.2.1") == 200
        assert (await one.get("/healthz")).text == "serving\n"
        assert "experiment=test" in (await one.get("/dashboard/")).text
        assert (await one.get("/dashboard/live.js")).status_code == 200
        assert (await one.post(rpcs.LIST_EXPERIMENTS.path)).status_code == 404


async def test_it_caches_a_public_get_for_each_origin_and_no_post(tmp_path):
    async with (
        toy(http=ANY, origins=("*",)) as daemon,
        nginx(tmp_path, daemon.serving.http) as visitor,
        visitor() as client,
    ):
        for origin in (SHOP, "https://other.example") * 3:
            query = {"encoding": "json", "message": "{}"}
            reply = await client.get(PUBLIC.path, params=query, headers={"origin": origin})
            assert reply.headers["access-control-allow-origin"] == origin
        assert daemon.finished == 2
        for _ in range(2):
            await client.post(PUBLIC.path, json={})
        assert daemon.finished == 4
