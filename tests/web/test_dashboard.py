"""The dashboard as a product manager meets it: in Chromium, before a real aggregator."""

import asyncio
import re
from contextlib import asynccontextmanager
from types import SimpleNamespace

import pytest
from playwright.async_api import expect

from fedab.commands.dashboard import dashboard
from fedab.dashboard import watcher
from fedab_client import Policy
from fedab_common.errors import AccessDenied
from fedab_common.wire import rpcs
from tests.support.system import ANALYST, running
from tests.views import browser

pytestmark = pytest.mark.web

READER, PASSWORD = "reader-credential-for-tests", "a-password-for-these-tests"
ANY_NOISE = Policy(min_honest=2, min_colluding=0, max_epsilon=1000)
SPEC = {
    "privacy": {"epsilon": 1000.0, "delta": 1e-6},
    "aggregation": {"min_devices": 6},
    "waves": {"devices": 24},
    "metrics": [{"name": "x", "bounds": [0, 1], "missing": 0, "goal": "higher"}],
}
SOON = {"timeout": 20_000}  # well within the minute after which enrolment alone renews a result
GREEN = "rgb(18, 117, 62)"


@pytest.fixture(scope="module")
async def chromium():
    async with browser.chromium() as started:
        yield started


@pytest.fixture
async def system(tmp_path):
    async with running(str(tmp_path / "fedab.db"), reader_token=READER) as started:
        yield started


@pytest.fixture
def visit(chromium, monkeypatch):
    """Runs `fedab dashboard` in this event loop, and opens a tab whose pauses are short."""
    monkeypatch.setattr(watcher, "FRESH_SECONDS", 0)
    monkeypatch.setattr(watcher, "PAGE_SECONDS", browser.PATIENCE)
    services = []
    monkeypatch.setattr(
        "fedab.commands.hosting.until_stopped", lambda _, service, *__: services.append(service)
    )

    @asynccontextmanager
    async def visiting(system, query="", login="", **options):
        dashboard(system.address, listen="127.0.0.1:0", **{"reader_token": READER} | options)
        async with services.pop() as site, await chromium.new_context() as context:
            tab = await context.new_page()
            await tab.add_init_script(
                "const later = setTimeout; window.setTimeout = (f, ms) => later(f, ms / 10);"
            )
            await tab.goto(site.address.replace("://", f"://{login}") + "/" + query)
            yield SimpleNamespace(tab=tab, site=site)

    return visiting


async def run_wave(system, name, winner="b"):
    """Creates an experiment, and releases a wave in which the winner is far ahead."""
    await system.create(name, **SPEC)
    people = [(arm, (arm == winner) != (n == 0)) for n in range(12) for arm in "ab"]
    devices = [await system.enrol(arm, name, int(won), policy=ANY_NOISE) for arm, won in people]
    await system.collect(name)
    await system.finish(devices, name)


async def stop(system, name, show=""):
    await system.analyst(rpcs.STOP, experiment=name, show=show)
    while (await system.status(name)).state == "collecting":
        await asyncio.sleep(0.02)


async def skew(system, name):
    """Enrols so many in one arm that no verdict can stand."""
    await asyncio.gather(*(system.enrol("a", name, policy=ANY_NOISE) for _ in range(110)))


async def saved_report(tab):
    async with tab.expect_download() as download:
        await tab.get_by_role("link", name="Save the report").click()
    return re.sub("<[^>]*>", "", (await (await download.value).path()).read_text("utf-8"))


async def test_an_experiment_that_is_created_again_shows_its_own_verdict(system, visit):
    await run_wave(system, "shop")
    await stop(system, "shop")
    async with visit(system, "?experiment=shop") as seen:
        tab, page = seen.tab, seen.tab.url
        await expect(tab.locator("h1")).to_contain_text("Ship b.")
        await tab.goto(seen.site.address)
        await tab.goto("about:blank")  # the dashboard must not see the name go
        while not (await system.analyst(rpcs.DELETE, experiment="shop")).done:
            await asyncio.sleep(0.02)
        await run_wave(system, "shop", winner="a")
        await stop(system, "shop")
        await tab.goto(page)
        assert "Do not ship b." in await tab.inner_text("h1")
        assert "Do not ship b." in await saved_report(tab)
        await tab.goto(seen.site.address)
        assert "Do not ship b." in await tab.inner_text(".entry")


