"""Released browser scripts against today's aggregator, and today's script on what they stored and
against a released aggregator."""

import asyncio

import pytest

from fedab import Analyst
from fedab_common.wire.address import Address
from fedab_server.serving.listener import Listener
from fedab_server.serving.web import respond, serve_web
from tests.compat.releases import EXACT, FORMAT_2, server
from tests.compat.test_trustee import Trustee
from tests.support.postgres import free_port
from tests.views.browser import chromium
from tests.web.rig import ROOT, SCRIPT, SUM, run, running

pytestmark = pytest.mark.compat

RELEASED = FORMAT_2.parents[1] / "source/cli/fedab/webdemo/static/fedab.js"
_VISITORS = """async ([server, policy]) => {
    for (const arm of "abababab") {
        const storage = fedab.memoryStorage();
        const device = new fedab.Device(server, {policy, storage, timeoutMs: 60000});
        await device.enrol("shop", {arm});
        device.record("shop", {x: arm === "a" ? 0.25 : 0.75});
        await device.close();
    }
}"""


@pytest.mark.parametrize("commit", ["9607b5f", "3682564"])
async def test_a_visitor_goes_on_under_either_script_and_is_counted_once(commit, tmp_path):
    released = tmp_path / "fedab.js"
    released.write_text(run(ROOT, "git", "show", f"{commit}:{SCRIPT.relative_to(ROOT)}"))
    assert released.read_bytes() != SCRIPT.read_bytes()
    async with running() as rig:
        experiment, seen = rig.create([SUM]), []
        async with rig.visitor(experiment) as visitor:
            # A cache may well bring the old script back after the new.
            for script in (released, SCRIPT, released, SCRIPT):
                tab = await visitor.context.new_page()
                await tab.route("**/fedab.js", lambda route, _, at=script: route.fulfill(path=at))
                await visitor.open(tab=tab)
                await tab.evaluate("record({x: 0.25}), device.report(experiment)")
                seen.append((visitor.arm, await tab.evaluate("device.spent()")))
                assert await tab.evaluate("errors") == []
            assert seen == seen[:1] * 4 and rig.enrolled(experiment) == 1
            assert await rig.total(experiment) == 1


async def test_a_released_page_that_is_not_admitted_shows_its_fallback():
    async with running() as rig:
        experiment = rig.create([SUM])
        rig.analyst.traffic(experiment, 0)
        async with rig.visitor(experiment) as visitor:
            await visitor.context.route("**/fedab.js", lambda route: route.fulfill(path=RELEASED))
            tab = await visitor.open()
            assert visitor.arm == "fallback" and "Show the control" in await tab.evaluate(
                "errors[0]"
            )


async def test_todays_script_is_counted_by_a_released_aggregator(estimator, tmp_path):
    async def blank(scope, receive, send):
        await respond(send, 200, [(b"content-type", b"text/html")], b"<!DOCTYPE html>")

    trustee, http = Trustee(tmp_path), f"127.0.0.1:{free_port()}"
    policy = {"trustees": [trustee.aggregation["trustee"]], "maxEpsilon": EXACT["epsilon"]}
    async with serve_web(blank, Listener(Address.parse("127.0.0.1:0"))) as site, chromium() as web:
        flags = ("--http", http, "--allow-origin", f"http://{site}")
        with (
            trustee.running(FORMAT_2) as helper,
            server(FORMAT_2, tmp_path / "db", estimator, "--trustee", helper, *flags) as address,
            Analyst(address) as analyst,
        ):
            tables = {"privacy": EXACT, "aggregation": trustee.aggregation, "metrics": [SUM]}
            analyst.create({"name": "shop", "arms": ["a", "b"], "assignment": "device"} | tables)
            tab = await web.new_page()
            await tab.goto(f"http://{site}")
            await tab.add_script_tag(path=SCRIPT)
            await tab.evaluate(_VISITORS, [f"http://{http}", policy])
            analyst.collect("shop")
            await asyncio.to_thread(analyst.wait, "shop", timeout=120)
            (effect,) = analyst.result("shop").effects
    assert (effect.control_mean, effect.arm_mean) == pytest.approx((0.25, 0.75), abs=0.05)
