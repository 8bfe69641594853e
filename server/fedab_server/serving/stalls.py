"""Bounds on gRPC calls that wait for their client, and so have shown no credential yet."""

import asyncio
import time
from collections import OrderedDict
from contextlib import suppress
from typing import Any

import grpc.aio

from fedab_common.wire.status import Code
from fedab_server.serving.handlers import Reply, count_failure

STALL_SECONDS = 20.0  # for a client to send its request, in gRPC and in HTTP
MAX_WAITING = 10_000

Context = grpc.aio.ServicerContext[Any, Any]


class WaitingRoom:
    """A bounded set of waiting calls. When it is full, a newcomer ends the oldest."""

    def __init__(self, size: int, reply: Reply) -> None:
        self._size, self._reply = size, reply
        self._calls: OrderedDict[Context, tuple[float, str]] = OrderedDict()
        self._endings: set[asyncio.Task[None]] = set()

    def enter(self, context: Context, method: str) -> None:
        if len(self._calls) >= self._size:
            self._end_oldest()
        self._calls[context] = (time.monotonic(), method)

    def leave(self, context: Context) -> None:
        self._calls.pop(context, None)

    def end_older_than(self, seconds: float) -> None:
        while self._calls and next(iter(self._calls.values()))[0] < time.monotonic() - seconds:
            self._end_oldest()

    def _end_oldest(self) -> None:
        context, (_, method) = self._calls.popitem(last=False)
        ending = asyncio.create_task(_abort(context, count_failure(method, self._reply)))
        self._endings.add(ending)
        ending.add_done_callback(self._endings.discard)


async def _abort(context: Context, reply: Reply) -> None:
    with suppress(grpc.aio.BaseError):  # it raises when it succeeds, and if the client has left
        await context.abort(reply.code, reply.details)


class Inbox:
    """Reads calls' messages, and ends the calls whose message is late.

    gRPC itself waits for a unary call's message for ever. So every method is served as a stream,
    which is the same on the wire, and reads its message here.
    """

    def __init__(self) -> None:
        late = Reply(Code.DEADLINE_EXCEEDED, "The request's message did not arrive in time.")
        self._room = WaitingRoom(MAX_WAITING, late)

    async def read(self, context: Context, method: str) -> Any:
        """The next message, or `grpc.aio.EOF` if the client has no more."""
        self._room.enter(context, method)
        try:
            return await context.read()
        finally:
            self._room.leave(context)

    async def expire(self) -> None:
        """Ends stalled calls until it is cancelled. One sweep costs less than a timer for each."""
        while True:
            await asyncio.sleep(STALL_SECONDS / 20)
            self._room.end_older_than(STALL_SECONDS)
