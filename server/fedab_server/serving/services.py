"""A daemon's routes as gRPC services, with reflection."""

from collections import defaultdict
from collections.abc import AsyncIterator, Sequence
from typing import Any
from urllib.parse import unquote

import grpc
import grpc.aio
from grpc_reflection.v1alpha import reflection, reflection_pb2

from fedab_common.wire.rpcs import Rpc
from fedab_common.wire.status import FROM_SERVICE, Code
from fedab_server.serving.handlers import Reply, Routes, count_failure
from fedab_server.serving.sources import Proxies
from fedab_server.serving.stalls import Context, Inbox

Services = dict[str, dict[str, Any]]  # gRPC's handlers, by service and method


def of_routes(routes: Routes, inbox: Inbox) -> Services:
    services: Services = defaultdict(dict)
    for rpc in routes.handlers:
        services[rpc.service][rpc.method] = _method(rpc, routes, inbox)
    return services


def _method(rpc: Rpc[Any, Any], routes: Routes, inbox: Inbox) -> Any:
    async def serve(_: object, context: Context) -> bytes:
        if (raw := await inbox.read(context, rpc.method)) is grpc.aio.EOF:
            reply = count_failure(rpc.method, Reply(Code.CANCELLED, "The call had no message."))
        else:
            source = _source(context, routes.sources.proxies) if routes.sources.on else ""
            reply = await routes.call(rpc, raw, _authorization(context), source)
        if reply.code is not Code.OK:
            context.set_code(reply.code)
            context.set_details(reply.details)
            # Clients repeat a call that the transport turned away for lack of room.
            if reply.code is not Code.RESOURCE_EXHAUSTED:
                context.set_trailing_metadata(FROM_SERVICE)
        return reply.response

    return grpc.stream_unary_rpc_method_handler(serve)


def _authorization(context: Context) -> str:
    for key, value in context.invocation_metadata() or ():
        if key == "authorization":
            return str(value)
    return ""


def _source(context: Context, proxies: Proxies) -> str:
    peer = unquote(context.peer()).partition(":")[2]  # ipv4:HOST:PORT, or ipv6:%5BHOST%5D:PORT
    metadata = context.invocation_metadata() or ()
    return proxies.source(peer, (str(value) for key, value in metadata if key == "x-forwarded-for"))


def reflecting(names: Sequence[str], inbox: Inbox) -> Services:
    method = "ServerReflectionInfo"
    servicer = reflection.aio.ReflectionServicer([*names, reflection.SERVICE_NAME])

    async def questions(context: Context) -> AsyncIterator[Any]:
        while (question := await inbox.read(context, method)) is not grpc.aio.EOF:
            yield question

    async def serve(_: object, context: Context) -> None:
        async for answer in servicer.ServerReflectionInfo(questions(context), context):
            await context.write(answer)

    handler = grpc.stream_stream_rpc_method_handler(
        serve,
        reflection_pb2.ServerReflectionRequest.FromString,
        reflection_pb2.ServerReflectionResponse.SerializeToString,
    )
    return {reflection.SERVICE_NAME: {method: handler}}
