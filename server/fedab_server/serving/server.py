"""A gRPC server as every daemon runs it: TLS, limits, health, reflection and metrics."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, replace

import grpc
import grpc.aio
import prometheus_client

from fedab_common import limits
from fedab_common.errors import FedabError
from fedab_common.wire import rpcs
from fedab_common.wire.address import Address
from fedab_server.serving import descriptors, handlers, services, stalls
from fedab_server.serving.connect import ConnectApp
from fedab_server.serving.handlers import Routes
from fedab_server.serving.health import Health
from fedab_server.serving.listener import Listener
from fedab_server.serving.logs import log
from fedab_server.serving.web import App, serve_web

GRACE_SECONDS = 10.0
IDLE_SECONDS = 120


@dataclass(frozen=True)
class Serving:
    """Where a daemon listens, with the ports that it was given."""

    address: Address
    metrics: Address | None
    http: str | None  # a URL
    reload: Callable[[], None]  # reads its credentials again
    drain: Callable[[float], Awaitable[None]]  # fails health, and serves on for so many seconds


@asynccontextmanager
async def serve(
    listener: Listener,
    routes: Routes,
    *,
    probe: Callable[[], None] | None = None,
    reload: Callable[[], None] = lambda: None,
    max_request_bytes: int = limits.MAX_MESSAGE_BYTES,
) -> AsyncIterator[Serving]:
    """Serves while the block runs; then lets the calls in flight finish.

    A daemon with a database gives `Database.check` as its `probe`, and its health follows that.
    """
    inbox = stalls.Inbox()
    offered = services.of_routes(routes, inbox)
    health = Health(list(offered), inbox)
    offered |= health.service()
    offered |= services.reflecting(list(offered), inbox)
    server = grpc.aio.server(
        handlers=[grpc.method_handlers_generic_handler(*service) for service in offered.items()],
        options=_options(max_request_bytes),
    )
    async with AsyncExitStack() as stack:

        async def on_web(app: App, address: Address) -> Address:
            web = serve_web(app, replace(listener, address=address), GRACE_SECONDS)
            return await stack.enter_async_context(web)

        async def drain(seconds: float) -> None:
            if seconds:
                log("draining", seconds=seconds)
                await health.stop()
                await asyncio.sleep(seconds)

        metrics = http = None
        if listener.metrics:
            metrics = await on_web(prometheus_client.make_asgi_app(), listener.metrics)
        if listener.http:
            devices = ConnectApp(routes, rpcs.ENROL.service, listener.origins, health)
            scheme = "https" if listener.certificate else "http"
            http = f"{scheme}://{await on_web(devices, listener.http)}"
        address = replace(listener.address, port=_bind(server, listener))
        await health.set(True)
        await server.start()
        stack.push_async_callback(server.stop, GRACE_SECONDS)
        stack.push_async_callback(health.stop)
        for chore in (inbox.expire(), descriptors.watch(), probe and health.watch_store(probe)):
            if chore:
                stack.callback(asyncio.create_task(chore).cancel)
        tls = bool(listener.certificate)
        log("listening", address=str(address), tls=tls, metrics=metrics and str(metrics), http=http)
        yield Serving(address, metrics, http, reload, drain)
        log("stopping")


def _options(max_request_bytes: int) -> list[tuple[str, int]]:
    return [
        ("grpc.max_receive_message_length", max_request_bytes),
        # By default gRPC cancels calls at random once 1,000 are waiting to be picked up.
        ("grpc.server.max_pending_requests", handlers.CALLS_IN_FLIGHT),
        ("grpc.server.max_pending_requests_hard_limit", handlers.CALLS_IN_FLIGHT),
        # Clients ping through a held call, and some platforms through an idle connection.
        ("grpc.keepalive_permit_without_calls", 1),
        ("grpc.http2.max_ping_strikes", 0),
        # A connection gives its descriptor back if it never speaks, has no calls, or is dead.
        ("grpc.server_handshake_timeout_ms", int(stalls.STALL_SECONDS * 1000)),
        ("grpc.max_connection_idle_ms", IDLE_SECONDS * 1000),
        ("grpc.keepalive_time_ms", 2 * IDLE_SECONDS * 1000),
        # Otherwise a second daemon on the port starts without complaint, and takes half the calls.
        ("grpc.so_reuseport", 0),
        ("grpc.enable_channelz", 0),
    ]


def _bind(server: grpc.aio.Server, listener: Listener) -> int:
    try:
        if listener.certificate:
            return server.add_secure_port(str(listener.address), listener.certificate.for_grpc())
        return server.add_insecure_port(str(listener.address))
    except RuntimeError:
        raise FedabError(
            f"Cannot listen on {listener.address}: the port is in use, or the host is not this "
            "machine. Choose another with --listen."
        ) from None
