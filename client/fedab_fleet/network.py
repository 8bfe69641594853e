"""What lies between a fleet's devices and the server: connections, slowness and faults."""

import random
import secrets
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from fedab_client.participant import Participant
from fedab_client.state import Enrolment
from fedab_client.storage import MemoryStorage
from fedab_common.secagg import device as protocol
from fedab_common.secagg.group import WORD
from fedab_common.secagg.step import Step
from fedab_common.trustee import reports
from fedab_common.wire import rpcs
from fedab_common.wire.connection import AsyncConnection
from fedab_fleet.gateway import Gateway
from fedab_fleet.scheduler import Clock
from fedab_fleet.worker_messages import FleetProgress, FleetSettings


@dataclass(slots=True, eq=False)
class Person:
    device: Participant
    storage: MemoryStorage
    faulty: bool
    misses: int  # the step before which it will vanish
    leaves: float  # when its visit ends
    furthest: int = 0  # the highest step of any wave at which it was accepted
    answers: int = 0  # how many it has sent
    nonce: bytes = b""  # of the wave that it last answered
    step: int = 0
    rank: int = 0  # in the order of enrolment

    @property
    def enrolment(self) -> Enrolment:
        with self.storage.transaction() as state:
            (only,) = state.experiments.values()
            return only


class Network:
    """Carries each person's calls, and keeps the tally of their answers."""

    def __init__(self, settings: FleetSettings, clock: Clock, tally: FleetProgress) -> None:
        self._settings, self._clock, self._tally = settings, clock, tally
        self._connection = (Gateway if settings.batched else AsyncConnection)(
            settings.server, ca=settings.ca, insecure=settings.insecure, patience=settings.patience
        )
        self._nonces: set[bytes] = set()

    def connect(self, person: Person) -> None:
        self._tally.present += 1
        self._count_absent(person, range(1, person.step + 1), -1)

    def disconnect(self, person: Person) -> None:
        self._tally.present -= 1
        self._count_absent(person, range(1, person.step + 1), 1)

    def drop_from_wave(self, person: Person) -> None:
        """Notes that a person stays for the next wave, and will answer no more of this one."""
        self._count_absent(person, range(person.step + 1, len(Step) + 1), -1)
        person.step = Step.REVEAL

    def _count_absent(self, person: Person, steps: range, change: int) -> None:
        if person.nonce and person.nonce == self._tally.nonce:
            for step in steps:
                self._tally.absent[step] += change

    def _note(self, person: Person, nonce: bytes, step: Step) -> None:
        tally = self._tally
        if nonce not in self._nonces:
            self._nonces.add(nonce)
            tally.nonce, tally.wave_seen, tally.absent = nonce, time.time(), [0] * len(tally.absent)
        person.nonce = tally.nonce if nonce == tally.nonce else nonce  # one object for all
        person.answers, person.step = person.answers + 1, step

    async def call(
        self,
        person: Person,
        rpc: rpcs.Rpc[Any, Any],
        request: Any,
        token: str | None,
        try_seconds: float,
    ) -> Any:
        if step := rpcs.STEP_OF.get(rpc):
            self._note(person, request.collection, step)
            # A gateway's devices are delayed as they are woken, which takes no task for each.
            most = self._settings.crowd.availability.delay[step.place]
            if most and not self._settings.batched:
                await self._clock.sleep(random.uniform(0, most))
        if person.faulty:
            _corrupt(person, rpc, request)
        reply = await self._connection.call(rpc, request, token, try_seconds)
        if rpc is rpcs.SEND_REPORT and reply.version:
            step = Step.UPLOAD
        while step and person.furthest < step:
            person.furthest += 1
            self._tally.answered[person.furthest] += 1
        return reply

    async def close(self) -> None:
        await self._connection.close()


def _corrupt(person: Person, rpc: rpcs.Rpc[Any, Any], request: Any) -> None:
    """Makes a faulty device's counts impossible, in a message that the aggregator still takes."""
    enrolment = person.enrolment
    if rpc is rpcs.SEND_REPORT:
        assert enrolment.report and enrolment.arm
        request.report = reports.make_invalid(enrolment.binding, enrolment.arm, enrolment.report.id)
    elif rpc is rpcs.UPLOAD_COUNTS:
        assert enrolment.wave and isinstance(enrolment.wave.protocol, protocol.Uploaded)
        group = enrolment.wave.protocol.group
        counts = [secrets.randbelow(group.modulus) for _ in range(group.channels)]
        request.masked = np.array(counts, WORD).tobytes()
