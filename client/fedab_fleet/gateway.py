"""Carries many devices' calls in one RPC, as a gateway in front of the aggregator would.

In Python, an RPC costs more than the aggregator's whole work on the call that it carries. Each
call keeps its own credential, message and answer.
"""

import asyncio
from dataclasses import dataclass, field
from typing import Any

from fedab_common import limits
from fedab_common.errors import Unavailable
from fedab_common.wire import rpcs, status
from fedab_common.wire.connection import AsyncConnection
from fedab_common.wire.rpcs import Request, Response, Rpc
from fedab_common.wire.v1.device_pb2 import BatchRequest, BatchResponse

_CALLS = 128


@dataclass
class _Batch:
    request: BatchRequest = field(default_factory=BatchRequest)
    size: int = 0
    sent: "asyncio.Task[BatchResponse]" = field(init=False)


class Gateway(AsyncConnection):
    def __init__(self, server: str, **options: Any) -> None:
        super().__init__(server, **options)
        self._filling: _Batch | None = None

    async def call(
        self,
        rpc: Rpc[Request, Response],
        request: Request,
        token: str | None,
        try_seconds: float = 0.0,
    ) -> Response:
        serialised, pauses = request.SerializeToString(), self._pauses(try_seconds)
        while True:
            batch, index = self._pack(rpc.method, serialised, token)
            reply = (await batch.sent).replies[index]
            if not reply.code:
                return rpc.response.FromString(reply.response)
            error = status.error_named(reply.code, reply.details)
            if not isinstance(error, Unavailable) or (pause := next(pauses, None)) is None:
                raise error
            await asyncio.sleep(pause)

    def _pack(self, method: str, request: bytes, token: str | None) -> tuple[_Batch, int]:
        batch = self._filling
        if batch is None:
            batch = self._filling = _Batch()
            # The task starts after every device that is ready to run has added its call.
            batch.sent = asyncio.create_task(self._send(batch))
        batch.request.calls.add(method=method, token=token, request=request)
        batch.size += len(request)
        if len(batch.request.calls) == _CALLS or batch.size > 0.75 * limits.MAX_MESSAGE_BYTES:
            self._filling = None
        return batch, len(batch.request.calls) - 1

    async def _send(self, batch: _Batch) -> BatchResponse:
        if self._filling is batch:
            self._filling = None
        return await super().call(rpcs.BATCH, batch.request, None)
