"""From a spec and the arms' sizes to a plan; and a device's own check of one."""

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from functools import lru_cache

from fedab_common import encoding, limits, privacy
from fedab_common.errors import InvalidInput, Refused, TooFewDevices
from fedab_common.plan import ArmPlan, Channel, Noise, Plan
from fedab_common.secagg import strength
from fedab_common.secagg.ring import Ring
from fedab_common.spec import Spec

FEWEST_HONEST = 2  # a lone honest device has nobody to hide among
_LEAST_VARIANCE = 0.9  # of a channel's noise, as a fraction of what the spec's shares give it


def exact(number: float) -> Fraction:
    """Returns a float as the decimal that was written: 0.1 gives exactly one tenth."""
    return Fraction(str(number))


def allowance(spec: Spec, devices: int) -> tuple[int, int]:
    """The fewest survivors that a roster may end with, and the fewest honest ones among them."""
    if spec.mode.takes_reports:
        return devices, 0  # every valid report is counted, and no device adds noise
    survivors = devices - math.floor(exact(spec.aggregation.max_dropout) * devices)
    return survivors, survivors - math.ceil(exact(spec.aggregation.max_colluding) * devices)


def make_plan(spec: Spec, sizes: Sequence[int]) -> Plan:
    """Plans every arm. A treatment arm of size 0 is left out, if another is there to compare.

    With masks = "trustee", the sizes count valid reports, and any arm of size 0 is left out.
    """
    if len(sizes) != len(spec.arms):
        raise InvalidInput(f"The spec has {len(spec.arms)} arms, so give as many sizes.")
    for name, size in zip(spec.arms, sizes, strict=True):
        if size > limits.MAX_DEVICES:
            raise InvalidInput(
                f"Arm {name!r} is above the limit of {limits.MAX_DEVICES:,} devices."
            )
    if spec.mode.takes_reports:
        return _plan_reports(spec, sizes)
    arms = tuple(
        _plan_ring(spec, name, size)
        for index, (name, size) in enumerate(zip(spec.arms, sizes, strict=True))
        if size or index == 0 or not any(sizes[1:])
    )
    epsilon = max(
        privacy.price(spec, arm.noise, devices=arm.devices, min_honest=arm.min_honest)
        for arm in arms
    )
    return Plan(epsilon, spec.privacy.delta, arms)


def _plan_reports(spec: Spec, sizes: Sequence[int]) -> Plan:
    noise = privacy.report_noise(spec)
    arms = tuple(
        ArmPlan(name, size, *allowance(spec, size), 0, 0, noise)
        for name, size in zip(spec.arms, sizes, strict=True)
        if size
    )
    return Plan(privacy.price(spec, noise, devices=0, min_honest=0), spec.privacy.delta, arms)


def _plan_ring(spec: Spec, name: str, devices: int) -> ArmPlan:
    if devices < spec.min_devices:
        raise TooFewDevices(
            f"Arm {name!r} is too small: its size is {devices:,}, and min_devices is "
            f"{spec.min_devices:,}. Enrol more devices."
        )
    survivors, honest = allowance(spec, devices)
    if honest < FEWEST_HONEST:
        raise TooFewDevices(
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
    """Recomputes what the plan claims for one arm; `Refused` if it departs from the spec."""
    if arm.name not in spec.arms:
        raise Refused("The plan is for an arm that the spec does not have.")
    if (arm.min_survivors, arm.min_honest) != allowance(spec, arm.devices):
        raise Refused("The plan's number of honest survivors does not follow from the spec.")
    if spec.mode.among_peers:
        _check_ring(spec, arm)
    elif arm.neighbours or arm.threshold:
        raise Refused("The plan's graph is malformed: reports need none.")
    epsilon = spec.privacy.epsilon
    try:
        enough = privacy.certifies(
            spec, arm.noise, devices=arm.devices, min_honest=arm.min_honest, epsilon=epsilon
        )
        if not enough:
            raise Refused(f"The plan has too little noise for the spec's ε = {epsilon:g}.")
        if spec.privacy.mean_share or len(encoding.blocks(spec)) > 1:
            _check_shares(spec, arm)
    except InvalidInput as error:
        raise Refused(str(error)) from None


def _check_shares(spec: Spec, arm: ArmPlan) -> None:
    """Raises `Refused` if a channel takes another's part of the budget."""

    def variance(channel: Channel) -> float:
        # More than a whole Laplace draw adds variance but buys no ε, so only m counts there.
        if spec.privacy.mechanism == "laplace":
            return 1 / channel.m**2
        # A trustee finds its own coins, so those that the plan states can make up for nothing.
        alone = replace(channel, noise=0.0) if spec.mode.masks_twice else channel
        return privacy.mechanism(spec).variance(alone, 1)

    due = _calibrated(spec, arm.devices, arm.min_honest).channels
    for given, own in zip(arm.noise.channels, due, strict=True):
        if variance(given) < _LEAST_VARIANCE * variance(own):
            raise Refused(
                f"The plan gives {given.metric!r} more of the budget than the spec's weight and "
                "mean_share do."
            )


@lru_cache(maxsize=64)
def _calibrated(spec: Spec, devices: int, honest: int) -> Noise:
    return privacy.calibrate(spec, devices=devices, min_honest=honest)


def _check_ring(spec: Spec, arm: ArmPlan) -> None:
    survivors, honest = arm.min_survivors, arm.min_honest
    if arm.devices < spec.min_devices:
        raise Refused(
            f"The plan's roster has {arm.devices:,} devices, and the spec's min_devices is "
            f"{spec.min_devices:,}."
        )
    if honest < FEWEST_HONEST:
        raise Refused("The plan's roster is too small to protect anyone.")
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
