"""A request's messages in, the result's message out."""

from google.protobuf import json_format

from fedab_common.release import Release, Wave
from fedab_common.spec import Spec
from fedab_common.wire import convert
from fedab_common.wire.v1 import estimator_pb2, result_pb2
from fedab_server.estimator.estimate import estimate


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
    only = Wave(1, convert.plan_from_wire(request.plan), totals)
    return Release((only,), tuple(arm.enrolled for arm in totals), finished=True)
