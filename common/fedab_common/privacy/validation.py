"""Checks on noise parameters that came from a server, before any arithmetic is done on them."""

from fedab_common import limits
from fedab_common.encoding import layout
from fedab_common.errors import InvalidInput
from fedab_common.plan import Channel, Noise
from fedab_common.privacy.gaussian import MAX_ORDER
from fedab_common.privacy.mechanisms import mechanism
from fedab_common.spec import MechanismName, Spec

MIN_THETA, MAX_THETA = 2.0**-40, 0.25
MIN_NOISE, MAX_NOISE = 2.0**-40, 2.0**46  # the upper limit bounds the samplers' slow path
MAX_MODULUS = 2**63


def check_sizes(devices: int, min_honest: int) -> None:
    if not (_is_integer(devices) and _is_integer(min_honest)):
        raise InvalidInput("The numbers of devices and of honest devices must be whole numbers.")
    if min_honest < 2:
        raise InvalidInput(
            f"An arm of {devices} is too small to protect: {min_honest} would be sure to add "
            "noise, and at least 2 must. Enrol more devices, or lower max_dropout or max_colluding."
        )
    if not min_honest <= devices <= limits.MAX_DEVICES:
        raise InvalidInput(
            f"An arm with {min_honest} honest devices must have between that many and "
            f"{limits.MAX_DEVICES} devices, not {devices}."
        )


def check_noise(spec: Spec, noise: Noise, devices: int, min_honest: int) -> None:
    check_sizes(devices, min_honest)
    if problem := _problem(spec, noise, devices):
        raise InvalidInput(
            f"The plan's noise is malformed: {problem}. Check that the server and the device run "
            "the same version and the same spec."
        )


def _problem(spec: Spec, noise: Noise, devices: int) -> str | None:
    expected = layout(spec)
    if len(noise.channels) != len(expected) or expected != [
        (channel.metric, channel.term) for channel in noise.channels
    ]:
        return "its channels are not those of the spec's metrics"
    if noise.accountant not in ("tight", "renyi"):
        return 'the accountant must be "tight" or "renyi"'
    if noise.accountant == "renyi" != spec.privacy.accountant and spec.privacy.m is None:
        return "the Rényi accountant may stand in for the tight one only where the spec fixes m"
    if noise.accountant == "tight" and noise.order != 0:
        return "the tight accountant takes no Rényi order"
    if noise.accountant == "renyi" and not _within(noise.order, 1.0001, MAX_ORDER):
        return f"the Rényi order must lie between 1.0001 and {MAX_ORDER:.0f}"
    modulus = noise.modulus
    if not (_is_integer(modulus) and 2 <= modulus <= MAX_MODULUS and modulus.bit_count() == 1):
        return "the modulus must be a power of two, at most 2⁶³"
    span = mechanism(spec).span
    for channel in noise.channels:
        if problem := _channel_problem(spec.privacy.mechanism, channel):
            return f"in channel {channel.term} of {channel.metric!r}, {problem}"
        if modulus <= span(channel, devices):
            return f"the modulus {modulus} is too small for the sum of {devices} devices"
    return None


def _channel_problem(name: MechanismName, channel: Channel) -> str | None:
    if not (_is_integer(channel.m) and 1 <= channel.m <= limits.MAX_TRIALS):
        return f"m must be a whole number from 1 to {limits.MAX_TRIALS}"
    if name == "pbm":
        if not _within(channel.theta, MIN_THETA, MAX_THETA):
            return "θ must lie between 2⁻⁴⁰ and ¼"
        return None if channel.noise == 0 else "PBM takes no additive noise"
    if channel.theta != 0.5:
        return "θ must be ½ for additive noise"
    if not _within(channel.noise, MIN_NOISE, MAX_NOISE):
        return "the noise parameter must lie between 2⁻⁴⁰ and 2⁴⁶"
    if name == "binomial" and channel.noise % 2:
        return "binomial noise needs an even number of coins"
    return None


def _is_integer(value: object) -> bool:
    return type(value) is int


def _within(value: object, low: float, high: float) -> bool:
    """False for NaN, and for what is not a number."""
    return isinstance(value, int | float) and low <= value <= high
