"""Format 2's browser script against today's aggregator, and today's script on what it stored."""

import pytest

from tests.compat.releases import FORMAT_2
from tests.web.rig import SCRIPT, SUM, running

pytestmark = pytest.mark.compat

RELEASED = FORMAT_2.parents[1] / "source/cli/fedab/webdemo/static/fedab.js"


async def test_a_visitor_goes_on_under_either_script_and_is_counted_once():
    assert RELEASED.read_bytes() != SCRIPT.read_bytes()
    async with running() as rig:
        experiment, seen = rig.create([SUM]), []
        async with rig.visitor(experiment) as visitor:
            # A cache may well bring the old script back after the new.
            for script in (RELEASED, SCRIPT, RELEASED, SCRIPT):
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
