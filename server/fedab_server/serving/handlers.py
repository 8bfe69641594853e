"""What every call goes through, whatever carried it: admit, decode, answer, count."""

import asyncio
import time
from collections import Counter
from collections.abc import Awaitable, Callable
from contextvars import ContextVar
from typing import Any, Generic, NamedTuple

import grpc
from google.protobuf.message import DecodeError

from fedab_common.errors import FedabError, InvalidInput
from fedab_common.wire import status
from fedab_common.wire.rpcs import Request, Response, Rpc
from fedab_server.serving import metrics
from fedab_server.serving.logs import log_bug
from fedab_server.serving.sources import SourceLimit

CALLS_IN_FLIGHT = 50_000  # for each service, so that devices cannot crowd out an analyst
_DETAILS_BYTES = 2000  # escaped, this still fits gRPC's limit on metadata
# The calls inside a batch inherit it, and so count against the batch's source.
_source: ContextVar[str] = ContextVar("source", default="")


class Reply(NamedTuple):
    code: grpc.StatusCode
    details: str = ""
    response: bytes = b""


Handler = Callable[[bytes, str], Awaitable[Reply]]
Decode = Callable[[Rpc[Request, Any], bytes], Request]


def from_proto(rpc: Rpc[Request, Any], raw: bytes) -> Request:
    try:
        return rpc.request.FromString(raw)
    except DecodeError:
        raise InvalidInput(f"The message is not a valid {rpc.request.__name__}.") from None


class Routes:
    def __init__(self, sources: SourceLimit | None = None) -> None:
        self.sources = sources or SourceLimit()
        self.handlers: dict[Rpc[Any, Any], _Route[Any, Any]] = {}
        self._in_flight: Counter[str] = Counter()
        metrics.IN_FLIGHT.set_function(self._in_flight.total)

    def add(
        self, rpc: Rpc[Request, Response], answer: Callable[[Request, str], Awaitable[Response]]
    ) -> Handler:
        """Serves an RPC. `answer` takes the request and the bearer token, which may be empty."""
        self.handlers[rpc] = _Route(rpc, answer, self.sources)
        return self.handlers[rpc].handle

    async def call(
        self,
        rpc: Rpc[Request, Any],
        raw: bytes,
        authorization: str,
        source: str,
        decode: Decode[Request] = from_proto,
    ) -> Reply:
        """Answers a call from the network. It holds one of its service's slots meanwhile."""
        if self._in_flight[rpc.service] >= CALLS_IN_FLIGHT:
            details = f"The server is at its limit of {CALLS_IN_FLIGHT:,} calls in flight."
            return count_failure(rpc.method, Reply(status.Code.RESOURCE_EXHAUSTED, details))
        token = authorization[7:] if authorization[:7].lower() == "bearer " else ""
        _source.set(source)
        self._in_flight[rpc.service] += 1
        try:
            return await self.handlers[rpc].handle(raw, token, decode)
        finally:
            self._in_flight[rpc.service] -= 1


def count_failure(method: str, failure: Reply) -> Reply:
    metrics.REQUESTS.labels(method, failure.code.name).inc()
    return failure


class _Route(Generic[Request, Response]):
    def __init__(
        self,
        rpc: Rpc[Request, Response],
        answer: Callable[[Request, str], Awaitable[Response]],
        sources: SourceLimit,
    ) -> None:
        self._rpc, self._answer, self._sources = rpc, answer, sources
        self._succeeded = metrics.REQUESTS.labels(rpc.method, "OK")
        self._latency = metrics.LATENCY.labels(rpc.method)

    async def handle(self, raw: bytes, token: str, decode: Decode[Request] = from_proto) -> Reply:
        rpc, source, started = self._rpc, _source.get(), time.perf_counter()
        try:
            self._sources.admit(rpc, source)
            try:
                response = await self._answer(decode(rpc, raw), token)
            except FedabError:
                self._sources.failed(rpc, source)
                raise
        except FedabError as error:
            details = str(error).encode()[:_DETAILS_BYTES].decode(errors="ignore")
            reply = Reply(status.code_for(error), details)
        except asyncio.CancelledError:
            count_failure(rpc.method, Reply(status.Code.CANCELLED))
            raise
        except Exception as error:
            log_bug("call failed", error, method=rpc.method)
            reply = Reply(status.Code.INTERNAL, "The server failed. Its log has the place.")
        else:
            self._succeeded.inc()
            return Reply(status.Code.OK, "", response.SerializeToString())
        finally:
            self._latency.observe(time.perf_counter() - started)
        return count_failure(rpc.method, reply)
