"""The closed-form bound for PBM: a channel's sum hides a device as a Gaussian shift does."""

import math

TAIL_SHARE = 2.0**-10  # the part of δ that pays for the rare events which the bounds leave out


def surprise(delta: float, channels: int) -> float:
    """L such that an event of probability e⁻ᴸ in each channel costs δ·TAIL_SHARE in all."""
    return math.log(channels / (delta * TAIL_SHARE))


def fair_coins(trials: int, theta: float, surprise: float) -> int:
    """How many of these trials are fair coins, except with probability e^−surprise (Lemma 4)."""
    biased = 2 * theta * trials
    excess = surprise / 3 + math.sqrt(surprise**2 / 9 + 2 * biased * surprise)
    return max(0, trials - math.ceil((biased + excess) * (1 + 2.0**-40)))


def slope(coins: int) -> float:
    """κ of Lemma 1: a point mass of Binomial(coins, ½) over the isoperimetric function."""
    return 2 * math.sqrt(coins + 2) / (coins + 1)


def coin_weight(m: int, theta: float, coins: int) -> float:
    """The squared Gaussian shift for a unit move of the channel's value (Lemma 3)."""
    return (slope(coins) * m * theta / (1 - 2 * theta)) ** 2


def weight(m: int, theta: float, honest: int, surprise: float) -> float:
    """The `coin_weight` of a channel that only the other honest devices' fair coins hide."""
    return coin_weight(m, theta, fair_coins(m * (honest - 1), theta, surprise))
