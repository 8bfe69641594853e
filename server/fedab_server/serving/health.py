"""Standard gRPC health checks, which follow the daemon's database if it has one."""

import asyncio
import logging
from collections.abc import Callable, Sequence
from typing import Any

import grpc
import grpc.aio
from grpc_health.v1 import health
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse

from fedab_common.errors import FedabError
from fedab_common.wire.status import Code
from fedab_server.serving import metrics
from fedab_server.serving.handlers import Reply
from fedab_server.serving.logs import log, log_bug
from fedab_server.serving.services import Services
from fedab_server.serving.stalls import Context, Inbox, WaitingRoom

PROBE_SECONDS = 0.5
MAX_WATCHERS = 1_000


class Health:
    def __init__(self, names: Sequence[str], inbox: Inbox) -> None:
        self.serving = False
        self._stopping = False
        self._names, self._inbox = ("", *names), inbox
        self._servicer = health.aio.HealthServicer()
        crowded = Reply(Code.RESOURCE_EXHAUSTED, "Too many clients watch this server's health.")
        self._watchers = WaitingRoom(MAX_WATCHERS, crowded)

    def service(self) -> Services:
        codecs = HealthCheckRequest.FromString, HealthCheckResponse.SerializeToString
        methods = {
            "Check": grpc.stream_unary_rpc_method_handler(self._check, *codecs),
            "Watch": grpc.stream_stream_rpc_method_handler(self._watch, *codecs),
        }
        return {health.SERVICE_NAME: methods}

    async def set(self, healthy: bool) -> None:
        self.serving = healthy and not self._stopping
        state = HealthCheckResponse.SERVING if healthy else HealthCheckResponse.NOT_SERVING
        for name in self._names:
            await self._servicer.set(name, state)

    async def stop(self) -> None:
        self.serving, self._stopping = False, True
        await self._servicer.enter_graceful_shutdown()

    async def watch_store(self, probe: Callable[[], None]) -> None:
        """Sets the health by `probe`, which raises if the store is down, until it is cancelled."""
        healthy = True
        while True:
            metrics.STORE_UP.set(healthy)
            await asyncio.sleep(PROBE_SECONDS)
            was_healthy, healthy = healthy, False
            try:
                await asyncio.to_thread(probe)
                healthy = True
            except FedabError as error:
                if was_healthy:
                    log("store unavailable", logging.ERROR, cause=str(error))
            except Exception as error:
                if was_healthy:
                    log_bug("store unavailable", error)
            if healthy and not was_healthy:
                log("store available")
            if healthy != was_healthy:
                await self.set(healthy)

    async def _request(self, context: Context, method: str) -> Any:
        if (request := await self._inbox.read(context, method)) is grpc.aio.EOF:
            await context.abort(Code.CANCELLED, "The call had no message.")
        return request

    async def _check(self, _: object, context: Context) -> Any:
        return await self._servicer.Check(await self._request(context, "Check"), context)

    async def _watch(self, _: object, context: Context) -> None:
        request = await self._request(context, "Watch")
        self._watchers.enter(context, "Watch")
        try:
            await self._servicer.Watch(request, context)
        finally:
            self._watchers.leave(context)
