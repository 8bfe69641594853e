"""A daemon with no store, whose GetTask does what the request's experiment says."""

import asyncio
from contextlib import asynccontextmanager
from dataclasses import dataclass, field, replace

from prometheus_client import REGISTRY

from fedab_common.errors import AccessDenied
from fedab_common.wire import rpcs
from fedab_common.wire.address import Address
from fedab_server.serving.handlers import Routes
from fedab_server.serving.listener import Listener
from fedab_server.serving.server import Serving, serve

ANY = Address("127.0.0.1", 0)
NOW, HOLD, DENY = (rpcs.GET_TASK.request(experiment=word) for word in ("now", "hold", "deny"))
PUBLIC = replace(rpcs.GET_TASK, method="GetPublic", public=True)


@dataclass
class Toy:
    serving: Serving = None
    tokens: list[str] = field(default_factory=list)  # of the calls that reached the handler
    finished: int = 0
    release: asyncio.Event = field(default_factory=asyncio.Event)

    @property
    def address(self):
        return str(self.serving.address)

    async def get_task(self, request, token):
        self.tokens.append(token)
        if request == DENY:
            raise AccessDenied("Not you, Zoë.")
        if request == HOLD:
            await self.release.wait()
        self.finished += 1
        return rpcs.GET_TASK.response(retry_after_seconds=7)

    async def list_experiments(self, request, token):
        return rpcs.LIST_EXPERIMENTS.response()


@asynccontextmanager
async def toy(sources=None, probe=None, **listener):
    daemon, routes = Toy(), Routes(sources)
    routes.add(PUBLIC, daemon.get_task)
    routes.add(rpcs.GET_TASK, daemon.get_task)
    routes.add(rpcs.LIST_EXPERIMENTS, daemon.list_experiments)
    async with serve(replace(Listener(ANY), **listener), routes, probe=probe) as daemon.serving:
        try:
            yield daemon
        finally:
            daemon.release.set()


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.01)


def ended(code, method="GetTask"):
    return REGISTRY.get_sample_value("fedab_requests_total", {"method": method, "code": code}) or 0


def in_flight():
    return REGISTRY.get_sample_value("fedab_calls_in_flight")


async def is_dropped(reader):
    """Waits until the server has closed the connection."""
    try:
        async with asyncio.timeout(15):
            await reader.read()
    except ConnectionError:
        pass
    except TimeoutError:
        return False
    return True
