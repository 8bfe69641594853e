"""A real aggregator and estimator in the test's event loop, and real devices over gRPC."""

import asyncio
import json
import os
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path

from fedab_client import AsyncDevice, Policy
from fedab_common.credentials import digest
from fedab_common.wire import rpcs
from fedab_common.wire.address import Address
from fedab_common.wire.connection import AsyncConnection
from fedab_common.wire.v1 import analyst_pb2, device_pb2
from fedab_server.aggregator.daemon import Settings, serve_aggregator
from fedab_server.estimator import serve_estimator
from fedab_server.serving.listener import Listener
from tests.support.migrated import copy_migrated

ANALYST, ESTIMATOR, KEY = (
    f"{role}-credential-for-tests" for role in ("analyst", "estimator", "key")
)
ANY_PORT = Listener(Address("127.0.0.1", 0))
ANY_CROWD = Policy(min_honest=2, min_colluding=0)


def timeless(answer):
    """An answer without the server's clock, which moves on between two alike."""
    if "service_time" in answer.DESCRIPTOR.fields_by_name:
        answer.ClearField("service_time")
    return answer


def spec(name="test", **changes):
    return {
        "name": name,
        "arms": ["a", "b"],
        "assignment": "device",
        "privacy": {"epsilon": 1.0, "delta": 1e-6},
        "metrics": [{"name": "x", "bounds": [0, 1]}],
    } | changes


class Tap(AsyncConnection):
    """Remembers each call, and lets a test change or withhold a device's messages."""

    def __init__(self, server, **options):
        super().__init__(server, **{"patience": 0} | options)
        self.calls = []
        self.meddle = None

    async def call(self, rpc, request, token, try_seconds=0.0):
        if self.meddle:
            await self.meddle(rpc, request, token)
        response = await super().call(rpc, request, token, try_seconds)
        self.calls.append((rpc, request, token, response))
        return response

    def sent(self, rpc):
        return [(request, token) for called, request, token, _ in self.calls if called is rpc]


class System:
    def __init__(self, address, estimator, database, link):
        self.address, self.estimator, self.database, self.link = address, estimator, database, link
        self.tap = Tap(address)

    async def analyst(self, rpc, **fields):
        return await self.link.call(rpc, rpc.request(**fields), ANALYST)

    async def create(self, name="test", **changes):
        return await self.analyst(rpcs.CREATE_EXPERIMENT, spec=json.dumps(spec(name, **changes)))

    async def enrol(self, arm, name="test", value=1.0, state=None, policy=ANY_CROWD, token=KEY):
        device = AsyncDevice(self.tap, state=state, policy=policy)
        await device.enrol(name, token=token, arm=arm)
        device.record(name, {"x": value})
        return device

    async def populate(self, per_arm, name="test", **changes):
        """Creates an experiment, and returns its devices, whose arms alternate."""
        await self.create(name, **changes)
        return await asyncio.gather(*(self.enrol(arm, name) for arm in "ab" * per_arm))

    async def collect(self, name="test"):
        return await self.analyst(rpcs.START_COLLECTION, experiment=name, collection=os.urandom(16))

    async def status(self, name="test"):
        return await self.analyst(rpcs.GET_STATUS, experiment=name)

    async def settled(self, name="test"):
        """The status once a step is open or no wave is running."""
        while (status := await self.status(name)).state == "collecting":
            if status.HasField("seconds_left") or status.can_collect:
                break
            await asyncio.sleep(0.02)
        return status

    async def step(self, devices, name="test", force=False):
        """The given devices answer the open step, which is then closed on the rest."""
        before = await self.settled(name)
        await asyncio.gather(*(device.step(name) for device in devices))
        await self.analyst(
            rpcs.CLOSE_STEP, experiment=name, attempt=before.attempt, step=before.step, force=force
        )
        return await self.settled(name)

    async def finish(self, devices, name="test"):
        """Takes the running wave to its end."""
        while (status := await self.step(devices, name)).HasField("seconds_left"):
            pass
        return status

    async def release(self, name="test", **analysis):
        request = analyst_pb2.GetResultRequest(experiment=name, analysis=analysis)
        return await self.link.call(rpcs.GET_RESULT, request, ANALYST)

    async def task(self, credential, name="test"):
        return await self.link.call(
            rpcs.GET_TASK, device_pb2.GetTaskRequest(experiment=name), credential
        )

    def plain_sums(self, drawn, name="test", without=()):
        """What each arm's sums must be, from the uploads that the server accepted."""
        arms = {
            request.credential_hash: response.arm
            for rpc, request, _, response in self.tap.calls
            if rpc is rpcs.ENROL and request.experiment == name
        }
        uploads = {
            token: drawn[request.masked]
            for request, token in self.tap.sent(rpcs.UPLOAD_COUNTS)
            if request.experiment == name and token not in without
        }
        return [
            [
                sum(c)
                for c in zip(
                    *(u for t, u in uploads.items() if arms[digest(t)] == arm), strict=True
                )
            ]
            for arm in "ab"
        ]

    async def released_sums(self, name="test"):
        return [list(arm.sums) for arm in (await self.release(name)).totals]


@asynccontextmanager
async def running(database, *, from_scratch=False, **settings):
    """A new SQLite file is a copy of a migrated one, unless the aggregator is to make it."""
    if not from_scratch and (file := Path(database)).is_absolute() and not file.exists():
        copy_migrated(file)
    async with AsyncExitStack() as stack:
        estimator = await stack.enter_async_context(serve_estimator(ANY_PORT, ESTIMATOR))
        defaults = {
            "listener": ANY_PORT,
            "estimator": str(estimator.address),
            "analyst_token": ANALYST,
            "estimator_token": ESTIMATOR,
            "enrolment_key": KEY,
        }
        aggregator = await stack.enter_async_context(
            serve_aggregator(Settings(database=database, **defaults | settings))
        )
        link = AsyncConnection(str(aggregator.address), patience=0)
        system = System(str(aggregator.address), str(estimator.address), database, link)
        system.http, system.reload = aggregator.http, aggregator.reload
        stack.push_async_callback(link.close)
        stack.push_async_callback(system.tap.close)
        yield system
