"""From a spec and the arms' sizes to a plan; and a device's own check of one."""

import math
from collections.abc import Sequence
from fractions import Fraction

from fedab_common import limits, privacy
from fedab_common.errors import InvalidInput, Refused
from fedab_common.plan import ArmPlan, Plan
from fedab_common.secagg import strength
from fedab_common.secagg.ring import Ring
from fedab_common.spec import Spec

FEWEST_HONEST = 2  # a lone honest device has nobody to hide among


def exact(number: float) -> Fraction:
    """The decimal that was written: 0.1 is one tenth, not the float nearest to it."""
    return Fraction(str(number))


def allowance(spec: Spec, devices: int) -> tuple[int, int]:
    """The fewest survivors that a roster may end with, and the fewest honest ones among them."""
    survivors = devices - math.floor(exact(spec.aggregation.max_dropout) * devices)
    return survivors, survivors - math.ceil(exact(spec.aggregation.max_colluding) * devices)


def make_plan(spec: Spec, sizes: Sequence[int]) -> Plan:
    """Plans every arm. A treatment arm of size 0 is left out, if another is there to compare."""
    if len(sizes) != len(spec.arms):
        raise InvalidInput(f"The spec has {len(spec.arms)} arms, so give as many sizes.")
    arms = tuple(
        _plan_arm(spec, name, size)
        for index, (name, size) in enumerate(zip(spec.arms, sizes, strict=True))
        if size or index == 0 or not any(sizes[1:])
    )
    epsilon = max(
        privacy.price(spec, arm.noise, devices=arm.devices, min_honest=arm.min_honest)
        for arm in arms
    )
    return Plan(epsilon, spec.privacy.delta, arms)


def _plan_arm(spec: Spec, name: str, devices: int) -> ArmPlan:
    if devices > limits.MAX_DEVICES:
        raise InvalidInput(f"Arm {name!r} is above the limit of {limits.MAX_DEVICES:,} devices.")
    survivors, honest = allowance(spec, devices)
    if honest < FEWEST_HONEST:
        raise InvalidInput(
            f"Arm {name!r} is too small to protect: its size is {devices:,}, and {FEWEST_HONEST} "
            "devices must be left after the allowed dropouts and colluders. Enrol more devices, "
            "lower max_dropout or max_colluding, or take the arm out of the spec."
        )
    graph = strength.choose(
        devices, devices - survivors, survivors - honest, spec.privacy.graph_risk
    )
    if graph is None:
        raise InvalidInput(
            f"Arm {name!r} would need more than {limits.MAX_NEIGHBOURS:,} neighbours for each "
            "device. Lower max_dropout or max_colluding."
        )
    noise = privacy.calibrate(spec, devices=devices, min_honest=honest)
    return ArmPlan(name, devices, survivors, honest, *graph, noise)


def check_arm(spec: Spec, arm: ArmPlan) -> None:
    """Recomputes what the plan claims for one arm; `Refused` if it gives less than the spec."""
    survivors, honest = allowance(spec, arm.devices)
    if (arm.min_survivors, arm.min_honest) != (survivors, honest) or honest < FEWEST_HONEST:
        raise Refused("The plan's number of honest survivors does not follow from the spec.")
    ring = Ring(arm.devices, arm.neighbours)
    if not (
        arm.devices <= limits.MAX_DEVICES
        and 1 <= arm.threshold <= ring.degree <= min(ring.size - 1, limits.MAX_NEIGHBOURS)
        and (ring.complete or ring.degree % 2 == 0)
    ):
        raise Refused("The plan's graph is malformed.")
    risk = strength.exposure_risk(ring, arm.threshold, arm.devices - survivors, survivors - honest)
    if risk > spec.privacy.graph_risk:
        raise Refused(
            f"The plan's graph ({ring.degree} neighbours, threshold {arm.threshold}) is too weak "
            "for the dropouts and colluders that the spec allows."
        )
    epsilon = spec.privacy.epsilon
    try:
        enough = privacy.certifies(
            spec, arm.noise, devices=arm.devices, min_honest=honest, epsilon=epsilon
        )
    except InvalidInput as error:
        raise Refused(f"The plan's noise is malformed. {error}") from None
    if not enough:
        raise Refused(f"The plan has too little noise for the spec's ε = {epsilon:g}.")
