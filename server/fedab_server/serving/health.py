"""Standard gRPC health checks, which follow the daemon's database if it has one."""

import asyncio
import logging
from collections.abc import Awaitable, Callable

from fedab_common.errors import FedabError
from fedab_server.serving import metrics
from fedab_server.serving.logs import log, log_bug

PROBE_SECONDS = 0.5


async def follow(probe: Callable[[], None], set_healthy: Callable[[bool], Awaitable[None]]) -> None:
    """Runs until it is cancelled. `probe` runs in a thread, and raises while the store is down."""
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
            await set_healthy(healthy)
