"""The lives of a fleet's people: they arrive, visit, vanish and return, each with a real device."""

import asyncio
import json
import math
import random
from collections.abc import Iterator
from functools import partial

from fedab_client import scripts
from fedab_client.device import run_async
from fedab_client.fleet.agenda import Agenda, Clock, Turn
from fedab_client.fleet.habits import NEVER, STAYS_OUT
from fedab_client.fleet.line import Line, Person
from fedab_client.fleet.orders import Orders, Tally
from fedab_client.fleet.waiting import Alone, Together
from fedab_client.participant import Participant
from fedab_client.policy import Policy
from fedab_client.progress import Progress
from fedab_client.scripts import Out, Script
from fedab_client.storage import MemoryStorage
from fedab_common.errors import InvalidInput, NotFound, OutOfStep
from fedab_common.secagg.step import Step
from fedab_common.spec import Spec


class People:
    """Only a person who is present, or who will return, is kept."""

    def __init__(self, orders: Orders, clock: Clock) -> None:
        self.tally = Tally()
        self._orders, self._clock = orders, clock
        self._spec, self._crowd, self._habits = orders.spec, orders.crowd, orders.crowd.habits
        self._reports = orders.spec.aggregation.masks == "trustee"
        self._agenda = Agenda(clock)
        self._line = Line(orders, clock, self.tally)
        waiting = Together if orders.batched else Alone
        self._waiting = waiting(orders, clock, self._agenda, self._attend)
        self._rng = random.Random(f"{self._crowd.seed} {self._crowd.places[:1]}")
        self._policy = _agreeing_to(orders.spec)
        self._away: list[Person] = []  # until the next part
        self._called = asyncio.Semaphore(0)
        self._arrived, self._arriving = asyncio.Event(), 0

    def call_next_part(self) -> None:
        self._called.release()

    async def run(self) -> None:
        try:
            if self._orders.parts:
                self._agenda.aside(self._come_in_parts())
            elif len(self._crowd):
                await self._arrive_first()
                self._agenda.each(self._arrivals(range(1, len(self._crowd))))
            await self._agenda.run()
            self.tally.done = True
        finally:
            await self._line.close()

    async def _arrive_first(self) -> None:
        """Alone, so that a wrong spec or name costs the experiment one device at most."""
        while True:
            try:
                return await self._arrive(0)
            except NotFound:
                if not self._orders.wait:
                    raise
            await self._clock.sleep(1)

    async def _come_in_parts(self) -> None:
        for numbers in self._crowd.parts(self._orders.parts):
            await self._called.acquire()
            while self._away:
                self._line.connect(person := self._away.pop())
                self._waiting.wake(person)
            self._arriving = len(numbers)
            self._agenda.each(self._arrivals(numbers))
            while self._arriving:
                await self._arrived.wait()
                self._arrived.clear()
            self.tally.parts += 1

    def _arrivals(self, numbers: range) -> Iterator[tuple[float, Turn]]:
        start, apart = self._clock.now(), self._habits.arrivals / self._crowd.whole
        for number in numbers:
            yield start + apart * int(self._crowd.places[number]), partial(self._arrive, number)

    async def _arrive(self, number: int) -> None:
        storage = MemoryStorage()
        person = Person(
            Participant(storage, self._policy, self._clock.now),
            storage,
            faulty=bool(self._crowd.faulty[number]),
            misses=int(self._crowd.first_missed[number]),
            leaves=self._clock.now() + self._habits.stay(self._rng),
        )
        if await self._enrol(person, number) and person.misses != STAYS_OUT:
            await self._begin(person)
        self._arriving -= 1
        if not self._arriving:
            self._arrived.set()

    async def _enrol(self, person: Person, number: int) -> bool:
        spec, crowd = self._spec, self._crowd
        token = crowd.tokens[number] if crowd.tokens else self._orders.enrolment_key
        wanted = None if crowd.arms is None else spec.arms[crowd.arms[number]]
        enrol = scripts.register if person.misses == STAYS_OUT else scripts.enrol
        try:
            arm = await self._run(person, enrol(person.device, spec.name, token, wanted))
        except OutOfStep as closed:
            if not (self._habits.arrivals and number):
                raise
            self.tally.endings["turned away", str(closed)] += 1
            return False
        if number == 0:
            _check_same(spec, person.device.spec(spec.name))
        values = crowd.outcomes[spec.arms.index(arm)]
        person.device.replay(spec.name, {key: float(x[number]) for key, x in values.items()})
        person.rank = self.tally.answered[0] = self.tally.answered[0] + 1
        return True

    async def _begin(self, person: Person) -> None:
        if self._reports and self._habits.session:
            self._agenda.at(person.leaves, partial(self._report, person))
        elif self._reports:
            await self._report(person)
        else:
            self._line.connect(person)
            if person.misses == Step.ADVERTISE:
                self._vanish(person)
            else:
                self._waiting.welcome(person)

    async def _report(self, person: Person) -> None:
        """With masks = "trustee", a visit ends with a report, as when a page is hidden."""
        progress = await self._run(person, scripts.step(person.device, self._spec.name))
        visits = self._habits.session and not person.enrolment.final
        if visits and self._next_visit(person) < math.inf:
            self._agenda.at(person.leaves, partial(self._report, person))
        else:
            self.tally.endings[progress.state, progress.reason] += 1

    async def _attend(self, person: Person, until: float) -> Progress | None:
        """One turn among peers. None if the person has left; `until` is for `scripts.step`."""
        last = min(person.misses - 1, Step.REVEAL)
        if self._is_away(person):
            return None
        script = scripts.step(person.device, self._spec.name, until, last)
        progress = await self._run(person, script)
        if progress.done:
            self._line.disconnect(person)
            self.tally.endings[progress.state, progress.reason] += 1
        elif person.misses != NEVER and progress.step >= last:
            self._vanish(person)
        else:
            if not progress.step:
                self._line.excuse(person)
            self._waiting.wait(person, progress)
        return progress

    def _is_away(self, person: Person) -> bool:
        """Whole visits may have passed while the person waited for a step."""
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
        begins = person.leaves + self._habits.absence(self._spec, self._rng)
        person.leaves = begins + self._habits.stay(self._rng)
        return begins

    def _leave(self, person: Person, returns: float) -> None:
        self._line.disconnect(person)
        if returns < math.inf and self._orders.parts:
            self._away.append(person)
        elif returns < math.inf:
            self._agenda.at(returns, partial(self._return, person))

    async def _return(self, person: Person) -> None:
        self._line.connect(person)
        self._waiting.wake(person)

    async def _run(self, person: Person, script: Script[Out]) -> Out:
        return await run_async(script, partial(self._line.call, person))


def _agreeing_to(spec: Spec) -> Policy:
    """Whoever runs the fleet has agreed to this spec, and to nothing weaker."""
    return Policy(
        max_epsilon=spec.privacy.epsilon,
        max_delta=spec.privacy.delta,
        min_colluding=spec.aggregation.max_colluding,
        min_honest=0,
        trustees=() if spec.without_missing else spec.aggregation.trustee or (),
    )


def _check_same(given: Spec, served: Spec) -> None:
    """Outcomes made for another spec would be counted for good."""
    ours, theirs = (json.loads(spec.to_json()) | {"analysis": None} for spec in (given, served))
    for table in (ours, theirs):
        del table["aggregation"]["step_seconds"]
    if differing := [key for key in ours | theirs if ours.get(key) != theirs.get(key)]:
        raise InvalidInput(
            f"The server's experiment {given.name!r} differs from this spec in "
            f"{' and '.join(differing)}. Give the spec with which it was created."
        )
