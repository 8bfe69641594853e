"""`fedab dashboard` as a process, before a real aggregator and estimator, seen in Chromium."""

import asyncio
import socket
import ssl
from contextlib import ExitStack

import httpx
import pytest
from playwright.async_api import expect

from fedab.analyst import Analyst
from fedab.certificates import write_credentials
from fedab.commands.dashboard import dashboard
from fedab.dashboard.app import serve_dashboard
from fedab.dashboard.gate import Gate
from fedab.local_run.cluster import start_daemon
from fedab_client import Policy
from fedab_common.errors import AccessDenied, InvalidInput
from fedab_common.wire import rpcs
from fedab_common.wire.address import Address
from fedab_server.serving.access import Secret
from fedab_server.serving.listener import Listener
from tests.support.system import ANALYST, ANY_PORT, running
from tests.views import browser

NAME = '../<img src=x onerror="document.title=1">&a=#{{7*7}}'
PASSWORD = "a-password-for-these-tests"
ANY_NOISE = Policy(min_honest=2, min_colluding=0, max_epsilon=1000)
SPEC = {
    "privacy": {"epsilon": 1000.0, "delta": 1e-6},
    "aggregation": {"min_devices": 6},
    "waves": {"devices": 24},
    "metrics": [{"name": "x", "bounds": [0, 1], "missing": 0, "goal": "higher"}],
}


async def wave(system):
    people = [("a", 0), ("b", 1)] * 5 + [("a", 1), ("b", 0)]
    devices = [await system.enrol(arm, NAME, value, policy=ANY_NOISE) for arm, value in people]
    await system.collect(NAME)
    await system.finish(devices, NAME)


@pytest.mark.chaos
async def test_a_page_follows_an_experiment_through_waves_and_outages(tmp_path):
    database, traffic, complaints = str(tmp_path / "fedab.db"), [], []

    async def shows(words, part="main"):
        await expect(tab.locator(part)).to_contain_text(words, timeout=60_000)

    async def watch(route):
        reply = await route.fetch()
        traffic.append(f"{route.request.url} {reply.headers} {await reply.text()}")
        await route.fulfill(response=reply)

    async with browser.chromium() as chromium:
        tab = await chromium.new_page()
        tab.on("console", lambda line: "Policy" in line.text and complaints.append(line.text))
        tab.on("pageerror", complaints.append)
        await tab.route("**", watch)
        with ExitStack() as daemon:
            async with running(database) as system:
                settings = {"analyst_token": ANALYST, "server": system.address}
                starting = start_daemon("dashboard", **settings)
                site = await asyncio.to_thread(daemon.enter_context, starting)
                await tab.goto(site)
                await shows("no experiments yet")
                await system.create(NAME, **SPEC)
                await tab.get_by_role("link", name=NAME).click()
                await shows(f"{NAME} has no result yet.")
                await tab.evaluate("window.neverReloaded = true")

                await wave(system)
                await shows("12 of 12 devices counted", "#headline")
            await shows("This is what it last said", "#notice")
            await shows("12 of 12 devices counted", "#headline")

            again = {"listener": Listener(Address.parse(system.address))}
            async with running(database, **again, estimator=system.estimator) as cut_off:
                await wave(cut_off)
                await shows("cannot be computed now", "h1")
                await expect(tab.locator(".strip .released")).to_have_count(2)
            async with running(database, **again):
                await shows("24 of 24 devices counted", "#headline")
                await shows("Ship b.", "h1")
                await expect(tab.locator("#waves .interval")).to_have_count(2)
                await expect(tab.locator("#notice, img")).to_have_count(0)
                assert await tab.title() == f"{NAME} · fedab"
                for width in (360, 1280):
                    await tab.set_viewport_size({"width": width, "height": 800})
                    assert await tab.evaluate(browser.MISFITS) == []
                await tab.unroute_all(behavior="wait")
                async with tab.expect_download() as download:
                    await tab.get_by_role("link", name="Save the report").click()
                assert "Wave by wave" in (await (await download.value).path()).read_text("utf-8")
        await expect(tab.locator("#offline")).to_be_visible(timeout=60_000)
        assert await tab.evaluate("window.neverReloaded")
    assert complaints == []
    assert all(seen.startswith(site) and ANALYST not in seen for seen in traffic)


async def test_a_results_version_changes_with_its_inputs_and_not_with_progress(system):
    async def version():
        return (await system.status(NAME)).result_version

    await system.create(NAME, **SPEC)
    before = await version()
    devices = [await system.enrol(arm, NAME, policy=ANY_NOISE) for arm in "ab"]
    seen = [before, await version()]  # a device without a token has come
    devices += [await system.enrol(arm, NAME, policy=ANY_NOISE) for arm in "ab" * 5]
    await system.collect(NAME)
    await system.step(devices, NAME)
    assert await version() == seen[-1]
    await system.finish(devices, NAME)
    seen.append(await version())
    for arm in "ab":
        await system.analyst(rpcs.STOP, experiment=NAME, show=arm)
        seen.append(await version())
    assert len(set(seen)) == len(seen)


def locked():
    return Gate(lambda: Secret("dashboard password", PASSWORD))


@pytest.fixture(scope="module")
def tls(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tls")
    write_credentials(folder, ["127.0.0.1"], 1)
    return {"tls_cert": folder / "aggregator.pem", "tls_key": folder / "aggregator.key"}


@pytest.mark.parametrize("given", ["nothing", "tls", "password"])
async def test_beyond_loopback_it_needs_both_tls_and_a_login(system, tls, given, monkeypatch):
    monkeypatch.setattr("fedab.dashboard.app.serve_web", lambda *_: pytest.fail("it listened"))
    listener = Listener(Address("0.0.0.0", 0), insecure=True, **(tls if given == "tls" else {}))
    gate = locked() if given == "password" else Gate()
    with pytest.raises(InvalidInput, match=r"both TLS .* and a login"):
        async with serve_dashboard(Analyst(system.address, token=ANALYST), listener, gate):
            pass


async def test_it_serves_over_tls_to_those_who_log_in(system, tls):
    await system.create("secret plan")
    analyst, listener = Analyst(system.address, token=ANALYST), Listener(ANY_PORT.address, **tls)
    trust = ssl.create_default_context(cafile=tls["tls_cert"].with_name("ca.pem"))
    async with (
        serve_dashboard(analyst, listener, locked()) as site,
        httpx.AsyncClient(base_url=site.address, verify=trust, trust_env=False) as client,
    ):
        assert site.address.startswith("https://")
        assert (await client.get("/", auth=("me", ANALYST))).status_code == 401
        assert "secret plan" in (await client.get("/", auth=("me", PASSWORD))).text


async def test_a_wrong_token_stops_it_at_the_start_but_an_absent_server_does_not(system):
    with pytest.raises(AccessDenied, match="analyst token is wrong"):
        async with serve_dashboard(Analyst(system.address, token=PASSWORD), ANY_PORT, Gate()):
            pass
    with socket.create_server(("127.0.0.1", 0)) as closed:
        absent = Analyst(f"127.0.0.1:{closed.getsockname()[1]}", patience=0)
    async with (
        serve_dashboard(absent, ANY_PORT, Gate()) as site,
        httpx.AsyncClient(trust_env=False) as client,
    ):
        assert (await client.get(site.address)).status_code == 503


def test_the_password_may_not_be_the_analysts_token(monkeypatch):
    monkeypatch.setattr("fedab.commands.hosting.until_stopped", lambda *_: pytest.fail("it ran"))
    with pytest.raises(InvalidInput, match="its own credential"):
        dashboard(analyst_token=ANALYST, dashboard_password=ANALYST)
