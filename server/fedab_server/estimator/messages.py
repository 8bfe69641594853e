"""A request's messages in, the result's message out."""

from dataclasses import replace

from google.protobuf import json_format

from fedab_common.release import ArmTotals, Release, Wave
from fedab_common.spec import Spec
from fedab_common.wire import convert
from fedab_common.wire.v1 import estimator_pb2, release_pb2, result_pb2
from fedab_server.estimator.estimate import estimate


def respond(request: estimator_pb2.EstimateRequest) -> result_pb2.Result:
    spec = Spec.parse(request.spec)
    analysis = spec.analysis.changed(**convert.to_dict(request.analysis))
    result = estimate(spec, release_of(request), analysis)
    return json_format.ParseDict(result.model_dump(mode="json"), result_pb2.Result())


def release_of(request: estimator_pb2.EstimateRequest) -> Release:
    """A request with a plan and totals in place of a release is a finished one of one wave."""
    if request.HasField("release"):
        release = request.release
        waves = tuple(map(_wave, release.waves))
        return Release(waves, tuple(release.enrolled), release.finished, release.ended_at)
    only = Wave(1, convert.plan_from_wire(request.plan), tuple(map(_totals, request.totals)))
    return Release((only,), tuple(arm.enrolled for arm in only.totals), finished=True)


def _wave(wave: release_pb2.Wave) -> Wave:
    plan = convert.plan_from_wire(wave.plan) if wave.HasField("plan") else None
    return Wave(wave.number, plan, tuple(map(_totals, wave.totals)), wave.reason)


def _totals(arm: release_pb2.ArmTotals) -> ArmTotals:
    return replace(convert.totals_from_wire(arm), invalid=arm.invalid)
