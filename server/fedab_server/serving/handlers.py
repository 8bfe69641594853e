"""What every call goes through: decode, find the token, answer or name the error, count."""

import time
from collections import defaultdict
from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple

import grpc
import grpc.aio
from google.protobuf.message import DecodeError

from fedab_common.errors import FedabError, InvalidInput
from fedab_common.wire import status
from fedab_common.wire.rpcs import Request, Response, Rpc
from fedab_server.serving import metrics
from fedab_server.serving.logs import log_bug

_DETAILS_BYTES = 2000  # escaped, this still fits gRPC's limit on metadata


class Reply(NamedTuple):
    code: grpc.StatusCode
    details: str = ""
    response: bytes = b""


Handler = Callable[[bytes, str], Awaitable[Reply]]


class Routes:
    def __init__(self) -> None:
        self.services: dict[str, dict[str, Any]] = defaultdict(dict)

    def add(
        self, rpc: Rpc[Request, Response], answer: Callable[[Request, str], Awaitable[Response]]
    ) -> Handler:
        """`answer` takes the request and the bearer token, which is empty if there is none."""
        handler = _handler(rpc, answer)

        async def serve(raw: bytes, context: grpc.aio.ServicerContext[bytes, bytes]) -> bytes:
            reply = await handler(raw, _bearer(context))
            if reply.code is not status.Code.OK:
                await context.abort(reply.code, reply.details, status.FROM_SERVICE)
            return reply.response

        self.services[rpc.service][rpc.method] = grpc.unary_unary_rpc_method_handler(serve)
        return handler


def _handler(
    rpc: Rpc[Request, Response], answer: Callable[[Request, str], Awaitable[Response]]
) -> Handler:
    succeeded = metrics.REQUESTS.labels(rpc.method, "OK")
    latency = metrics.LATENCY.labels(rpc.method)

    async def handle(raw: bytes, token: str) -> Reply:
        started = time.perf_counter()
        metrics.IN_FLIGHT.inc()
        try:
            response = await answer(_decode(rpc, raw), token)
        except FedabError as error:
            details = str(error).encode()[:_DETAILS_BYTES].decode(errors="ignore")
            reply = Reply(status.code_for(error), details)
        except Exception as error:
            log_bug("call failed", error, method=rpc.method)
            reply = Reply(status.Code.INTERNAL, "The server failed. Its log has the place.")
        else:
            succeeded.inc()
            return Reply(status.Code.OK, "", response.SerializeToString())
        finally:
            metrics.IN_FLIGHT.dec()
            latency.observe(time.perf_counter() - started)
        metrics.REQUESTS.labels(rpc.method, reply.code.name).inc()
        return reply

    return handle


def _decode(rpc: Rpc[Request, Any], raw: bytes) -> Request:
    try:
        return rpc.request.FromString(raw)
    except DecodeError:
        raise InvalidInput(f"The message is not a valid {rpc.request.__name__}.") from None


def _bearer(context: grpc.aio.ServicerContext[bytes, bytes]) -> str:
    for key, value in context.invocation_metadata() or ():
        if key == "authorization" and value[:7].lower() == "bearer ":
            return str(value[7:])
    return ""
