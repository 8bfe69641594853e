"""An ASGI application on uvicorn's HTTP/1.1, in the daemon's own event loop."""

import asyncio
from collections import OrderedDict
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from dataclasses import replace
from itertools import chain
from typing import Any

from uvicorn import Config
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol
from uvicorn.server import ServerState

from fedab_common.errors import FedabError
from fedab_common.wire.address import Address
from fedab_server.serving import stalls
from fedab_server.serving.listener import Listener
from fedab_server.serving.sources import Proxies

Event = dict[str, Any]
Receive = Callable[[], Awaitable[Event]]
Send = Callable[[Event], Awaitable[None]]
App = Callable[[Event, Receive, Send], Awaitable[None]]

MAX_HEAD_BYTES = 64 << 10
MAX_HEADERS = 200
MAX_PIPELINED = 8  # requests that wait behind another on their connection
MAX_UNFINISHED_BYTES = 32 << 20  # of all requests that a port has begun to receive
_PIECE_BYTES = 16 << 10


class _Unfinished:
    """Bounds the bytes of requests still arriving. Beyond that, the oldest is dropped."""

    def __init__(self) -> None:
        self._sizes: OrderedDict[asyncio.Transport, int] = OrderedDict()
        self._total = 0

    def hold(self, transport: asyncio.Transport, size: int) -> None:
        self._total += size - self._sizes.get(transport, 0)
        self._sizes[transport] = size
        while self._total > MAX_UNFINISHED_BYTES:
            oldest = next(iter(self._sizes))
            self.release(oldest)
            oldest.abort()

    def release(self, transport: asyncio.Transport) -> None:
        self._total -= self._sizes.pop(transport, 0)


class _Connection(HttpToolsProtocol):
    """An HTTP connection with the limits on a request's time and memory that uvicorn lacks.

    The clock runs whenever it is the client's turn, to send or to read. An error in one of the
    parser's callbacks answers 400, and closes the connection.
    """

    _clock: asyncio.TimerHandle | None = None
    _deadline: float | None = None
    # Of the request that is arriving, in bytes.
    _body = 0
    _unparsed = 0  # all since the last of a body: the parser keeps a header until it is whole
    _arriving = False

    def __init__(self, config: Config, state: ServerState, unfinished: _Unfinished) -> None:
        super().__init__(config, state, {})
        self._unfinished = unfinished

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._time_client()

    def data_received(self, data: bytes) -> None:
        # In pieces, as the parser does not say where in one a head begins.
        for start in range(0, len(data), _PIECE_BYTES):
            piece = data[start : start + _PIECE_BYTES]
            self._unparsed += len(piece)
            super().data_received(piece)
            if self._unparsed > MAX_HEAD_BYTES + _PIECE_BYTES:
                self.transport.abort()
            elif self._arriving and len(self.headers) > MAX_HEADERS:
                self.transport.close()
            if self.transport.is_closing():
                return
        if self._arriving:
            self._unfinished.hold(self.transport, self._head_bytes() + self._unparsed + self._body)

    def on_message_begin(self) -> None:
        if len(self.pipeline) >= MAX_PIPELINED:
            raise ValueError("too many pipelined requests")
        self._arriving, self._body = True, 0
        super().on_message_begin()

    def on_headers_complete(self) -> None:
        if self._head_bytes() > MAX_HEAD_BYTES or len(self.headers) > MAX_HEADERS:
            raise ValueError("the head is too large")
        super().on_headers_complete()

    def _head_bytes(self) -> int:
        """The size of the head so far. A callback for each header would cost several times more."""
        fields = sum(map(len, chain.from_iterable(self.headers)))
        return len(self.url) + fields + len(b": \r\n") * len(self.headers)

    def on_body(self, body: bytes) -> None:
        self._body += len(body)
        self._unparsed = 0
        super().on_body(body)

    def on_message_complete(self) -> None:
        self._arriving, self._unparsed = False, 0
        self._unfinished.release(self.transport)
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
        self._unfinished.release(self.transport)
        if self._clock:
            self._clock.cancel()

    def _time_client(self) -> None:
        """Restarts the client's deadline if it is its turn.

        Moving the timer would cost far more.
        """
        cycle, self._deadline = self.cycle, None
        if not cycle or cycle.more_body or cycle.response_complete or self.flow.write_paused:
            self._deadline = self.loop.time() + stalls.STALL_SECONDS
            self._clock = self._clock or self.loop.call_at(self._deadline, self._check_deadline)

    def _check_deadline(self) -> None:
        self._clock = None
        if self._deadline and self.loop.time() >= self._deadline:
            self.transport.abort()
        elif self._deadline:
            self._clock = self.loop.call_at(self._deadline, self._check_deadline)


@asynccontextmanager
async def serve_web(app: App, listener: Listener, grace: float = 1.0) -> AsyncIterator[Address]:
    """Serves on `listener.address`, with its TLS, and gives the address with the bound port.

    After the block, requests in flight get `grace` seconds. There are no lifespan events.
    """

    async def quietly(scope: Event, receive: Receive, send: Send) -> None:
        try:
            await app(scope, receive, send)
        except asyncio.CancelledError:  # when the grace is over, which is no error
            return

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
    unfinished = _Unfinished()
    try:
        server = await asyncio.get_running_loop().create_server(
            lambda: _Connection(config, state, unfinished),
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


def source_of(scope: Event, proxies: Proxies) -> str:
    forwarded = (text for name, text in scope["headers"] if name == b"x-forwarded-for")
    peer = scope["client"][0] if scope.get("client") else ""
    return proxies.source(peer, (text.decode("latin-1") for text in forwarded))


async def respond(
    send: Send, status: int, headers: list[tuple[bytes, bytes]], body: bytes = b""
) -> None:
    if status not in (204, 304):
        headers = [*headers, (b"content-length", b"%d" % len(body))]
    await send({"type": "http.response.start", "status": status, "headers": headers})
    await send({"type": "http.response.body", "body": body})
