"""Visitors in three browsers, against real daemons."""

import asyncio
import itertools
from math import hypot
from statistics import fmean

import pytest

from tests.views.browser import chromium
from tests.web.engines import firefox, webkit
from tests.web.rig import SUM, running, until

pytestmark = pytest.mark.web

METRICS = [
    {"name": "spend", "bounds": [0, 40], "missing": 0, "combine": "sum"},
    {"name": "pages", "bounds": [0, 4], "missing": 0, "combine": "count"},
]
PAGE = "record({pages: 1})"


@pytest.fixture(
    scope="module",
    params=[
        chromium,
        pytest.param(firefox, marks=pytest.mark.loopback_only),
        pytest.param(webkit, marks=pytest.mark.loopback_only),
    ],
)
def engine(request):
    return request.param


@pytest.fixture(scope="module")
async def own_rig(engine):
    async with running(engine) as rig:
        yield rig


@pytest.fixture(scope="module")
def rig(request, engine):
    """In Chromium, this is the rig that the other modules have started."""
    return request.getfixturevalue("rig" if engine is chromium else "own_rig")


# Each way to visit is given what to spend early and late, and says how many pages it saw.
async def over_several_pages(visitor, early, late):
    tab = await visitor.open()
    await tab.evaluate(f"{PAGE}, record({{spend: {early}}})")
    await (await visitor.open("basket", tab)).evaluate(PAGE)
    await tab.reload()
    await tab.evaluate(f"ready.then(() => {PAGE})")
    await visitor.buy_and_close(tab, {"spend": late})
    return 3


async def in_two_tabs(visitor, early, late):
    first, second = await asyncio.gather(visitor.open(), visitor.open("basket"))
    await asyncio.gather(
        first.evaluate(f"{PAGE}, record({{spend: {early}}})"), second.evaluate(PAGE)
    )
    await visitor.close(first)
    await visitor.buy_and_close(second, {"spend": late})
    return 2


async def offline_for_a_while(visitor, early, late):
    tab = await visitor.open()
    await visitor.reached(1)
    async with visitor.offline():
        await tab.evaluate(f"{PAGE}, record({{spend: {early + late}}})")
        mark = await visitor.mark(tab)
        assert await tab.evaluate("device.report(experiment).catch(e => e.code)") == "unavailable"
    await visitor.reported(mark)  # by a retry, with the page still open
    return 1


async def closing_while_the_server_is_down(visitor, early, late):
    tab = await visitor.open()
    await visitor.reached(1)
    await tab.evaluate(f"{PAGE}, record({{spend: {early + late}}})")
    await visitor.close(tab, server_down=True)
    held = visitor.version
    await visitor.open("the next day")
    await visitor.reached(held + 1)
    return 1


async def closing_just_after_buying(visitor, early, late):
    await visitor.buy_and_close(await visitor.open(), {"pages": 1, "spend": early + late})
    return 1


WAYS = (
    over_several_pages,
    in_two_tabs,
    offline_for_a_while,
    closing_while_the_server_is_down,
    closing_just_after_buying,
)


@pytest.mark.timeout(1800)
async def test_visitors_are_each_counted_once_with_all_that_they_did(rig):
    experiment = rig.create(METRICS)
    # An arm needs two visitors for its mean. Among 20, false alarms: 4 in 100,000.
    plans = [(way, early, late) for early in (0, 20) for late in (0, 20) for way in WAYS]
    plans *= 2 if rig.engine is chromium else 1
    truth, waiting = {"a": [], "b": []}, iter(plans)

    async def visit():
        for way, early, late in waiting:
            async with rig.visitor(experiment) as visitor:
                pages = await way(visitor, early, late)
            truth[visitor.arm].append({"spend": early + late, "pages": pages})
            ids = {r.report.report[:16] for r in visitor.requests if r.method == "SendReport"}
            assert len(ids) == 1

    await asyncio.gather(visit(), visit())
    result = await rig.result(experiment)
    for arm in result.arms:
        assert (arm.enrolled, arm.reported, arm.invalid) == (len(truth[arm.name]),) * 2 + (0,)
    assert len(truth["a"] + truth["b"]) == len(plans)
    for effect, least in zip(result.effects, (20, 1), strict=True):
        # The tolerance is half of one lost record, which is over eight deviations of the noise.
        assert effect.privacy_error / hypot(*(1 / len(arm) for arm in truth.values())) < least / 16
        for arm, mean in (("a", effect.control_mean), ("b", effect.arm_mean)):
            known = fmean(person[effect.metric] for person in truth[arm])
            assert mean == pytest.approx(known, abs=least / 2 / len(truth[arm]))


