"""An ASGI application on uvicorn's HTTP/1.1, in the daemon's own event loop."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from typing import Any

from uvicorn import Config
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol
from uvicorn.server import ServerState

from fedab_common.errors import FedabError
from fedab_common.wire.address import Address
from fedab_server.serving import stalls
from fedab_server.serving.listener import Listener

Event = dict[str, Any]
Receive = Callable[[], Awaitable[Event]]
Send = Callable[[Event], Awaitable[None]]
App = Callable[[Event, Receive, Send], Awaitable[None]]

MAX_HEAD_BYTES = 64 << 10


class _Connection(HttpToolsProtocol):
    """uvicorn sets no limit on how long a request takes to arrive, or on its headers' size.

    Here the clock runs whenever it is the client's turn, to send or to read.
    """

    _clock: asyncio.TimerHandle | None = None
    _head_bytes: int | None = 0  # None while the body arrives

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._time_client()

    def data_received(self, data: bytes) -> None:
        before = self._head_bytes
        if before is not None:
            self._head_bytes = before + len(data)
        super().data_received(data)
        if (self._head_bytes or 0) > MAX_HEAD_BYTES:
            self.transport.abort()

    def on_headers_complete(self) -> None:
        self._head_bytes = None
        super().on_headers_complete()

    def on_message_complete(self) -> None:
        self._head_bytes = 0
        super().on_message_complete()
        self._time_client()

    def on_response_complete(self) -> None:
        super().on_response_complete()
        self._time_client()

    def pause_writing(self) -> None:
        super().pause_writing()
        self._time_client()

    def resume_writing(self) -> None:
        super().resume_writing()
        self._time_client()

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        if self._clock:
            self._clock.cancel()

    def _time_client(self) -> None:
        if self._clock:
            self._clock.cancel()
        cycle = self.cycle
        if not cycle or cycle.more_body or cycle.response_complete or self.flow.write_paused:
            self._clock = self.loop.call_later(stalls.STALL_SECONDS, self.transport.abort)


@asynccontextmanager
async def serve_web(app: App, listener: Listener, grace: float = 1.0) -> AsyncIterator[Address]:
    """Serves on `listener.address`, with its TLS, and gives the address with the bound port.

    After the block, requests in flight get `grace` seconds. There are no lifespan events.
    """

    async def quietly(scope: Event, receive: Receive, send: Send) -> None:
        with suppress(asyncio.CancelledError):  # when the grace is over, which is no error
            await app(scope, receive, send)

    config = Config(
        quietly,
        interface="asgi3",
        http=_Connection,
        ws="none",
        lifespan="off",
        log_config=None,
        log_level="error",  # a stranger's malformed request is not worth a line
        access_log=False,
        proxy_headers=False,
        timeout_keep_alive=int(stalls.STALL_SECONDS / 2) + 1,
    )
    state, certificate, address = ServerState(), listener.certificate, listener.address
    try:
        server = await asyncio.get_running_loop().create_server(
            lambda: _Connection(config, state, {}),
            # As a name, it is two addresses, and port 0 would give each another port.
            "127.0.0.1" if address.host == "localhost" else address.host,
            address.port,
            backlog=4096,
            ssl=certificate.for_http() if certificate else None,
            ssl_handshake_timeout=stalls.STALL_SECONDS if certificate else None,
        )
    except OSError:
        raise FedabError(
            f"Cannot listen on {address}: the port is in use, or the host is not this machine."
        ) from None
    try:
        yield replace(address, port=server.sockets[0].getsockname()[1])
    finally:
        server.close()
        for connection in list(state.connections):
            connection.shutdown()
        if state.tasks:
            await asyncio.wait(state.tasks, timeout=grace)
        for connection in list(state.connections):
            connection.transport.abort()
        for task in state.tasks:
            task.cancel()


async def respond(
    send: Send, status: int, headers: list[tuple[bytes, bytes]], body: bytes = b""
) -> None:
    if status not in (204, 304):
        headers = [*headers, (b"content-length", b"%d" % len(body))]
    await send({"type": "http.response.start", "status": status, "headers": headers})
    await send({"type": "http.response.body", "body": body})
