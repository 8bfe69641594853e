"""What only a real browser can show: racing tabs, lost storage, and who is enrolled."""

import asyncio
import json
import socket

import pytest

from fedab.dashboard.pages import stylesheet
from fedab.webdemo.site import result_pane
from tests.views import results
from tests.views.browser import MISFITS
from tests.web.rig import SCRIPT, SUM, until

pytestmark = pytest.mark.web


@pytest.fixture
async def other(rig):
    """A page that is in no experiment of a test's."""
    async with rig.visitor("none") as visitor:
        yield await visitor.open()


async def test_tabs_that_race_are_one_device_and_lose_no_record(rig):
    experiment = rig.create([SUM])
    # The records cancel but for a half, so that any one that is lost or doubled shows.
    racing = """async step => {
        for (let i = 0; i < 100; i++) {
            record({x: step});
            await new Promise(resolve => setTimeout(resolve));
        }
    }"""
    async with rig.visitor(experiment) as visitor:
        tabs = await asyncio.gather(*(visitor.open() for _ in range(4)))
        assert rig.enrolled(experiment) == 1
        assert await tabs[0].evaluate("device.spent()") == {"epsilon": 10_000, "delta": 1e-6}
        steps = zip(tabs, (1, 1_000, 1_000_000, -1_001_001), strict=True)
        await asyncio.gather(*(tab.evaluate(racing, step) for tab, step in steps))
        await asyncio.gather(*(tab.close() for tab in tabs[1:]))
        await visitor.buy_and_close(tabs[0], {"x": 0.5})
    assert await rig.total(experiment) == 0.5


@pytest.mark.parametrize(
    "blocking",
    [
        "Object.defineProperty(window, 'localStorage', {get() { throw new DOMException('No') }})",
        "Storage.prototype.setItem = () => { throw new DOMException('Full') }",
        "Object.defineProperty(window, 'indexedDB', {value: undefined})",
        "IDBObjectStore.prototype.put = function () { this.transaction.abort() }",
        "IDBFactory.prototype.open = () => ({}); window.extra = {timeoutMs: 200}",
    ],
)
async def test_without_storage_a_page_gets_its_fallback_and_calls_nobody(rig, blocking):
    async with rig.visitor(rig.create([SUM]), first=blocking) as visitor:
        tab = await visitor.open()
        await tab.evaluate("record({x: 1})")
        (error,) = await tab.evaluate("errors")
    assert "storage" in error
    assert (visitor.arm, visitor.requests) == ("fallback", [])


async def test_a_visitor_whose_browser_loses_indexeddb_keeps_their_arm_and_their_purchase(rig):
    experiment = rig.create([SUM])
    lost = "IDBFactory.prototype.open = () => { throw new DOMException('Lost', 'UnknownError') }"
    async with rig.visitor(experiment) as visitor:
        await visitor.close(await visitor.open())
        arm = visitor.arm
        await visitor.context.add_init_script(lost)
        await visitor.buy_and_close(await visitor.open(), {"x": 1})
    assert visitor.arm == arm != "fallback"
    assert await rig.total(experiment) == 1


async def test_a_returning_visitor_has_their_arm_before_anything_is_awaited(rig):
    peeking = "window.beforeEnrolling = () => window.atOnce = device.arm(experiment, {token})"
    async with rig.visitor(rig.create([SUM]), first=peeking) as visitor:
        tab = await visitor.open()
        assert await tab.evaluate("window.atOnce") is None
        await visitor.open("basket", tab)
        assert await tab.evaluate("window.atOnce") == visitor.arm != "fallback"


async def test_an_opt_out_withdraws_the_report_and_lasts(rig):
    experiment = rig.create([SUM])
    async with rig.visitor(experiment) as visitor:
        await visitor.buy_and_close(await visitor.open(), {"x": 1})
        tab = await visitor.open()
        assert await tab.evaluate("device.optOut()") is True
        await tab.evaluate("localStorage.clear()")
        await visitor.open("basket", tab)
        assert (visitor.arm, rig.enrolled(experiment)) == ("fallback", 1)
    assert await rig.total(experiment) == 0


async def test_a_crawler_gets_the_fallback_and_calls_nobody(rig):
    crawler = "Mozilla/5.0 (compatible; ExampleBot/2.1; +https://example.com/bot.html)"
    async with rig.visitor(rig.create([SUM]), user_agent=crawler) as visitor:
        assert await (await visitor.open()).evaluate("errors") == []
    assert (visitor.arm, visitor.requests) == ("fallback", [])


async def test_a_prerendered_page_enrols_only_once_it_is_shown(rig):
    # Chromium does not prerender under a driver, so this stands in for its flag and its event.
    experiment = rig.create([SUM])
    prerendering = "Object.defineProperty(document, 'prerendering', {get: () => !window.shown})"
    async with rig.visitor(experiment, first=prerendering) as visitor:
        tab = await visitor.context.new_page()
        await tab.goto(visitor.url("home"))
        await tab.wait_for_function("localStorage.getItem('fedab/state')")
        await asyncio.sleep(0.5)
        assert visitor.requests == []
        await tab.evaluate("shown = true, document.dispatchEvent(new Event('prerenderingchange'))")
        assert await tab.evaluate("ready") != "fallback"
    assert rig.enrolled(experiment) == 1


async def test_a_block_by_the_pages_own_policy_is_named(rig, other):
    message = await other.evaluate(
        """server => {
            const policy = {httpEquiv: "Content-Security-Policy", content: "connect-src 'self'"};
            document.head.append(Object.assign(document.createElement("meta"), policy));
            return new fedab.Device(server, options).enrol("shop").catch(error => error.message);
        }""",
        rig.cluster.http,
    )
    assert "connect-src" in message and "--allow-origin" not in message


