"""Between generated messages and the checked types that the rest of the code uses."""

from dataclasses import asdict
from typing import Any

from google.protobuf import json_format
from google.protobuf.message import Message

from fedab_common.plan import ArmPlan, Channel, Noise, Plan
from fedab_common.release import ArmTotals
from fedab_common.wire.v1 import plan_pb2, release_pb2


def arm_plan_to_wire(arm: ArmPlan) -> plan_pb2.ArmPlan:
    fields = asdict(arm)
    noise = fields.pop("noise")
    return plan_pb2.ArmPlan(**fields, **noise)


def arm_plan_from_wire(arm: plan_pb2.ArmPlan) -> ArmPlan:
    """Checks nothing: `rules.check_arm` does."""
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
    arms = [arm_plan_to_wire(arm) for arm in plan.arms]
    return plan_pb2.Plan(epsilon=plan.epsilon, delta=plan.delta, arms=arms)


def plan_from_wire(plan: plan_pb2.Plan) -> Plan:
    return Plan(plan.epsilon, plan.delta, tuple(map(arm_plan_from_wire, plan.arms)))


def totals_from_wire(arm: release_pb2.ArmTotals) -> ArmTotals:
    return ArmTotals(
        arm.name,
        arm.enrolled,
        arm.advertised,
        arm.shared,
        arm.reported,
        arm.revealed,
        tuple(arm.sums),
    )


def to_dict(message: Message) -> dict[str, Any]:
    """For messages that mirror a model field by field."""
    return json_format.MessageToDict(
        message, always_print_fields_with_no_presence=True, preserving_proto_field_name=True
    )
