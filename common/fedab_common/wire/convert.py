"""Between generated messages and the checked types that the rest of the code uses."""

from dataclasses import asdict, fields
from typing import Any

from google.protobuf import json_format
from google.protobuf.message import Message

from fedab_common.plan import ArmPlan, Channel, Noise, Plan
from fedab_common.release import ArmTotals, Release, WaveRelease
from fedab_common.wire.v1 import plan_pb2, release_pb2


def arm_plan_to_wire(arm: ArmPlan) -> plan_pb2.ArmPlan:
    """One arm's plan as a message, in which the noise's fields stand beside the others."""
    fields = asdict(arm)
    noise = fields.pop("noise")
    return plan_pb2.ArmPlan(**fields, **noise)


def arm_plan_from_wire(arm: plan_pb2.ArmPlan) -> ArmPlan:
    """One arm's plan from its message, unchecked: `rules.check_arm` checks it."""
    channels = tuple(Channel(c.metric, c.term, c.m, c.theta, c.noise) for c in arm.channels)
    noise = Noise(channels, arm.modulus, arm.accountant, arm.order)
    return ArmPlan(
        arm.name,
        arm.devices,
        arm.min_survivors,
        arm.min_honest,
        arm.neighbours,
        arm.threshold,
        noise,
    )


def plan_to_wire(plan: Plan) -> plan_pb2.Plan:
    """A wave's plan as a message."""
    arms = [arm_plan_to_wire(arm) for arm in plan.arms]
    return plan_pb2.Plan(epsilon=plan.epsilon, delta=plan.delta, arms=arms)


def plan_from_wire(plan: plan_pb2.Plan) -> Plan:
    """A wave's plan from its message, unchecked."""
    return Plan(plan.epsilon, plan.delta, tuple(map(arm_plan_from_wire, plan.arms)))


def totals_from_wire(arm: release_pb2.ArmTotals) -> ArmTotals:
    """One arm's counts and sums from their message, unchecked."""
    return ArmTotals(
        arm.name,
        arm.enrolled,
        arm.advertised,
        arm.shared,
        arm.reported,
        arm.revealed,
        tuple(arm.sums),
        arm.invalid,
        tuple(arm.by_arrival),
        arm.spent,
        arm.retired,
    )


def wave_to_wire(wave: WaveRelease) -> release_pb2.Wave:
    """An ended wave as a message."""
    return release_pb2.Wave(
        number=wave.number,
        plan=plan_to_wire(wave.plan) if wave.plan else None,
        totals=[release_pb2.ArmTotals(**asdict(arm)) for arm in wave.totals],
        reason=wave.reason,
        last=wave.last,
    )


def wave_from_wire(wave: release_pb2.Wave) -> WaveRelease:
    """An ended wave from its message, unchecked."""
    plan = plan_from_wire(wave.plan) if wave.HasField("plan") else None
    return WaveRelease(
        wave.number, plan, tuple(map(totals_from_wire, wave.totals)), wave.reason, wave.last
    )


def release_to_wire(release: Release) -> release_pb2.Release:
    """All that an experiment has released, as the message that the estimator takes."""
    return release_pb2.Release(waves=map(wave_to_wire, release.waves), **_beside_waves(release))


def release_from_wire(release: release_pb2.Release) -> Release:
    """A release from its message, unchecked: the statistics check it against the spec."""
    return Release(tuple(map(wave_from_wire, release.waves)), **_beside_waves(release))


def _beside_waves(release: Release | release_pb2.Release) -> dict[str, Any]:
    found = {field.name: getattr(release, field.name) for field in fields(Release)[1:]}
    return found | {"enrolled": tuple(release.enrolled), "caveats": tuple(release.caveats)}


def to_dict(message: Message) -> dict[str, Any]:
    """A message as a dictionary, for the pydantic model that has the same fields."""
    return json_format.MessageToDict(
        message, always_print_fields_with_no_presence=True, preserving_proto_field_name=True
    )