async def test_a_silent_server_costs_a_page_its_time_limit_and_no_more(rig, other):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        enrol = """server => new fedab.Device(server, {...options, timeoutMs: 200})
            .enrol("shop").catch(error => error.message)"""
        message = await other.evaluate(enrol, f"http://127.0.0.1:{silent.getsockname()[1]}")
    assert "within 200 ms" in message


async def test_a_visitor_whose_first_page_found_no_server_joins_on_the_next(rig):
    experiment = rig.create([SUM])
    async with rig.visitor(experiment) as visitor:
        rig.down.add(visitor.name)
        tab = await visitor.open()
        assert visitor.arm == "fallback"
        rig.down.remove(visitor.name)
        await visitor.open("basket", tab)
        await until(lambda: visitor.version)
    assert rig.enrolled(experiment) == 1


async def test_other_modes_are_declined_by_name(rig):
    async with rig.visitor(rig.create([SUM], aggregation={})) as visitor:
        (error,) = await (await visitor.open()).evaluate("errors")
    assert 'masks = "peers"' in error
    assert [request.method for request in visitor.requests] == ["Enrol"]


async def test_a_page_is_ramped_in_and_every_kind_of_visitor_follows_a_stop(rig):
    experiment = rig.create([SUM], weights=[1, 1e6])  # false alarms: 2 in a million
    rig.analyst.traffic(experiment, 0)
    watching = "window.extra = {onChange: (_, arm) => window.changed = arm}"
    async with (
        rig.visitor(experiment, watching) as staying,
        rig.visitor(experiment, watching) as away,
        rig.visitor(experiment) as new,
    ):
        tab = await staying.open()
        assert (staying.arm, rig.enrolled(experiment)) == ("a", 0)
        rig.analyst.traffic(experiment, "100%")
        await staying.open(tab=tab)
        await (await away.open()).close()
        assert (staying.arm, away.arm) == ("b", "b")

        rig.analyst.stop(experiment)
        await tab.evaluate("dispatchEvent(new Event('visibilitychange'))")
        for page in (tab, await away.open()):
            await page.wait_for_function("window.changed === 'a'")
        rig.analyst.stop(experiment, show="b")
        assert await (await new.open()).evaluate("errors") == []
        assert (new.arm, rig.enrolled(experiment)) == ("b", 2)


async def test_the_demo_tells_a_visitor_who_is_kept_out_that_no_wave_counts_them(rig):
    experiment = rig.create([SUM | {"name": "bought"}])
    rig.analyst.traffic(experiment, 0)
    settings = {
        "server": rig.cluster.http,
        "trustee": rig.cluster.trustee,
        "token": rig.cluster.enrolment_key,
        "experiment": experiment,
        "control": "a",
        "windowSeconds": 30,
        "truth": 0,
    }
    patient = (SCRIPT.parent / "shop.js").read_text().replace("policy:", "timeoutMs: 6e4, policy:")
    rig.files["/demo/index.html"] = (SCRIPT.parent / "index.html").read_bytes()
    rig.files["/demo/fedab.js"] = SCRIPT.read_bytes()
    rig.files["/demo/shop.js"] = patient.encode()
    rig.files["/demo/settings.js"] = f"export default {json.dumps(settings)}".encode()
    async with rig.visitor(experiment) as visitor:
        tab = await visitor.context.new_page()
        await tab.goto(f"{rig.site_origin}/demo/index.html")
        fate = await tab.locator("#fate span", has_text="wave").inner_text()
    assert fate == "You are not in the experiment, so no wave counts you."


async def test_the_demos_pane_fits_any_result_at_any_width(rig):
    rig.files["/pane/index.html"] = (SCRIPT.parent / "index.html").read_bytes()
    styles = stylesheet() + (SCRIPT.parent / "shop.css").read_text()
    long_visit = """() => {
        request.content.querySelector(".n").textContent = "1,003 bytes";
        for (let i = 0; i < 40; i++) sent.append(request.content.cloneNode(true));
    }"""
    cut_off = "cards => cards.filter(card => card.scrollWidth > card.clientWidth).length"
    async with rig.visitor("none") as visitor:
        tab = await visitor.context.new_page()
        await tab.goto(f"{rig.site_origin}/pane/index.html")
        await tab.add_style_tag(content=styles)
        await tab.evaluate(long_visit)
        for shown in (results.decided(), results.hostile()):
            await tab.evaluate("html => result.innerHTML = html", result_pane(shown))
            for width in (1280, 1000, 360):
                await tab.set_viewport_size({"width": width, "height": 800})
                assert await tab.evaluate(MISFITS) == []
                assert await tab.locator(".card").evaluate_all(cut_off) == 0


async def test_an_inlined_rollout_gives_the_arms_that_the_server_then_does(rig, other):
    experiment = rig.create([SUM], arms=["a", "b", "c"], weights=[1, 2, 3])
    rig.analyst.traffic(experiment, 0.7)
    shown = await other.evaluate(
        """([server, rollout]) => Promise.all(Array.from({length: 40}, async () => {
            const {experiment} = rollout, storage = fedab.memoryStorage();
            const one = new fedab.Device(server, {...options, storage});
            const arm = await one.enrol(experiment, {token, rollout});
            const admitted = one.progress(experiment).state !== "left-out";
            while (one.progress(experiment).state === "waiting")
                await new Promise(resolve => setTimeout(resolve, 50));
            one.close();
            return admitted ? arm : null;
        }))""",
        [rig.cluster.http, rig.analyst.rollout(experiment)],
    )
    arms = rig.analyst.status(experiment).arms
    assert [arm.enrolled for arm in arms] == [shown.count(arm.name) for arm in arms]
    assert None in shown and any(shown)  # false alarms: 1 in a million
