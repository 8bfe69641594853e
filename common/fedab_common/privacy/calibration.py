"""Chooses an arm's noise, and draws a server's. The accountant checks every choice."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache

from fedab_common import limits
from fedab_common.encoding import layout
from fedab_common.errors import InvalidInput
from fedab_common.plan import Channel, Noise
from fedab_common.privacy import gaussian, laplace, renyi, sampling, shifts, tight
from fedab_common.privacy.accounting import certificate, coins_certificate
from fedab_common.privacy.mechanisms import Additive, PeersLaplace, mechanism, report_bits, reported
from fedab_common.privacy.search import MARGIN, boundary
from fedab_common.privacy.validation import (
    MAX_COINS,
    MAX_MODULUS,
    MAX_NOISE,
    MAX_REPORT_NOISE,
    MAX_THETA,
    MIN_THETA,
    check_channels,
    check_sizes,
)
from fedab_common.spec import Spec

_FALLBACK_GAIN = 1.1
_HEADROOM = 16  # bits of the modulus that honest sums never reach, so that a random one shows
_THETA = 2.0**-8  # the tight bound adds about 3θ to the noise, and m costs only log m bits
_MIN_TRIALS = 2**10
_MIN_LEVELS = 2**12  # additive noise: rounding adds about 1/m to the noise
_DEVICE_VARIANCE = 2.0**10  # additive noise: fine enough that whole coins waste nothing


def calibrate(spec: Spec, *, devices: int, min_honest: int) -> Noise:
    """The least noise that meets the spec's (ε, δ) when only `min_honest` devices add theirs."""
    check_sizes(spec, devices, min_honest)
    if spec.mode.takes_reports:
        return report_noise(spec)
    privacy, randomiser = spec.privacy, mechanism(spec)
    accountant = privacy.accountant
    order = gaussian.best_order(privacy.epsilon, privacy.noise_delta)
    if isinstance(randomiser, PeersLaplace):
        channels = laplace.peers_channels(spec, randomiser, min_honest)
    elif isinstance(randomiser, Additive):
        m = privacy.m or _additive_levels(spec, min_honest)
        channels = _additive_channels(spec, randomiser, m, order, min_honest, MAX_NOISE)
    elif accountant == "renyi":
        channels = _pbm_by_renyi(spec, order, min_honest)
    else:
        channels = _pbm_by_tight(spec, min_honest)
        # A fixed m can force a large θ, where the closed form is loose.
        other = None
        with suppress(InvalidInput):  # of blocks that the Rényi accountant does not price
            other = _pbm_by_renyi(spec, order, min_honest) if privacy.m else None
        if other and (not channels or other[0].theta > _FALLBACK_GAIN * channels[0].theta):
            accountant, channels = "renyi", other
    if channels and spec.mode.masks_twice:
        channels = _with_coins(spec, channels)
    return _checked(spec, channels, accountant, order, devices, min_honest)


@lru_cache(maxsize=64)
def report_noise(spec: Spec) -> Noise:
    """The noise of every arm and wave with masks = "trustee", whatever their sizes."""
    if spec.privacy.mechanism == "laplace":
        channels = laplace.report_channels(spec)
    else:
        m = 2 ** report_bits(spec) - 1
        channels = _additive_channels(spec, reported(spec), m, 0.0, 1, MAX_REPORT_NOISE)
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
    budget = "epsilon" if privacy.mechanism == "laplace" else "epsilon or delta"
    remedies = [f"Raise {budget}", "use fewer or more evenly weighted metrics"]
    if privacy.m:
        remedies.append("leave m unset")
    if privacy.accountant != "tight" or privacy.mechanism != "pbm":
        remedies.append("use the default accountant and mechanism")
    crowd = "" if spec.mode.takes_reports else f" with {honest} honest devices"
    return (
        f"No {mechanism(spec).name} noise within the limits gives ε = {privacy.epsilon:g} and "
        f"δ = {privacy.delta:g}{crowd}. {', or '.join(remedies)}."
    )


