import asyncio
import shutil
import ssl

import httpx
import pytest
from cryptography import x509
from typer.testing import CliRunner

from fedab import certificates
from fedab.main import app
from fedab_common.errors import Unavailable
from fedab_common.wire import rpcs
from fedab_common.wire.connection import AsyncConnection
from tests.serving.toy import ANY, NOW, toy


def pair(folder):
    return {"tls_cert": folder / "aggregator.pem", "tls_key": folder / "aggregator.key"}


@pytest.fixture
def sets(tmp_path):
    for name in ("old", "new"):
        certificates.write_credentials(tmp_path / name, [], 1)
    return tmp_path / "old", tmp_path / "new"


async def answers(daemon, ca):
    """Whether gRPC, the browsers' port and the metrics each answer one who trusts only this CA."""
    link = AsyncConnection(daemon.address, ca=ca, patience=0)
    async with httpx.AsyncClient(
        verify=ssl.create_default_context(cafile=ca), trust_env=False
    ) as web:
        outcomes = await asyncio.gather(
            link.call(rpcs.GET_TASK, NOW, None),
            web.options(daemon.serving.http),
            web.get(f"https://{daemon.serving.metrics}/metrics"),
            return_exceptions=True,
        )
    await link.close()
    return [not isinstance(outcome, Exception) for outcome in outcomes]


async def test_every_port_takes_a_renewed_certificate_but_not_half_of_one(sets, tmp_path):
    old, new = sets
    live = shutil.copytree(old, tmp_path / "live")
    async with toy(**pair(live), http=ANY, metrics=ANY) as daemon:
        assert await answers(daemon, new / "ca.pem") == [False] * 3
        shutil.copy(new / "aggregator.pem", live)
        assert await answers(daemon, old / "ca.pem") == [True] * 3
        (live / "aggregator.key").unlink()
        assert await answers(daemon, old / "ca.pem") == [True] * 3
        shutil.copy(new / "aggregator.key", live)
        assert await answers(daemon, new / "ca.pem") == [True] * 3
        assert await answers(daemon, old / "ca.pem") == [False] * 3


async def test_an_idle_socket_on_the_metrics_port_blocks_neither_a_scrape_nor_the_stop(sets):
    async with toy(**pair(sets[0]), http=ANY, metrics=ANY) as daemon:
        _, idle = await asyncio.open_connection("127.0.0.1", daemon.serving.metrics.port)
        assert await answers(daemon, sets[0] / "ca.pem") == [True] * 3
    idle.close()


@pytest.mark.parametrize("host", ["ab.shop.example", "*.shop.example"])
async def test_the_probe_works_with_a_certificate_that_does_not_name_localhost(
    host, sets, tmp_path
):
    names = dict.fromkeys(["aggregator", "estimator"], (x509.DNSName(host),))
    for name, content in certificates._generate("ca.pem", names, 1).items():
        (tmp_path / name).write_bytes(content)
    async with toy(**pair(tmp_path)) as daemon:

        def probe(*options):
            words = ["health", "--server", daemon.address, *map(str, options)]
            return asyncio.to_thread(CliRunner().invoke, app, words)

        assert (await probe("--expect-cert", tmp_path / "aggregator.pem")).exception is None
        assert isinstance((await probe("--ca", tmp_path / "ca.pem")).exception, Unavailable)
        another = await probe("--expect-cert", tmp_path / "estimator.pem")
        assert isinstance(another.exception, Unavailable)
