"""Between generated messages and the checked types that the rest of the code uses."""

from collections.abc import Callable, Iterable
from dataclasses import asdict, fields
from functools import cache, lru_cache
from typing import Any

from google.protobuf.descriptor import Descriptor, FieldDescriptor
from google.protobuf.message import Message

from fedab_common.plan import ArmPlan, Channel, Noise, Plan
from fedab_common.release import ArmTotals, Release, WaveRelease
from fedab_common.wire.v1 import plan_pb2, release_pb2

_channel = lru_cache(1 << 15)(Channel)  # an experiment's waves and arms repeat the same few


def arm_plan_to_wire(arm: ArmPlan) -> plan_pb2.ArmPlan:
    """One arm's plan as a message, in which the noise's fields stand beside the others."""
    fields = asdict(arm)
    noise = fields.pop("noise")
    return plan_pb2.ArmPlan(**fields, **noise)


def arm_plan_from_wire(arm: plan_pb2.ArmPlan) -> ArmPlan:
    """One arm's plan from its message, unchecked: `rules.check_arm` checks it."""
    channels = tuple(_channel(c.metric, c.term, c.m, c.theta, c.noise) for c in arm.channels)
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


def wave_from_wire(wave: release_pb2.Wave) -> WaveRelease:
    """An ended wave from its message, unchecked."""
    plan = plan_from_wire(wave.plan) if wave.HasField("plan") else None
    return WaveRelease(
        wave.number, plan, tuple(map(totals_from_wire, wave.totals)), wave.reason, wave.last
    )


def release_from_wire(
    release: release_pb2.Release, waves: Iterable[WaveRelease] | None = None
) -> Release:
    """A release from its message, unchecked. Give its `waves` if they are converted already."""
    found = {field.name: getattr(release, field.name) for field in fields(Release)[1:]}
    found |= {"enrolled": tuple(release.enrolled), "caveats": tuple(release.caveats)}
    return Release(tuple(map(wave_from_wire, release.waves) if waves is None else waves), **found)


def to_dict(message: Message) -> dict[str, Any]:
    """A message as a dictionary, for the pydantic model that has the same fields.

    A result of a year's waves has a million fields, for which `json_format` takes seconds.
    """
    defaults, readers = _shape(message.DESCRIPTOR)
    found = dict(defaults)
    for field, value in message.ListFields():
        name, read = readers[field]
        found[name] = read(value) if read else value
    return found


_Reader = Callable[[Any], object] | None


@cache
def _shape(kind: Descriptor) -> tuple[dict[str, Any], dict[FieldDescriptor, tuple[str, _Reader]]]:
    """What a kind of message's absent fields stand for, and how each field is read."""
    defaults, readers = {}, {}
    for field in kind.fields:
        read: _Reader = to_dict if field.message_type else None
        if field.default_value == []:  # it is repeated
            read = (lambda values: list(map(to_dict, values))) if read else list
        if not field.has_presence:
            defaults[field.name] = field.default_value
        readers[field] = field.name, read
    return defaults, readers
