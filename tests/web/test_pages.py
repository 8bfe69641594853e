"""What only a real browser can show: closing pages, racing tabs, blocked storage."""

import asyncio
import socket

import pytest

from tests.web.rig import until

pytestmark = pytest.mark.web

SUM = {"name": "x", "bounds": [0, 1], "missing": 0, "combine": "sum"}
QUANTILES = [
    {"name": f"q{i}", "bounds": [0, 10_000], "missing": "skip", "quantile": 0.5} for i in range(3)
]


async def total(rig, experiment, tab):
    """The sum of x, within 0.2 (eight deviations). Empty devices give each arm a mean."""
    await tab.evaluate(
        """async ([server, experiment]) => {
            for (let i = 0; i < 40; i++) {
                const one = new fedab.Device(server, {...options, storage: fedab.memoryStorage()});
                await one.enrol(experiment, {token});
                await one.report(experiment);
                one.close();
            }
        }""",
        [rig.cluster.http, experiment],
    )
    result = await rig.result(experiment)
    (a, b), effect = result.arms, result.effects[0]
    return pytest.approx(a.reported * effect.control_mean + b.reported * effect.arm_mean, abs=0.2)


@pytest.fixture
async def other(rig):
    """A page that is in no experiment of a test's."""
    async with rig.visitor("none") as visitor:
        yield await visitor.open()


async def test_tabs_that_race_are_one_device_and_lose_no_record(rig, other):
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
    assert await total(rig, experiment, other) == 0.5


@pytest.mark.parametrize(
    "leaving",
    [
        "record({x: 1}), close()",
        "record({x: 1}), location.href = 'about:blank'",
        "document.onvisibilitychange = () => record({x: 1}), close()",
        "record({x: 1}), localStorage.clear(), close()",
    ],
)
async def test_a_purchase_in_a_pages_last_moment_is_counted(rig, other, leaving):
    experiment = rig.create([SUM])
    async with rig.visitor(experiment) as visitor:
        opener = await visitor.context.new_page()  # a page may close only what a page has opened
        async with opener.expect_popup() as popup:
            await opener.evaluate("url => void open(url)", visitor.url("home"))
        await visitor.reached(1)
        await (await popup.value).evaluate(f"void setTimeout(() => {{ {leaving} }})")
        await visitor.reached(3)
    assert await total(rig, experiment, other) == 1


async def test_a_report_near_the_limit_of_keepalive_outlives_its_page(rig, other):
    experiment = rig.create([SUM, *QUANTILES[:2]], privacy={"epsilon": 12, "delta": 1e-6})
    async with rig.visitor(experiment) as visitor:
        await visitor.buy_and_close(await visitor.open(), {"x": 1})
        assert 55_000 < len(visitor.requests[-1].body) < 65_536


async def test_reports_that_no_closing_page_could_send_need_a_timer(rig):
    large, half, other_half = (rig.create(QUANTILES[:count]) for count in (3, 1, 2))
    async with rig.visitor(large) as visitor:
        tab = await visitor.open()
        assert visitor.arm == "fallback"
        assert "reportEveryMs" in (await tab.evaluate("errors"))[0]
        enrol = "name => device.enrol(name, {token}).then(() => 'in', error => error.code)"
        assert [await tab.evaluate(enrol, name) for name in (half, other_half)] == ["in", "refused"]
    async with rig.visitor(large, first="window.extra = {reportEveryMs: 500}") as visitor:
        await visitor.open()
        await visitor.reached(2)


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
