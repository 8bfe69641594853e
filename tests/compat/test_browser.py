"""Released browser scripts against today's aggregator, and today's script on what they stored and
against a released aggregator."""

import asyncio

import pytest

from fedab import Analyst
from fedab_common.wire.address import Address
from fedab_server.serving.listener import Listener
from fedab_server.serving.web import respond, serve_web
from tests.compat.releases import EXACT, FORMAT_2, FORMAT_3, server, since
from tests.compat.test_trustee import Trustee
from tests.support.postgres import free_port
from tests.views.browser import chromium
from tests.web.rig import SCRIPT, SUM, running

pytestmark = pytest.mark.compat

_VISITORS = """async ([server, policy]) => {
    for (const arm of "abababab") {
        const storage = fedab.memoryStorage();
        const device = new fedab.Device(server, {policy, storage, timeoutMs: 60000});
        await device.enrol("shop", {arm});
        device.record("shop", {x: arm === "a" ? 0.25 : 0.75});
        await device.close();
    }
}"""


def script_of(old):
    return old.parents[1] / "source/cli/fedab/webdemo/static/fedab.js"


@since(FORMAT_2)
async def test_a_visitor_goes_on_under_either_script_and_is_counted_once(old):
    released = script_of(old)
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


async def test_a_page_of_format_2_that_is_not_admitted_shows_its_fallback():
    released = script_of(FORMAT_2)
    async with running() as rig:
        experiment = rig.create([SUM])
        rig.analyst.traffic(experiment, 0)
        async with rig.visitor(experiment) as visitor:
            await visitor.context.route("**/fedab.js", lambda route: route.fulfill(path=released))
            tab = await visitor.open()
            assert visitor.arm == "fallback" and "Show the control" in await tab.evaluate(
                "errors[0]"
            )


@since(FORMAT_3)
async def test_a_released_page_is_ramped_in_and_follows_a_stop(old):
    released = script_of(old)
    async with running() as rig:
        experiment = rig.create([SUM], weights=[1, 1e6])  # false alarms: 1 in a million
        rig.analyst.traffic(experiment, 0)
        watching = "window.extra = {onChange: (_, arm) => window.changed = arm}"
        async with rig.visitor(experiment, watching) as visitor:
            await visitor.context.route("**/fedab.js", lambda route: route.fulfill(path=released))
            tab = await visitor.open()
            assert (visitor.arm, rig.enrolled(experiment)) == ("a", 0)
            assert await tab.evaluate("errors") == []
            rig.analyst.traffic(experiment, "100%")
            await visitor.open(tab=tab)
            assert (visitor.arm, rig.enrolled(experiment)) == ("b", 1)
            rig.analyst.stop(experiment)
            await tab.evaluate("dispatchEvent(new Event('visibilitychange'))")
            await tab.wait_for_function("window.changed === 'a'")


@since(FORMAT_2)
async def test_todays_script_is_counted_by_a_released_aggregator(old, estimator, tmp_path):
    async def blank(scope, receive, send):
        await respond(send, 200, [(b"content-type", b"text/html")], b"<!DOCTYPE html>")

    trustee, http = Trustee(old, tmp_path), f"127.0.0.1:{free_port()}"
    policy = {"trustees": [trustee.aggregation["trustee"]], "maxEpsilon": EXACT["epsilon"]}
    async with serve_web(blank, Listener(Address.parse("127.0.0.1:0"))) as site, chromium() as web:
        flags = ("--http", http, "--allow-origin", f"http://{site}")
        with (
            trustee.running(old) as helper,
            server(old, tmp_path / "db", estimator, "--trustee", helper, *flags) as address,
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
