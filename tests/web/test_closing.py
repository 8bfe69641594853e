"""What a page still gets out as it closes, beside the site's own beacons."""

import asyncio
import tomllib

import pytest

from tests.views.browser import PATIENCE
from tests.web.rig import ROOT, SUM, until

pytestmark = pytest.mark.web

SITE = tomllib.loads((ROOT / "tests/verdicts/faults/price-of-privacy/spec.toml").read_text())
QUANTILES = [
    {"name": f"q{i}", "bounds": [0, 10_000], "missing": "skip", "quantile": 0.5} for i in range(3)
]
BEACON = "addEventListener('%s', () => navigator.sendBeacon('/beacon', 'x'.repeat(%d)))"


@pytest.mark.parametrize(
    "leaving",
    [
        "record({x: 1}), close()",
        "record({x: 1}), location.href = 'about:blank'",
        "document.onvisibilitychange = () => record({x: 1}), close()",
        "record({x: 1}), localStorage.clear(), close()",
    ],
)
async def test_a_purchase_in_a_pages_last_moment_is_counted(rig, leaving):
    experiment = rig.create([SUM])
    async with rig.visitor(experiment) as visitor:
        opener = await visitor.context.new_page()  # a page may close only what a page has opened
        async with opener.expect_popup() as popup:
            await opener.evaluate("url => void open(url)", visitor.url("home"))
        await visitor.reached(1)
        tab = await popup.value
        await visitor.keep_process(tab)
        mark = await visitor.mark(tab)
        await tab.evaluate(f"void setTimeout(() => {{ {leaving} }})")
        await visitor.reported(mark, count=2)
        if "about:blank" in leaving:  # closing a profile in the midst of this navigation can hang
            await tab.wait_for_url("about:blank")
    assert await rig.total(experiment) == 1


async def test_a_purchase_before_the_server_has_answered_is_counted(rig):
    experiment = rig.create([SUM])
    early = "window.beforeEnrolling = () => (record({x: 0.5}), setTimeout(record, 0, {x: 0.5}))"
    async with rig.visitor(experiment, first=early) as visitor:
        await visitor.close(await visitor.open())
    assert await rig.total(experiment) == 1


@pytest.mark.parametrize(("event", "size"), [("pagehide", 40_960), ("visibilitychange", 40_961)])
async def test_three_compact_experiments_of_a_real_site_fit_beside_its_beacon(rig, event, size):
    tables = {key: SITE[key] for key in ("metrics", "segments", "privacy")}
    names = [rig.create(reports="compact", **tables) for _ in range(3)]
    async with rig.visitor(names[0]) as visitor:
        tab = await visitor.open()
        await tab.evaluate("names => Promise.all(names.map(n => device.enrol(n, {token})))", names)
        await until(lambda: len(visitor.requests) == 6)
        await tab.evaluate(BEACON % (event, size))
        await visitor.close(tab)

        def reports(name):
            sent = [request for request in visitor.requests if request.method == "SendReport"]
            return [len(request.body) for request in sent if request.report.experiment == name]

        await until(lambda: size in rig.beacons and all(len(reports(n)) > 1 for n in names))
    assert max(reports(names[0])) <= 6_000 and sum(reports(names[0])) <= 15_000


async def test_a_page_that_closes_slowly_sends_no_report_twice(rig):
    busy = "for (const start = Date.now(); Date.now() - start < 700; );"
    async with rig.visitor(rig.create([SUM])) as visitor:
        tab = await visitor.open()
        await visitor.reached(1)
        await tab.evaluate(f"addEventListener('pagehide', () => {{ {busy} }})")
        await visitor.close(tab)
        await visitor.reached(3)
        await asyncio.sleep(2)  # for any request too many
    assert sorted(request.report.version for request in visitor.requests[1:]) == [1, 2, 3]


async def test_a_large_report_gives_way_to_the_sites_beacon(rig):
    async with rig.visitor(rig.create([SUM, QUANTILES[0]])) as visitor:
        tab = await visitor.open()
        await visitor.reached(1)
        assert len(visitor.requests[-1].body) + 40_962 > 65_536
        await tab.evaluate(BEACON % ("pagehide", 40_962))
        await visitor.keep_process(tab)
        await tab.close()
        await until(lambda: 40_962 in rig.beacons)


async def test_a_report_near_the_limit_of_keepalive_outlives_its_page(rig):
    experiment = rig.create([SUM, *QUANTILES[:2]], privacy={"epsilon": 12, "delta": 1e-6})
    async with rig.visitor(experiment) as visitor:
        await visitor.buy_and_close(await visitor.open(), {"x": 1})
        assert 55_000 < len(visitor.requests[-1].body) < 65_536


async def test_a_report_that_no_closing_page_could_send_needs_a_timer(rig):
    large = rig.create(QUANTILES)
    async with rig.visitor(large) as visitor:
        tab = await visitor.open()
        assert visitor.arm == "fallback"
        assert "reportEveryMs" in (await tab.evaluate("errors"))[0]
    async with rig.visitor(large, first="window.extra = {reportEveryMs: 500}") as visitor:
        await visitor.open()
        await visitor.reached(2)


async def test_a_crowded_page_warns_and_refuses_nobody_whom_the_server_has_enrolled(rig):
    first, second = (rig.create(QUANTILES[:1]) for _ in range(2))
    async with rig.visitor(first) as visitor:
        tab = await visitor.open()
        async with tab.expect_console_message(lambda line: '"compact"' in line.text):
            await tab.evaluate("name => device.enrol(name, {token})", second)
        assert await tab.evaluate("errors") == []
    assert rig.enrolled(first) == rig.enrolled(second) == 1


async def test_a_tab_that_stays_open_has_its_purchase_in_the_wave(rig):
    waves = {"window_seconds": 20, "devices": 8, "looks": 1}
    experiment = rig.create([SUM], "compact", waves=waves, assignment="device")
    staying = """Promise.all([..."abababab"].map(async arm => {
        const storage = fedab.memoryStorage();
        const one = new fedab.Device(server, {policy, storage, timeoutMs: 60000});
        await one.enrol(experiment, {token, arm});
        await one.report(experiment);
        one.record(experiment, {x: 1});
    }))"""
    async with rig.visitor(experiment) as visitor:
        await (await visitor.open_bare()).evaluate(staying)
        await asyncio.to_thread(rig.analyst.wait, experiment, timeout=2 * PATIENCE)
    (effect,) = (await asyncio.to_thread(rig.analyst.result, experiment)).effects
    # One lost purchase is 0.25, and the noise's deviation is under 0.01.
    assert (effect.control_mean, effect.arm_mean) == pytest.approx((1, 1), abs=0.1)
