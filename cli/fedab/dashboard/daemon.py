"""The dashboard as a daemon."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass

from fedab.analyst import Analyst
from fedab.dashboard.app import Dashboard
from fedab.dashboard.gate import Gate
from fedab_common.errors import InvalidInput, Unavailable
from fedab_server.serving.listener import Listener
from fedab_server.serving.web import serve_web


@dataclass(frozen=True)
class Site:
    address: str  # as a browser takes it
    reload: Callable[[], None]


@asynccontextmanager
async def serve_dashboard(
    analyst: Analyst, listener: Listener, gate: Gate, reload: Callable[[], None] = lambda: None
) -> AsyncIterator[Site]:
    """Closes the analyst at the end, which frees any thread that still waits for the server."""
    with analyst:
        if not (listener.address.loopback or (listener.tls_cert and gate.password().digests)):
            raise InvalidInput(
                f"Refusing to show results on {listener.address}, which is not loopback, without "
                "both TLS (--tls-cert and --tls-key) and a login (--dashboard-password)."
            )
        listener.check([gate.password()])
        # A wrong token is the operator's to mend, and is said at once. A server may come up later.
        with suppress(Unavailable):
            await asyncio.to_thread(analyst.experiments)
        async with serve_web(Dashboard(analyst, gate), listener) as address:
            yield Site(f"{'https' if listener.tls_cert else 'http'}://{address}", reload)