def server_noise(spec: Spec, noise: Noise) -> list[int]:
    """Draws a server's noise for each channel: symmetric about 0, and enough for (ε, δ) alone.

    The amount that the plan states is never used. With masks = "trustee" the spec alone sets it,
    and with "both" the spec and the plan's m and θ (Theorem D). Among peers no server adds any.
    Raises InvalidInput if the channels are malformed, or need more noise than can be drawn.
    """
    if not spec.mode.has_trustee:
        return [0] * len(noise.channels)
    if spec.mode.takes_reports:
        return list(map(reported(spec).server_noise, report_noise(spec).channels))
    check_channels(spec, [replace(channel, noise=2.0) for channel in noise.channels])
    channels = _with_coins(spec, noise.channels)
    if not channels or not coins_certificate(spec, channels)(spec.privacy.epsilon):
        raise InvalidInput("The plan needs more noise than a trustee can add. Check its m and θ.")
    coins = (int(channel.noise) for channel in channels)
    return [sampling.draw(sampling.Binomial(count, 1, 1)) - count // 2 for count in coins]


def _with_coins(spec: Spec, channels: Sequence[Channel]) -> tuple[Channel, ...] | None:
    """These PBM channels, each with the fair coins that keep it within its share by themselves."""
    budget = _largest_shift(spec) ** 2 * MARGIN
    found = []
    for channel, share in zip(channels, shifts.free_shares(spec), strict=True):
        # Lemma 3, with κ² ≤ 4/coins.
        coins = (4 * channel.m * channel.theta / (1 - 2 * channel.theta)) ** 2 / (budget * share)
        if coins > MAX_COINS:
            return None
        found.append(replace(channel, noise=2.0 * math.ceil(coins / 2)))
    return tuple(found)


def _largest_shift(spec: Spec) -> float:
    delta = spec.privacy.noise_delta * (1 - tight.TAIL_SHARE)
    return gaussian.largest_shift(spec.privacy.epsilon, delta)


def _pbm_by_tight(spec: Spec, honest: int) -> tuple[Channel, ...] | None:
    mu, shares = _largest_shift(spec), shifts.free_shares(spec)
    m = spec.privacy.m or _trials(mu**2 * max(shares), honest)
    surprise = tight.surprise(spec.privacy.noise_delta, len(shares))

    def largest_theta(share: float) -> float | None:
        def fits(theta: float) -> bool:
            return 4 * tight.weight(m, theta, honest, surprise) <= mu**2 * share * MARGIN

        if fits(MAX_THETA):
            return MAX_THETA
        return boundary(fits, MIN_THETA, MAX_THETA) if fits(MIN_THETA) else None

    return _pbm_channels(spec, m, shares, largest_theta)


def _pbm_by_renyi(spec: Spec, order: float, honest: int) -> tuple[Channel, ...] | None:
    budget = spec.privacy.epsilon - gaussian.conversion_cost(order, spec.privacy.noise_delta)
    if budget <= 0:
        return None
    shares = shifts.split_shares(spec)
    m = spec.privacy.m or _trials(2 * budget / order * max(shares), honest)

    def cost(theta: float) -> float:
        # A device checks the first; the second lets the paper's accountant confirm the plan too.
        return max(bound(m, theta, honest, order) for bound in (renyi.certified, renyi.divergence))

    def largest_theta(share: float) -> float | None:
        target = budget * share * MARGIN
        guess = math.sqrt(target * honest / (8 * order * m))  # the Gaussian limit
        return _solve(lambda theta: cost(theta) / target, guess)

    return _pbm_channels(spec, m, shares, largest_theta)


def _solve(load: Callable[[float], float], guess: float) -> float | None:
    """The largest θ with load(θ) ≤ 1, in few calls, for a load that grows about as θ²."""
    theta, good, bad = guess, 0.0, 2 * MAX_THETA
    for _ in range(6):
        theta = min(max(theta, MIN_THETA), MAX_THETA)
        used = load(theta)
        if used <= 1 and (used > 1 - 1e-5 or theta == MAX_THETA):
            return theta
        good, bad = (max(good, theta), bad) if used <= 1 else (good, min(bad, theta))
        theta *= math.sqrt((1 - 5e-6) / used)
    if not good and load(MIN_THETA) > 1:
        return None
    return boundary(lambda t: load(t) <= 1, good or MIN_THETA, min(bad, MAX_THETA), 1e-5)


def _trials(squared_shift: float, honest: int) -> int:
    """The m at which a channel with this much budget has θ near _THETA."""
    wanted = math.ceil(squared_shift * honest / (4 * _THETA) ** 2)
    return min(max(wanted, _MIN_TRIALS), limits.MAX_TRIALS)


def _pbm_channels(
    spec: Spec, m: int, shares: Sequence[float], largest_theta: Callable[[float], float | None]
) -> tuple[Channel, ...] | None:
    thetas = {share: largest_theta(share) for share in set(shares)}
    channels = []
    for (metric, term), share in zip(layout(spec), shares, strict=True):
        if (theta := thetas[share]) is None:
            return None
        channels.append(Channel(metric, term, m, theta))
    return tuple(channels)


def _additive_shares(spec: Spec) -> list[float]:
    return (shifts.free_shares if spec.privacy.accountant == "tight" else shifts.split_shares)(spec)


def _additive_levels(spec: Spec, honest: int) -> int:
    """Chooses m, the number of steps to which additive noise rounds a value."""
    privacy, shares = spec.privacy, _additive_shares(spec)
    ideal = gaussian.largest_shift(privacy.epsilon, privacy.noise_delta)
    # Summed noise of this variance departs from a Gaussian by far less than ε (Lemma 6).
    reach = tight.surprise(privacy.noise_delta, len(shares)) + privacy.epsilon
    smooth = 2**8 * len(shares) * reach**2 / privacy.epsilon
    fine = ideal * math.sqrt(max(shares) * max(honest * _DEVICE_VARIANCE, smooth))
    affordable = ideal * math.sqrt(min(shares) * honest * MAX_NOISE / 64)
    return math.ceil(min(max(fine, _MIN_LEVELS), affordable, limits.MAX_TRIALS))


def _additive_channels(
    spec: Spec, randomiser: Additive, m: int, order: float, honest: int, limit: float
) -> tuple[Channel, ...] | None:
    privacy, names, shares = spec.privacy, layout(spec), _additive_shares(spec)
    ideal = gaussian.largest_shift(privacy.epsilon, privacy.noise_delta)

    def channels(mu: float) -> tuple[Channel, ...]:
        variances = ((m / mu) ** 2 / (share * honest) for share in shares)
        return tuple(
            Channel(metric, term, m, 0.5, randomiser.parameter(variance))
            for (metric, term), variance in zip(names, variances, strict=True)
        )

    def fits(mu: float) -> bool:
        holds = certificate(spec, channels(mu), privacy.accountant, order, honest)
        return holds(privacy.epsilon * MARGIN)

    most_noise = m / math.sqrt(min(shares) * honest * limit / 8)
    if most_noise >= 2 * ideal or not fits(most_noise):
        return None
    return channels(boundary(fits, most_noise, 2 * ideal, 1e-7) * MARGIN)
