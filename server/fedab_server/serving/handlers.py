"""What every call goes through, whatever carried it: decode, answer or name the error, count."""

import asyncio
import time
from collections import Counter
from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple

import grpc
from google.protobuf.message import DecodeError

from fedab_common.errors import FedabError, InvalidInput
from fedab_common.wire import status
from fedab_common.wire.rpcs import Request, Response, Rpc
from fedab_server.serving import metrics
from fedab_server.serving.logs import log_bug

CALLS_IN_FLIGHT = 50_000  # for each service, so that devices cannot crowd out an analyst
_DETAILS_BYTES = 2000  # escaped, this still fits gRPC's limit on metadata


class Reply(NamedTuple):
    code: grpc.StatusCode
    details: str = ""
    response: bytes = b""


Handler = Callable[[bytes, str], Awaitable[Reply]]


class Routes:
    def __init__(self) -> None:
        self.handlers: dict[Rpc[Any, Any], Handler] = {}
        self._in_flight: Counter[str] = Counter()

    def add(
        self, rpc: Rpc[Request, Response], answer: Callable[[Request, str], Awaitable[Response]]
    ) -> Handler:
        """`answer` takes the request and the bearer token, which is empty if there is none."""
        self.handlers[rpc] = _handler(rpc, answer)
        return self.handlers[rpc]

    async def call(self, rpc: Rpc[Any, Any], raw: bytes, authorization: str) -> Reply:
        """Answers a call from the network. It holds one of its service's slots meanwhile."""
        if self._in_flight[rpc.service] >= CALLS_IN_FLIGHT:
            details = f"The server is at its limit of {CALLS_IN_FLIGHT:,} calls in flight."
            return counted(rpc.method, Reply(status.Code.RESOURCE_EXHAUSTED, details))
        token = authorization[7:] if authorization[:7].lower() == "bearer " else ""
        self._in_flight[rpc.service] += 1
        metrics.IN_FLIGHT.inc()
        try:
            return await self.handlers[rpc](raw, token)
        finally:
            self._in_flight[rpc.service] -= 1
            metrics.IN_FLIGHT.dec()


def counted(method: str, failure: Reply) -> Reply:
    metrics.REQUESTS.labels(method, failure.code.name).inc()
    return failure


def _handler(
    rpc: Rpc[Request, Response], answer: Callable[[Request, str], Awaitable[Response]]
) -> Handler:
    succeeded = metrics.REQUESTS.labels(rpc.method, "OK")
    latency = metrics.LATENCY.labels(rpc.method)

    async def handle(raw: bytes, token: str) -> Reply:
        started = time.perf_counter()
        try:
            response = await answer(_decode(rpc, raw), token)
        except FedabError as error:
            details = str(error).encode()[:_DETAILS_BYTES].decode(errors="ignore")
            reply = Reply(status.code_for(error), details)
        except asyncio.CancelledError:
            counted(rpc.method, Reply(status.Code.CANCELLED))
            raise
        except Exception as error:
            log_bug("call failed", error, method=rpc.method)
            reply = Reply(status.Code.INTERNAL, "The server failed. Its log has the place.")
        else:
            succeeded.inc()
            return Reply(status.Code.OK, "", response.SerializeToString())
        finally:
            latency.observe(time.perf_counter() - started)
        return counted(rpc.method, reply)

    return handle


def _decode(rpc: Rpc[Request, Any], raw: bytes) -> Request:
    try:
        return rpc.request.FromString(raw)
    except DecodeError:
        raise InvalidInput(f"The message is not a valid {rpc.request.__name__}.") from None
