"""The lives of a fleet's people: they arrive, visit, vanish and return, each with a real device."""

import asyncio
import json
import math
import random
from collections.abc import Iterator
from functools import partial

from fedab_client import flows
from fedab_client.device import run_async
from fedab_client.flows import Flow, Out
from fedab_client.participant import Participant
from fedab_client.policy import Policy
from fedab_client.progress import Progress
from fedab_client.storage import MemoryStorage
from fedab_common.errors import InvalidInput, NotFound, OutOfStep
from fedab_common.secagg.step import Step
from fedab_common.spec import Spec
from fedab_fleet.availability import NEVER, STAYS_OUT
from fedab_fleet.network import Network, Person
from fedab_fleet.scheduler import Clock, Scheduler, Turn
from fedab_fleet.waiting import PerDevicePolling, SharedPolling
from fedab_fleet.worker_messages import FleetProgress, FleetSettings


class People:
    """Runs one process's devices. It keeps only those that are present, or will return."""

    def __init__(self, settings: FleetSettings, clock: Clock) -> None:
        self.tally = FleetProgress()
        self._settings, self._clock = settings, clock
        self._spec, self._crowd = settings.spec, settings.crowd
        self._availability = settings.crowd.availability
        self._reports = settings.spec.mode.takes_reports
        self._scheduler = Scheduler(clock)
        self._network = Network(settings, clock, self.tally)
        waiting = SharedPolling if settings.batched else PerDevicePolling
        self._waiting = waiting(settings, clock, self._scheduler, self._attend)
        self._rng = random.Random(f"{self._crowd.seed} {self._crowd.places[:1]}")
        self._policy = _policy_accepting(settings.spec)
        self._away: list[Person] = []  # until the next part
        self._called = asyncio.Semaphore(0)
        self._arrived, self._arriving = asyncio.Event(), 0

    def call_next_part(self) -> None:
        self._called.release()

    async def run(self) -> None:
        try:
            if self._settings.parts:
                self._scheduler.in_background(self._come_in_parts())
            elif len(self._crowd):
                await self._arrive_first()
                self._scheduler.each(self._arrivals(range(1, len(self._crowd))))
            await self._scheduler.run()
            self.tally.done = True
        finally:
            await self._network.close()

    async def _arrive_first(self) -> None:
        """Enrols the first device alone, so that a wrong spec costs the experiment one at most."""
        while True:
            try:
                return await self._arrive(0)
            except NotFound:
                if not self._settings.wait:
                    raise
            await self._clock.sleep(1)

    async def _come_in_parts(self) -> None:
        for numbers in self._crowd.parts(self._settings.parts):
            await self._called.acquire()
            while self._away:
                self._network.connect(person := self._away.pop())
                self._waiting.wake(person)
            self._arriving = len(numbers)
            self._scheduler.each(self._arrivals(numbers))
            while self._arriving:
                await self._arrived.wait()
                self._arrived.clear()
            self.tally.parts += 1

    def _arrivals(self, numbers: range) -> Iterator[tuple[float, Turn]]:
        start, apart = self._clock.now(), self._availability.arrivals / self._crowd.whole
        for number in numbers:
            yield start + apart * int(self._crowd.places[number]), partial(self._arrive, number)

    async def _arrive(self, number: int) -> None:
        storage = MemoryStorage()
        person = Person(
            Participant(storage, self._policy, self._clock.now),
            storage,
            faulty=bool(self._crowd.faulty[number]),
            misses=int(self._crowd.first_missed[number, 0]),
            leaves=self._clock.now() + self._availability.stay(self._rng),
        )
        if await self._enrol(person, number) and person.misses != STAYS_OUT:
            await self._begin(person)
        self._arriving -= 1
        if not self._arriving:
            self._arrived.set()

    async def _enrol(self, person: Person, number: int) -> bool:
        spec, crowd = self._spec, self._crowd
        token = crowd.tokens[number] if crowd.tokens else self._settings.enrolment_key
        wanted = None if crowd.arms is None else spec.arms[crowd.arms[number]]
        # With no window, a planned look would take the first report, which holds no values.
        cut_at_once = spec.waves and spec.looks and not spec.waves.window_seconds
        enrol = flows.register if cut_at_once or person.misses == STAYS_OUT else flows.enrol
        try:
            arm = await self._run(person, enrol(person.device, spec.name, token, wanted))
        except OutOfStep as closed:
            await self._run(person, flows.refresh_rollout(person.device, spec.name))
            late = (self._availability.arrivals or spec.looks) and number
            if not (late or person.device.arm_state(spec.name).kept_out):
                raise
            self.tally.endings["turned away", str(closed)] += 1
            return False
        if not self.tally.answered[0]:
            _check_same(spec, person.device.spec(spec.name))
        person.arm = spec.arms.index(arm)
        person.misses = int(crowd.first_missed[number, person.arm])
        values = crowd.outcomes[person.arm]
        person.device.replay(spec.name, {key: float(x[number]) for key, x in values.items()})
        person.rank = self.tally.answered[0] = self.tally.answered[0] + 1
        return True

    async def _begin(self, person: Person) -> None:
        if self._reports and self._availability.session:
            self._scheduler.at(person.leaves, partial(self._report, person))
        elif self._reports:
            await self._report(person)
        else:
            self._network.connect(person)
            if person.misses == Step.ADVERTISE:
                self._vanish(person)
            else:
                self._waiting.welcome(person)

    async def _report(self, person: Person) -> None:
        """With masks = "trustee", a visit ends with a report, as when a page is hidden."""
        progress = await self._run(person, flows.step(person.device, self._spec.name))
        visits = self._availability.session and not person.enrolment.final
        if visits and self._next_visit(person) < math.inf:
            self._scheduler.at(person.leaves, partial(self._report, person))
        else:
            self.tally.endings[progress.state, progress.reason] += 1

    async def _attend(self, person: Person, until: float) -> Progress | None:
        """Gives a person one turn among peers; None if they have left. See `flows.step`."""
        last = min(person.misses - 1, Step.REVEAL)
        if self._is_away(person):
            return None
        flow = flows.step(person.device, self._spec.name, until, last)
        progress = await self._run(person, flow)
        if progress.done:
            self._network.disconnect(person)
            self.tally.endings[progress.state, progress.reason] += 1
        elif person.misses != NEVER and progress.step >= last:
            self._vanish(person)
        else:
            if not progress.step:
                self._network.drop_from_wave(person)
            self._waiting.wait(person, progress)
        return progress

    def _is_away(self, person: Person) -> bool:
        """Whether a person is between visits. Whole visits may have passed while they waited."""
        now, begins = self._clock.now(), -math.inf
        while begins <= now and person.leaves <= now:
            begins = self._next_visit(person)
        if begins > now:
            self._leave(person, begins)
        return begins > now

    def _vanish(self, person: Person) -> None:
        person.misses, person.leaves = NEVER, self._clock.now()
        self._leave(person, self._next_visit(person))

    def _next_visit(self, person: Person) -> float:
        begins = person.leaves + self._availability.absence(self._spec, person.arm, self._rng)
        person.leaves = begins + self._availability.stay(self._rng)
        return begins

    def _leave(self, person: Person, returns: float) -> None:
        self._network.disconnect(person)
        if returns < math.inf and self._settings.parts:
            self._away.append(person)
        elif returns < math.inf:
            self._scheduler.at(returns, partial(self._return, person))

    async def _return(self, person: Person) -> None:
        self._network.connect(person)
        self._waiting.wake(person)

    async def _run(self, person: Person, flow: Flow[Out]) -> Out:
        return await run_async(flow, partial(self._network.call, person))


def _policy_accepting(spec: Spec) -> Policy:
    """The policy of a fleet's devices: it accepts this spec, and nothing weaker."""
    return Policy(
        max_epsilon=spec.privacy.epsilon,
        max_delta=spec.privacy.delta,
        min_colluding=spec.aggregation.max_colluding,
        min_honest=0,
        trustees=() if spec.without_missing else spec.aggregation.trustee or (),
    )


def _check_same(given: Spec, served: Spec) -> None:
    """Raises unless the server has the fleet's spec: wrong outcomes would be counted for good."""
    ours, theirs = (
        json.loads(spec.to_json()) | {"analysis": None} for spec in (given.for_devices(), served)
    )
    for table in (ours, theirs):
        del table["aggregation"]["step_seconds"]
    if differing := [key for key in ours | theirs if ours.get(key) != theirs.get(key)]:
        raise InvalidInput(
            f"The server's experiment {given.name!r} differs from this spec in "
            f"{' and '.join(differing)}. Give the spec with which it was created."
        )
