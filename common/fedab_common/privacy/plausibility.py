"""Whether honest devices can have made a wave's sums.

See "Impossible sums" in docs/protocol/privacy.md.
"""

from fedab_common import limits
from fedab_common.encoding import blocks
from fedab_common.encoding.block import Span
from fedab_common.plan import Channel, Noise
from fedab_common.privacy.mechanisms import Mechanism, mechanism
from fedab_common.release import ArmTotals, WaveRelease
from fedab_common.spec import Spec

FALSE_ALARMS = 1e-6  # bounds the chance that an experiment has any, however many waves it has
_ROUNDING = 1e-12


def impossible(spec: Spec, wave: WaveRelease) -> str | None:
    """Why the wave must be set aside, in whole sentences; None if honest devices may have made it.

    This catches accidents. A device that lies with care passes.
    """
    for totals in wave.totals:
        arm = wave.plan and wave.plan.arm(totals.name)
        if arm and totals.reported and (found := _contradiction(spec, arm.noise, totals)):
            metric, why = found
            if spec.mode.takes_reports:
                maker, cause = "valid reports", "One of the two servers is faulty."
            else:
                maker, cause = "honest devices", "The likely cause is a faulty device."
            return (
                f"Arm {totals.name!r} has sums for {metric!r} that {maker} cannot have made: "
                f"{why}. {cause}"
            )
    return None


def _contradiction(spec: Spec, noise: Noise, totals: ArmTotals) -> tuple[str, str] | None:
    coder = mechanism(spec)
    # A device is counted once, so an experiment has at most MAX_DEVICES sets of sums. Each channel
    # has two tails, and a third part pays for noise beyond the mechanism's span.
    risk = FALSE_ALARMS / (3 * limits.MAX_DEVICES * len(noise.channels))
    spans = []
    for channel, total in zip(noise.channels, totals.sums, strict=True):
        span = _span(coder, channel, total, totals.reported, noise.modulus, risk)
        if span is None:
            return channel.metric, "they give a value outside the bounds"
        spans.append(span)
    if spec.mode.takes_reports:
        return None  # valid reports can contradict each other's moments, and a valid lie must count
    for block in blocks(spec):
        if why := block.contradiction(spans[block.place]):
            return block.metric.name, why
    return None


def _span(
    coder: Mechanism, channel: Channel, total: int, reporters: int, modulus: int, risk: float
) -> Span | None:
    """Where the devices' mean can lie, unless the noise is in a tail; None if nowhere."""
    if not 0 <= total < modulus:
        return None
    mean = coder.decode(channel, total, reporters, modulus)
    tail = coder.tail(channel, reporters, risk)
    farthest = coder.span(channel, reporters) / (2 * reporters * channel.m * channel.theta)
    if abs(mean) > min(1 + tail, farthest) * (1 + _ROUNDING / 2):
        return None
    tail += _ROUNDING * (1 + tail)
    return Span(max(mean - tail, -1 - _ROUNDING), min(mean + tail, 1 + _ROUNDING))
