"""Checks on noise parameters that came from a server, before any arithmetic is done on them."""

from collections.abc import Sequence

from fedab_common import limits
from fedab_common.encoding import layout
from fedab_common.errors import InvalidInput
from fedab_common.plan import Channel, Noise
from fedab_common.privacy.gaussian import MAX_ORDER
from fedab_common.privacy.mechanisms import MAX_SCALE, mechanism, report_bits
from fedab_common.spec import Spec

MIN_THETA, MAX_THETA = 2.0**-40, 0.25
MIN_NOISE, MAX_NOISE = 2.0**-40, 2.0**46  # of a device, in one channel
MAX_REPORT_NOISE = 2.0**72  # of a server, in one channel
MAX_COINS = 2.0**58  # of a trustee, in one channel: above the trials of the largest arm
MAX_MODULUS = 2**63


def check_sizes(spec: Spec, devices: int, min_honest: int) -> None:
    """Raises `InvalidInput` unless an arm can have so many devices, and so many honest."""
    if not (_is_integer(devices) and _is_integer(min_honest)):
        raise InvalidInput("The numbers of devices and of honest devices must be whole numbers.")
    if min_honest < 2 and spec.mode.among_peers:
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
    """Raises `InvalidInput` if an arm's sizes, channels, accountant or modulus are malformed."""
    check_sizes(spec, devices, min_honest)
    check_channels(spec, noise.channels)
    _refuse(_accountant_problem(spec, noise) or _modulus_problem(spec, noise, devices))


def check_channels(spec: Spec, channels: Sequence[Channel]) -> None:
    """Raises `InvalidInput` unless the channels are the spec's, with parameters in range."""
    if layout(spec) != [(channel.metric, channel.term) for channel in channels]:
        _refuse("its channels are not those of the spec's metrics")
    for channel in channels:
        if problem := _channel_problem(spec, channel):
            _refuse(f"in channel {channel.term} of {channel.metric!r}, {problem}")


def _refuse(problem: str | None) -> None:
    if problem:
        raise InvalidInput(
            f"The plan's noise is malformed: {problem}. Check that the server and the device run "
            "the same version and the same spec."
        )


def _accountant_problem(spec: Spec, noise: Noise) -> str | None:
    privacy = spec.privacy
    if noise.accountant not in ("tight", "renyi"):
        return 'the accountant must be "tight" or "renyi"'
    if noise.accountant == "tight":
        if privacy.accountant != "tight":
            return "the spec asks for the Rényi accountant"
        return None if noise.order == 0 else "the tight accountant takes no Rényi order"
    if privacy.accountant != "renyi" and not (privacy.m and privacy.mechanism == "pbm"):
        return "the Rényi accountant may replace the tight one only where the spec fixes m for PBM"
    if not _within(noise.order, 1.0001, MAX_ORDER):
        return f"the Rényi order must lie between 1.0001 and {MAX_ORDER:.0f}"
    return None


def _modulus_problem(spec: Spec, noise: Noise, devices: int) -> str | None:
    modulus, span = noise.modulus, mechanism(spec).span
    if not (_is_integer(modulus) and 2 <= modulus <= MAX_MODULUS and modulus.bit_count() == 1):
        return "the modulus must be a power of two, at most 2⁶³"
    if any(modulus <= span(channel, devices) for channel in noise.channels):
        return f"the modulus {modulus} is too small for the sum of {devices} devices"
    return None


def _channel_problem(spec: Spec, channel: Channel) -> str | None:
    mode, name = spec.mode, mechanism(spec).name
    if not (_is_integer(channel.m) and 1 <= channel.m <= limits.MAX_TRIALS):
        return f"m must be a whole number from 1 to {limits.MAX_TRIALS}"
    fixed = 2 ** report_bits(spec) - 1 if mode.takes_reports else spec.privacy.m
    if fixed not in (None, channel.m):
        return f"m must be the spec's {fixed}, not {channel.m}"
    if name == "pbm":
        if not _within(channel.theta, MIN_THETA, MAX_THETA):
            return "θ must lie between 2⁻⁴⁰ and ¼"
        if not mode.has_trustee:
            return None if channel.noise == 0 else "PBM takes no additive noise"
        even = _within(channel.noise, 2, MAX_COINS) and channel.noise % 2 == 0
        return None if even else "the trustee's coins must be an even number from 2 to 2⁵⁸"
    if channel.theta != 0.5:
        return "θ must be ½ for additive noise"
    if name == "laplace":
        most = MAX_SCALE if mode.takes_reports else 1.0  # a server's scale, or a device's shape
    else:
        most = MAX_REPORT_NOISE if mode.takes_reports else MAX_NOISE
    if not _within(channel.noise, MIN_NOISE, most):
        return "the noise parameter is out of range"
    if name == "binomial" and channel.noise % 2:
        return "binomial noise needs an even number of coins"
    return None


def _is_integer(value: object) -> bool:
    return type(value) is int


def _within(value: object, low: float, high: float) -> bool:
    """False for NaN, and for what is not a number."""
    return isinstance(value, int | float) and low <= value <= high
