"""The estimator as a gRPC service. It keeps nothing between calls."""

import asyncio
from contextlib import AbstractAsyncContextManager

from fedab_common.wire import rpcs
from fedab_common.wire.v1 import estimator_pb2, result_pb2
from fedab_server.estimator.messages import respond
from fedab_server.serving.access import Secret
from fedab_server.serving.handlers import Routes
from fedab_server.serving.listener import Listener, Serving, serve

MAX_REQUEST_BYTES = 64 << 20  # a request holds the sums of every wave


def serve_estimator(listener: Listener, token: str | None) -> AbstractAsyncContextManager[Serving]:
    secret = Secret("estimator token", token)
    listener.check([secret])

    async def answer(request: estimator_pb2.EstimateRequest, token: str) -> result_pb2.Result:
        secret.require(token)
        return await asyncio.to_thread(respond, request)

    routes = Routes()
    routes.add(rpcs.ESTIMATE, answer)
    return serve(listener, routes, max_request_bytes=MAX_REQUEST_BYTES)
