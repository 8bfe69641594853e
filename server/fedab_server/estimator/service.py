"""The estimator as a gRPC service. It keeps nothing between calls."""

import asyncio
from contextlib import AbstractAsyncContextManager

from google.protobuf import json_format

from fedab_common.spec import Spec
from fedab_common.wire import convert, rpcs
from fedab_common.wire.v1 import estimator_pb2, result_pb2
from fedab_server.estimator.estimate import estimate
from fedab_server.serving.access import Secret
from fedab_server.serving.handlers import Routes
from fedab_server.serving.listener import Listener, Serving, serve


def _estimate(request: estimator_pb2.EstimateRequest) -> result_pb2.Result:
    spec = Spec.parse(request.spec)
    result = estimate(
        spec,
        convert.plan_from_wire(request.plan),
        [convert.totals_from_wire(arm) for arm in request.totals],
        spec.analysis.changed(**convert.to_dict(request.analysis)),
    )
    return json_format.ParseDict(result.model_dump(mode="json"), result_pb2.Result())


def serve_estimator(listener: Listener, token: str | None) -> AbstractAsyncContextManager[Serving]:
    secret = Secret("estimator token", token)
    listener.check([secret])

    async def answer(request: estimator_pb2.EstimateRequest, token: str) -> result_pb2.Result:
        secret.require(token)
        return await asyncio.to_thread(_estimate, request)

    routes = Routes()
    routes.add(rpcs.ESTIMATE, answer)
    return serve(listener, routes)
