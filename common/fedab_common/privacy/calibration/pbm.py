"""Chooses m and θ for PBM, and a trustee's coins."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from fedab_common import limits
from fedab_common.encoding import layout
from fedab_common.plan import Channel
from fedab_common.privacy import gaussian, renyi, shifts, tight
from fedab_common.privacy.search import MARGIN, boundary
from fedab_common.privacy.validation import MAX_COINS, MAX_THETA, MIN_THETA
from fedab_common.spec import Spec

_THETA = 2.0**-8  # the tight bound adds about 3θ to the noise, and m costs only log m bits
_MIN_TRIALS = 2**10


def with_coins(spec: Spec, channels: Sequence[Channel]) -> tuple[Channel, ...] | None:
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


def by_tight(spec: Spec, honest: int) -> tuple[Channel, ...] | None:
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


def by_renyi(spec: Spec, order: float, honest: int) -> tuple[Channel, ...] | None:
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
