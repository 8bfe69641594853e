"""A gRPC server as both daemons run it: TLS, limits, health, reflection and metrics."""

import asyncio
import ssl
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import grpc
import grpc.aio
import prometheus_client
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from fedab_common import limits
from fedab_common.errors import FedabError, InvalidInput
from fedab_common.wire.address import Address
from fedab_server.serving.access import Secret
from fedab_server.serving.handlers import Routes
from fedab_server.serving.health import follow
from fedab_server.serving.logs import log

CALLS_IN_FLIGHT = 50_000
GRACE_SECONDS = 10.0

_OPTIONS = [
    # By default gRPC cancels calls at random once 1,000 are waiting to be picked up.
    ("grpc.server.max_pending_requests", CALLS_IN_FLIGHT),
    ("grpc.server.max_pending_requests_hard_limit", CALLS_IN_FLIGHT),
    # A device whose platform sends keepalive pings through a long wait must not be dropped.
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.max_ping_strikes", 0),
    # Otherwise a second daemon on the same port starts without complaint, and takes half the calls.
    ("grpc.so_reuseport", 0),
]


@dataclass(frozen=True)
class Listener:
    address: Address
    tls_cert: Path | None = None
    tls_key: Path | None = None
    metrics: Address | None = None
    insecure: bool = False

    def check(self, required: Sequence[Secret]) -> None:
        """Refuses to face a network without TLS and credentials."""
        if (self.tls_cert is None) != (self.tls_key is None):
            raise InvalidInput("TLS needs both --tls-cert and --tls-key.")
        if self.tls_cert:
            try:
                ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(
                    self.tls_cert, self.tls_key, ""
                )
            except OSError as error:
                raise InvalidInput(
                    f"Cannot use {self.tls_cert} and {self.tls_key} for TLS ({error.strerror}). "
                    "They must be a PEM certificate and its unencrypted key."
                ) from None
        missing = [] if self.tls_cert else ["TLS (--tls-cert and --tls-key)"]
        missing += [f"--{s.name.replace(' ', '-')}" for s in required if s.digest is None]
        for address in filter(None, (self.address, self.metrics)):
            if missing and not (address.loopback or self.insecure):
                raise InvalidInput(
                    f"Refusing to listen on {address}, which is not loopback, without "
                    f"{' and '.join(missing)}. Set them up with `fedab certs`, or pass --insecure."
                )


class Serving:
    def __init__(
        self, address: Address, checks: health.aio.HealthServicer, names: list[str]
    ) -> None:
        self.address = address
        self._checks = checks
        self._names = names

    async def set_healthy(self, healthy: bool) -> None:
        response = health_pb2.HealthCheckResponse
        for name in ("", *self._names):
            await self._checks.set(name, response.SERVING if healthy else response.NOT_SERVING)


@asynccontextmanager
async def serve(
    listener: Listener,
    routes: Routes,
    *,
    probe: Callable[[], None] | None = None,
    max_request_bytes: int = limits.MAX_MESSAGE_BYTES,
) -> AsyncIterator[Serving]:
    """Serves while the block runs; then lets the calls in flight finish.

    A daemon with a database gives `Database.check` as its `probe`, and its health follows that.
    """
    options = [*_OPTIONS, ("grpc.max_receive_message_length", max_request_bytes)]
    server = grpc.aio.server(options=options, maximum_concurrent_rpcs=CALLS_IN_FLIGHT)
    server.add_generic_rpc_handlers(
        [grpc.method_handlers_generic_handler(*service) for service in routes.services.items()]
    )
    checks = health.aio.HealthServicer()
    health_pb2_grpc.add_HealthServicer_to_server(checks, server)
    names = list(routes.services)
    reflection.enable_server_reflection(
        [*names, health.SERVICE_NAME, reflection.SERVICE_NAME], server
    )

    async with AsyncExitStack() as stack:
        serving = Serving(replace(listener.address, port=_bind(server, listener)), checks, names)
        metrics = listener.metrics and _serve_metrics(listener, listener.metrics, stack)
        await server.start()
        stack.push_async_callback(server.stop, GRACE_SECONDS)
        stack.push_async_callback(checks.enter_graceful_shutdown)
        await serving.set_healthy(True)
        if probe:
            stack.callback(asyncio.create_task(follow(probe, serving.set_healthy)).cancel)
        log("listening", address=str(serving.address), tls=bool(listener.tls_cert), metrics=metrics)
        yield serving
        log("stopping")


def _bind(server: grpc.aio.Server, listener: Listener) -> int:
    try:
        if listener.tls_cert and listener.tls_key:
            pair = (listener.tls_key.read_bytes(), listener.tls_cert.read_bytes())
            return server.add_secure_port(
                str(listener.address), grpc.ssl_server_credentials([pair])
            )
        return server.add_insecure_port(str(listener.address))
    except RuntimeError:
        raise FedabError(
            f"Cannot listen on {listener.address}: the port is in use, or the host is not this "
            "machine. Choose another with --listen."
        ) from None


def _serve_metrics(listener: Listener, address: Address, stack: AsyncExitStack) -> str:
    cert, key = (str(path) if path else None for path in (listener.tls_cert, listener.tls_key))
    try:
        server, _ = prometheus_client.start_http_server(
            address.port, address.host, certfile=cert, keyfile=key
        )
    except OSError as error:
        raise FedabError(f"Cannot serve metrics on {address}: {error.strerror}.") from None
    stack.callback(server.server_close)
    stack.callback(server.shutdown)
    return str(replace(address, port=server.server_port))