async def test_a_buyers_requests_are_those_of_anyone_on_the_same_pages(rig):
    quantile = {"name": "load", "bounds": [0, 100], "missing": "skip", "quantile": 0.9}
    # Compact, since a closing page keeps both of its reports alive only if they are small.
    experiment = rig.create(
        [METRICS[0], quantile], reports="compact", privacy={"epsilon": 1, "delta": 1e-6}
    )

    async def seen(buying):
        async with rig.visitor(experiment) as visitor:
            tab = await visitor.open()
            await visitor.reached(1)
            await tab.evaluate(buying)
            await visitor.open("basket", tab)
            await until(lambda: len(visitor.requests) == 5)
            await tab.evaluate(buying)
            await visitor.keep_process(tab)  # or the machine's load decides how much is sent
            await tab.close()
            await until(lambda: len(visitor.requests) == 7)
            await asyncio.sleep(1)  # for any request too many
        enrol, *reports = visitor.requests
        # Reports that are sent together may overtake each other.
        ordered = [enrol, *sorted(reports, key=lambda request: request.report.version)]
        assert [request.report.version for request in ordered[1:]] == [1, 2, 3, 4, 5, 6]
        for request in ordered:
            assert not request.headers.keys() & {"cookie", "referer"}
            request.headers["authorization"] = len(request.headers["authorization"])
        return [(request.method, len(request.body), request.headers) for request in ordered]

    buyer = "document.cookie = 'basket=1; path=/', record({spend: 20, load: 31})"
    assert await seen(buyer) == await seen("null")


async def test_browser_and_python_devices_mix_in_one_wave(rig):
    metrics = [
        {"name": "spend", "bounds": [0, 40], "missing": 0, "combine": "sum"},
        {"name": "rating", "bounds": [1, 5], "missing": "skip", "combine": "mean"},
        {"name": "load", "bounds": [0, 100], "missing": 0, "combine": "max", "quantile": 0.5},
    ]
    segments = [{"name": "plan", "values": ["free", "pro"]}]
    experiment = rig.create(metrics, segments=segments, assignment="device")
    people = [
        [{"spend": 1 + i, "load": 2 * i, "plan": ("free", "pro", "pro", "trial")[i % 4]}]
        + [{"spend": 2, "load": 5, "rating": 1 + (i + k) % 5} for k in range(i % 3)]
        for i in range(24)
    ]
    in_browser = """async ([server, experiment, arm, records]) => {
        const storage = fedab.memoryStorage(), timeoutMs = 60000;
        const one = new fedab.Device(server, {...options, storage, timeoutMs});
        await one.enrol(experiment, {token, arm});
        for (const values of records) one.record(experiment, values);
        await one.report(experiment);
        one.close();
    }"""
    async with rig.visitor(rig.create(METRICS)) as visitor:
        tab = await visitor.open()
        # Both arms have the same people, and each person is in a browser in one of them.
        for (place, records), arm in itertools.product(enumerate(people), "ab"):
            if (place < 12) == (arm == "a"):
                await tab.evaluate(in_browser, [rig.cluster.http, experiment, arm, records])
            else:
                await rig.python_device(experiment, records, arm)

    result = await rig.result(experiment)
    assert [(arm.reported, arm.invalid) for arm in result.arms] == [(24, 0)] * 2
    spend, rating, load = result.effects
    spends = fmean(sum(values["spend"] for values in records) for records in people)
    ratings = fmean(fmean(v["rating"] for v in records[1:]) for records in people if records[1:])
    # Every tolerance is over six deviations of the noise.
    assert (spend.control_mean, spend.arm_mean) == pytest.approx((spends, spends), abs=0.3)
    assert (rating.control_mean, rating.arm_mean) == pytest.approx((ratings, ratings), abs=0.06)
    assert 21 <= load.control_mean <= 25 and 21 <= load.arm_mean <= 25
    by_plan = (s for s in result.segments if s.metric == "spend")
    sizes = {(s.value, round(s.control_size), round(s.arm_size)) for s in by_plan}
    assert sizes == {("free", 6, 6), ("pro", 12, 12), ("other", 6, 6)}


async def test_a_tab_that_resumed_before_the_visitor_enrolled_keeps_its_purchase(rig):
    experiment = rig.create([SUM])
    async with rig.visitor(experiment) as visitor:
        older = await visitor.open_bare()
        assert await older.evaluate("device.resume(experiment)") is None
        await visitor.close(await visitor.open())
        await visitor.buy_and_close(older, {"x": 1})
    assert await rig.total(experiment) == 1


async def test_a_visitor_who_leaves_before_the_answer_is_reported_by_a_page_that_resumes(rig):
    experiment = rig.create([SUM])
    unanswered = """new Promise(asked => {
        window.fetch = () => new Promise(() => asked(null));
        device.arm(experiment, {token, rollout});
        record({x: 0.5});
    })"""
    async with rig.visitor(experiment) as visitor:
        tab = await visitor.open_bare()
        await tab.evaluate(unanswered)
        await visitor.open_bare(tab)
        await tab.evaluate("device.resume(experiment).then(() => record({x: 0.5}))")
        await visitor.reached(1)
        await visitor.close(tab)
    assert await rig.total(experiment) == 1


async def test_a_member_whose_local_storage_was_cleared_is_given_no_guess(rig):
    async with rig.visitor(rig.create([SUM])) as visitor:
        tab = await visitor.open()
        await visitor.reached(1)
        await tab.goto(f"{rig.site_origin}/logout")
        await visitor.reached(2)
        await tab.evaluate("localStorage.clear()")
        await visitor.open_bare(tab)
        first = await tab.evaluate("device.arm(experiment, {token, rollout}) ?? null")
        assert first in (None, visitor.arm)
        assert "fedab=1" in (await tab.evaluate("document.cookie")).split("; ")
        assert await tab.evaluate("device.enrol(experiment, {token, rollout})") == visitor.arm
