"""The estimator as a gRPC service. It keeps nothing between calls."""

import asyncio
from contextlib import AbstractAsyncContextManager

from google.protobuf import json_format

from fedab_common.release import Release, WaveRelease
from fedab_common.spec import Spec
from fedab_common.wire import convert, rpcs
from fedab_common.wire.v1 import estimator_pb2, result_pb2
from fedab_server.serving.access import Reloadable, Secret
from fedab_server.serving.handlers import Routes
from fedab_server.serving.listener import Listener
from fedab_server.serving.server import Serving, serve
from fedab_server.statistics import estimate

MAX_REQUEST_BYTES = 64 << 20  # a request holds the sums of every wave


def serve_estimator(listener: Listener, token: str | None) -> AbstractAsyncContextManager[Serving]:
    secret = Reloadable(lambda: Secret("estimator token", token))
    listener.check([secret.current])

    async def answer(request: estimator_pb2.EstimateRequest, token: str) -> result_pb2.Result:
        secret.current.require(token)
        return await asyncio.to_thread(respond, request)

    routes = Routes()
    routes.add(rpcs.ESTIMATE, answer)
    return serve(listener, routes, reload=secret.reload, max_request_bytes=MAX_REQUEST_BYTES)


def respond(request: estimator_pb2.EstimateRequest) -> result_pb2.Result:
    spec = Spec.parse(request.spec)
    analysis = spec.analysis.changed(**convert.to_dict(request.analysis))
    result = estimate(spec, _release(request), analysis)
    return json_format.ParseDict(result.model_dump(mode="json"), result_pb2.Result())


def _release(request: estimator_pb2.EstimateRequest) -> Release:
    """A request with a plan and totals in place of a release is a finished one of one wave."""
    if request.HasField("release"):
        return convert.release_from_wire(request.release)
    totals = tuple(map(convert.totals_from_wire, request.totals))
    only = WaveRelease(1, convert.plan_from_wire(request.plan), totals)
    return Release((only,), tuple(arm.enrolled for arm in totals), finished=True)
