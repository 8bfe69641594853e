"""Chooses an arm's noise. Nothing here is trusted: the accountant checks every choice."""

from contextlib import suppress
from functools import lru_cache

from fedab_common import limits
from fedab_common.errors import InvalidInput
from fedab_common.plan import Channel, Noise
from fedab_common.privacy import gaussian
from fedab_common.privacy.accounting import certificate
from fedab_common.privacy.calibration import pbm, rounded
from fedab_common.privacy.mechanisms import Additive, Reported, mechanism, report_bits
from fedab_common.privacy.validation import MAX_MODULUS, MAX_NOISE, MAX_REPORT_NOISE, check_sizes
from fedab_common.spec import Spec

_FALLBACK_GAIN = 1.1
_HEADROOM = 16  # bits of the modulus that honest sums never reach, so that a random one shows


def calibrate(spec: Spec, *, devices: int, min_honest: int) -> Noise:
    """The least noise that meets the spec's (ε, δ) when only `min_honest` devices add theirs."""
    check_sizes(spec, devices, min_honest)
    if spec.mode.takes_reports:
        return report_noise(spec)
    privacy, randomiser = spec.privacy, mechanism(spec)
    accountant = privacy.accountant
    order = gaussian.best_order(privacy.epsilon, privacy.noise_delta)
    if isinstance(randomiser, Additive):
        m = privacy.m or rounded.levels(spec, min_honest)
        channels = rounded.choose(spec, randomiser, m, order, min_honest, MAX_NOISE)
    elif accountant == "renyi":
        channels = pbm.by_renyi(spec, order, min_honest)
    else:
        channels = pbm.by_tight(spec, min_honest)
        # A fixed m can force a large θ, where the closed form is loose.
        other = None
        with suppress(InvalidInput):  # of blocks that the Rényi accountant does not price
            other = pbm.by_renyi(spec, order, min_honest) if privacy.m else None
        if other and (not channels or other[0].theta > _FALLBACK_GAIN * channels[0].theta):
            accountant, channels = "renyi", other
    if channels and spec.mode.masks_twice:
        channels = pbm.with_coins(spec, channels)
    return _checked(spec, channels, accountant, order, devices, min_honest)


@lru_cache(maxsize=64)
def report_noise(spec: Spec) -> Noise:
    """With masks = "trustee", the noise of every arm and wave. No size bears on it."""
    channels = rounded.choose(
        spec, Reported(), 2 ** report_bits(spec) - 1, 0.0, 1, MAX_REPORT_NOISE
    )
    return _checked(spec, channels, "tight", 0.0, limits.MAX_DEVICES, 1)


def _checked(
    spec: Spec,
    channels: tuple[Channel, ...] | None,
    accountant: str,
    order: float,
    devices: int,
    honest: int,
) -> Noise:
    epsilon = spec.privacy.epsilon
    if not channels or not certificate(spec, channels, accountant, order, honest)(epsilon):
        raise InvalidInput(_unreachable(spec, honest))
    span = max(mechanism(spec).span(channel, devices) for channel in channels)
    modulus = min(1 << (span.bit_length() + _HEADROOM), MAX_MODULUS)
    return Noise(channels, modulus, accountant, order if accountant == "renyi" else 0.0)


def _unreachable(spec: Spec, honest: int) -> str:
    privacy = spec.privacy
    remedies = ["Raise epsilon or delta", "use fewer or more evenly weighted metrics"]
    if privacy.m:
        remedies.append("leave m unset")
    if privacy.accountant != "tight" or privacy.mechanism != "pbm":
        remedies.append("use the default accountant and mechanism")
    crowd = "" if spec.mode.takes_reports else f" with {honest} honest devices"
    return (
        f"No {mechanism(spec).name} noise within the limits gives ε = {privacy.epsilon:g} and "
        f"δ = {privacy.delta:g}{crowd}. {', or '.join(remedies)}."
    )
