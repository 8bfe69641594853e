"""Checks that a spec and a release from the network belong together."""

from collections.abc import Sequence

from fedab_common import limits
from fedab_common.encoding import layout
from fedab_common.errors import InvalidInput
from fedab_common.plan import ArmPlan, Plan
from fedab_common.release import ArmTotals, Release
from fedab_common.spec import Spec

_YEAR_10000 = 253_402_300_800


def check_release(spec: Spec, release: Release) -> None:
    numbers = [wave.number for wave in release.waves]
    _require(numbers == sorted(set(numbers)), "the waves' numbers must rise")
    _require(0 <= release.ended_at < _YEAR_10000 - 1, "the time of the latest wave is no date")
    opened = [wave.totals for wave in release.waves if wave.plan]
    _require(
        all(len(wave.totals) in (0, len(spec.arms)) for wave in release.waves),
        "the totals must list every arm of the spec",
    )
    counts = [release.without_token, release.outage_windows, release.stopped_windows, *numbers]
    for arm in (arm for wave in release.waves for arm in wave.totals):
        counts += arm.enrolled, arm.advertised, arm.shared, arm.reported, arm.revealed
        counts += arm.invalid, arm.spent, arm.retired, *arm.by_arrival
    _require(
        min(*counts, release.outage_seconds) >= 0 and max(counts) <= limits.MAX_DEVICES,
        "a count of devices or waves is out of range",
    )
    _require(len(release.enrolled) == len(spec.arms), "the enrolled must be given for every arm")
    for index, enrolled in enumerate(release.enrolled):
        _require(
            sum(totals[index].reported for totals in opened) <= enrolled <= limits.MAX_DEVICES,
            f"arm {spec.arms[index]!r} has more devices counted than enrolled, or too many",
        )


def check_wave(spec: Spec, plan: Plan, totals: Sequence[ArmTotals]) -> None:
    _require(
        tuple(arm.name for arm in totals) == spec.arms,
        "the totals must list every arm of the spec, in its order",
    )
    planned = [arm.name for arm in plan.arms]
    _require(
        planned == [name for name in spec.arms if name in planned],
        "the plan's arms must be the spec's, in its order",
    )
    _require(spec.arms[0] in planned or spec.mode.takes_reports, "the control has no plan")
    _require(
        0 <= plan.epsilon <= spec.privacy.epsilon and 0 <= plan.delta <= spec.privacy.delta,
        "the plan's ε and δ must lie within the spec's",
    )
    _require(
        len({len(counts.by_arrival) for counts in totals}) == 1,
        "the order of enrolment must have as many parts in every arm",
    )
    for counts in totals:
        steps = (counts.enrolled, counts.advertised, counts.shared, counts.reported)
        _require(
            list(steps) == sorted(steps, reverse=True)
            and counts.revealed <= counts.shared
            and 0 <= counts.reported <= counts.enrolled <= limits.MAX_DEVICES,
            f"the device counts of arm {counts.name!r} are out of range or grow from step to step",
        )
        if arm := plan.arm(counts.name):
            _check_noise(spec, arm)
            _check_sums(arm, counts)
        else:
            _require(
                not counts.sums and not counts.reported,
                f"arm {counts.name!r} has reports but no plan",
            )


def _check_noise(spec: Spec, arm: ArmPlan) -> None:
    channels, modulus = arm.noise.channels, arm.noise.modulus
    _require(
        [(channel.metric, channel.term) for channel in channels] == layout(spec),
        f"the channels of arm {arm.name!r} are not those of the spec's metrics",
    )
    _require(
        2 <= modulus <= 2**63
        and modulus & (modulus - 1) == 0
        and all(
            1 <= c.m <= 2**62 and 1e-30 <= c.theta <= 0.5 and 0 <= c.noise <= 1e40 for c in channels
        ),
        f"the noise parameters of arm {arm.name!r} are out of range",
    )


def _check_sums(arm: ArmPlan, counts: ArmTotals) -> None:
    _require(
        max(1, arm.min_honest) <= arm.min_survivors <= counts.reported <= arm.devices,
        f"arm {arm.name!r} has {counts.reported} reports, which its plan does not allow",
    )
    channels = arm.noise.channels
    _require(
        len(counts.sums) == len(channels),
        f"arm {arm.name!r} has {len(counts.sums)} sums for {len(channels)} channels",
    )
    _require(
        all(0 <= total < arm.noise.modulus for total in counts.sums),
        f"a sum of arm {arm.name!r} lies outside its modulus",
    )


def _require(holds: bool, problem: str) -> None:
    if not holds:
        raise InvalidInput(
            f"Cannot estimate: {problem}. Send the spec and the release of one experiment."
        )
