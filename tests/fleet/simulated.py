"""A fleet in the test's own event loop, on the aggregator's calendar."""

import asyncio
import math
from contextlib import asynccontextmanager

from fedab.local_run import sources
from fedab_common.spec import Spec
from fedab_common.wire import rpcs
from fedab_fleet.availability import Availability
from fedab_fleet.people import People
from fedab_fleet.scheduler import Clock
from fedab_fleet.worker_messages import FleetSettings
from tests.support.calendar import DAY, HOUR
from tests.support.system import KEY, running, spec
from tests.trustee.rig import TOKEN, running_trustee

SHARP = {
    "privacy": {"epsilon": 5000, "delta": 1e-6},
    "metrics": [{"name": "x", "bounds": [0, 1], "missing": 0}],
}
OUTCOME = "x=constant(0.25);constant(0.75)"


class OnCalendar(Clock):
    """Time jumps by at least `grain` seconds, and by at most `leap`."""

    holds, poll_seconds = False, math.inf

    def __init__(self, calendar, grain, leap):
        self._calendar, self._grain, self._leap = calendar, grain, leap

    def now(self):
        return self._calendar.time()

    async def sleep(self, seconds):
        await self._calendar.advance(min(max(seconds, self._grain), self._leap))


async def fleet(system, clock, devices, availability=None, batched=True, **changes):
    """Creates the experiment, and returns its people, who have yet to arrive."""
    await system.create(**SHARP | changes)
    parsed = Spec.parse(spec(**SHARP | changes))
    crowd = sources.synthetic(
        parsed, [OUTCOME], devices, availability or Availability.parse(), seed=1
    ).crowd
    return People(FleetSettings(parsed, crowd, system.address, KEY, batched=batched), clock)


async def until_closed(system, calendar, people, days):
    """Lets the people live until their part is over. Enrolment closes after so many days."""
    closes, living = calendar.time() + days * DAY, asyncio.create_task(people.run())
    while calendar.time() < closes and not living.done():
        await asyncio.sleep(0.01)
    await system.analyst(rpcs.CLOSE_ENROLMENT, experiment="test")
    await living
    while (status := await system.status()).state == "collecting":
        await calendar.advance(6 * HOUR)
    return status


@asynccontextmanager
async def with_trustee(folder):
    """A system that also knows its trustee's key, and the [aggregation] table for each mode."""
    async with (
        running_trustee(folder) as trustee,
        running(str(folder / "fedab.db"), trustee=trustee.address, trustee_token=TOKEN) as system,
    ):
        system.trustee = trustee.key
        system.masks = lambda masks: {"masks": masks, "trustee": trustee.key}
        yield system
