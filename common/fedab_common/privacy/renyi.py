"""One PBM channel's Rényi divergence: over all inputs, and the paper's for the extreme pair."""

import math

import numpy as np
from numpy.typing import NDArray

_EXACT_WORK = 2**16  # honest·m², up to which the convolution is quick enough to calibrate with
_SURPRISE = 80.0
_REMAINDER = 1e-30  # above 4e^−_SURPRISE, plus all that can underflow

Floats = NDArray[np.float64]


def certified(m: int, theta: float, honest: int, order: float) -> float:
    """A bound for every pair of inputs, both ways, whatever the others hold (Lemma 9)."""
    pq, trials = 0.25 - theta**2, honest * m
    gain = 2 * theta / pq
    tilt = (order - 1) * gain / honest
    bend = tilt * gain / 2 * (1 + 2.0**-40)  # rounded up, because 1 − bend can cancel
    bound = 2 * m * math.atanh(2 * theta)
    if bend < 1:
        offset = theta * (m + 1)
        linear = tilt * offset + trials * tilt**2 * min(pq / 2 + theta * tilt / 12, 1 / 8)
        square = (theta * m) ** 2 / 3 + (offset + tilt * trials / 4) ** 2 / (1 - bend)
        moment = linear + 2 * bend / trials * square - math.log1p(-bend) / 2
        bound = min(bound, moment / (order - 1))
    return bound * (1 + 2.0**-30)


def divergence(m: int, theta: float, honest: int, order: float) -> float:
    """The better of the paper's two figures for the extreme pair, as far as time allows."""
    bound = approximate(m, theta, honest, order)
    if m > 1 and honest * m * m <= _EXACT_WORK:
        return min(bound, exact(m, theta, honest, order))
    return bound


def exact(m: int, theta: float, honest: int, order: float) -> float:
    """The divergence of the extreme pair, by convolution in log space, in O(honest·m²)."""
    others = m * (honest - 1)
    rest = _log_binomial(others, 0.5 - theta, 0, others)
    low = _log_binomial(others + m, 0.5 - theta, 0, others + m)
    high = np.full(others + m + 1, -np.inf)
    for count, log_mass in enumerate(_log_binomial(m, 0.5 + theta, 0, m)):
        span = slice(count, count + others + 1)
        high[span] = np.logaddexp(high[span], rest + log_mass)
    moment = max(_log_sum(low + power * (high - low)) for power in (order, 1 - order))
    return (moment + 2.0**-40 * order * (others + m)) / (order - 1)


def approximate(m: int, theta: float, honest: int, order: float) -> float:
    """m times the divergence for one trial a device: an upper bound on `exact` (Lemma 10).

    The paper sums over all honest + 1 outcomes. This sums over a window of O(√honest + order)
    and adds a bound on the rest.
    """
    p, q = 0.5 - theta, 0.5 + theta
    gain = 2 * theta / (p * q)
    reach = order * gain * q / p / 2 + math.sqrt(honest * _SURPRISE / 2)
    first = max(0, math.floor(honest * p - reach) - 1)
    last = min(honest, math.ceil(honest * p + reach) + 1)
    log_mass = _log_binomial(honest, p, first, last)
    mass = np.exp(log_mass)
    excess = gain * (np.arange(first, last + 1) / honest - p)  # the likelihood ratio, less 1
    log_ratio = np.log1p(excess)

    def log_moment(power: float) -> float:
        exponent = power * log_ratio
        if exponent.max() > 600:
            return _log_sum(log_mass + exponent) + 2.0**-30
        # The linear term has mean zero. Taking it out leaves terms that are all non-negative.
        linear = power * excess
        terms = np.expm1(exponent) - linear + 2.0**-48 * np.abs(linear)
        return math.log1p(float((mass * terms).sum()) + _REMAINDER)

    return m * max(log_moment(order), log_moment(1 - order)) / (order - 1) * (1 + 2.0**-26)


def _log_binomial(trials: int, p: float, first: int, last: int) -> Floats:
    """log P(Binomial(trials, p) = k), given first ≤ k ≤ last; so never below the plain mass."""
    counts = np.arange(first, last, dtype=np.float64)
    steps = np.log((trials - counts) * p / ((counts + 1) * (1 - p)))
    # Summing outwards from the mode keeps the rounding error least where the mass is.
    mode = int(np.count_nonzero(steps > 0))
    below = -np.cumsum(steps[:mode][::-1])[::-1]
    log_mass: Floats = np.concatenate((below, [0.0], np.cumsum(steps[mode:])))
    return log_mass - _log_sum(log_mass)


def _log_sum(logs: Floats) -> float:
    peak = float(logs.max())
    return peak + math.log(np.exp(logs - peak).sum())