async def test_a_verdict_goes_as_soon_as_the_warning_that_withdraws_it_comes(system, visit):
    await run_wave(system, "shop")
    async with visit(system, "?experiment=shop") as seen:
        await expect(seen.tab.locator("h1")).to_contain_text("Ship b.")
        await skew(system, "shop")
        await expect(seen.tab.locator("main")).to_contain_text("Sample-ratio mismatch", **SOON)
        shown = await seen.tab.inner_text("main")
        assert "Ship b." not in shown and shown.count("Sample-ratio mismatch") == 1
        assert "Ship b." not in await saved_report(seen.tab)


async def test_the_list_tells_shipped_from_rolled_back_from_spoiled(system, visit):
    for name, winner in (("won", "b"), ("lost", "a"), ("spoiled", "b")):
        await run_wave(system, name, winner)
    await stop(system, "won", show="b")
    await stop(system, "lost")
    await skew(system, "spoiled")
    await system.analyst(rpcs.CANCEL, experiment="spoiled", for_good=True)
    await system.create("ramping", **SPEC)
    await system.analyst(rpcs.SET_TRAFFIC, experiment="ramping", traffic=0.1)
    expected = {
        "won": ("Ship b.", "Shipped Every device shows b."),
        "lost": ("Do not ship b.", "Rolled back Every device shows a."),
        "spoiled": ("Sample-ratio mismatch", "were never counted"),  # the second is the result's
        "ramping": ("no result yet", "Traffic: 10% of new devices"),
    }
    async with visit(system) as seen:
        colours = {}
        for name, parts in expected.items():
            row = seen.tab.locator(f".entry[href$='={name}']")
            for part in parts:
                await expect(row).to_contain_text(part)
            colours[name] = await row.evaluate("row => getComputedStyle(row).borderLeftColor")
        assert len(set(colours.values())) == 4 and colours["won"] == GREEN
        assert GREEN not in await seen.tab.locator(".state").evaluate_all(
            "dots => dots.map(dot => getComputedStyle(dot).backgroundColor)"
        )
        await seen.tab.set_viewport_size({"width": 360, "height": 800})
        assert await seen.tab.evaluate(browser.MISFITS) == []


async def test_too_few_devices_are_given_as_the_cause_with_the_remedy(system, visit):
    await system.create("tiny", **SPEC)
    await system.enrol("a", "tiny", policy=ANY_NOISE)
    await stop(system, "tiny")
    async with visit(system, "?experiment=tiny") as seen:
        for address in (seen.tab.url, seen.site.address):
            await seen.tab.goto(address)
            shown = await seen.tab.inner_text("main")
            assert "a wave needs 6" in shown and "Run it again" in shown


async def test_a_wrong_reader_token_is_named_as_that(system, visit, tmp_path):
    (token := tmp_path / "reader.token").write_text(READER)
    async with visit(system, reader_token=f"@{token}") as seen:
        token.write_text("another-credential-for-tests")
        seen.site.reload()
        notice = seen.tab.locator("#notice")
        await expect(notice).to_contain_text("token is wrong", **SOON)
        assert "reader token" in (shown := await notice.inner_text()) and "analyst" not in shown
    with pytest.raises(AccessDenied, match="reader token is wrong"):
        async with visit(system, reader_token=f"@{token}"):
            pass


async def test_after_a_change_of_password_a_tab_says_so_and_stops_trying(
    system, visit, tmp_path, caplog
):
    (password := tmp_path / "password").write_text(PASSWORD)
    async with visit(system, login=f"me:{PASSWORD}@", dashboard_password=f"@{password}") as seen:
        async with seen.tab.expect_response(lambda reply: reply.status == 304):
            pass
        password.write_text(f"new-{PASSWORD}")
        seen.site.reload()
        alert = seen.tab.get_by_role("alert")
        await expect(alert).to_contain_text("password has changed", **SOON)
        asked = []
        seen.tab.on("request", asked.append)
        await seen.tab.wait_for_timeout(1000)  # five of its pauses
        assert asked == []
        assert [record.msg for record in caplog.records].count("login failed") == 1


async def test_without_the_estimator_a_finished_experiment_says_so(visit, tmp_path):
    database = str(tmp_path / "fedab.db")
    async with running(database) as first:
        await run_wave(first, "shop")
        await stop(first, "shop")
    async with (
        running(database, estimator=first.estimator) as cut_off,
        visit(cut_off, "?experiment=shop", reader_token=ANALYST) as seen,
    ):
        for address in (seen.tab.url, seen.site.address):
            await seen.tab.goto(address)
            shown = await seen.tab.inner_text("main")
            assert "cannot be computed" in shown and "no result" not in shown
