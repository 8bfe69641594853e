"""Exact samplers on the system's cryptographic randomness, in time that is flat in the size.

All three laws are log-concave, and one rejection sampler serves them. Floating point only
settles comparisons that are clear by a wide margin; interval arithmetic settles the rest, with
as many digits and random bits as it takes. No tail is cut off.

Neither the chance of that slow path nor its number of operations follows the sample, since a
server's response time must not show its noise.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from secrets import randbelow, randbits
from typing import Protocol

from fedab_common.privacy.intervals import Interval, log, log_factorial

_GUARD = 2.0**-40  # some thousands of times the rounding error of one operation


class LogConcave(Protocol):
    """A log-concave mass function f, described relative to its mode."""

    @property
    def mode(self) -> int:
        """The value with the greatest mass."""

    @property
    def variance(self) -> float:
        """The variance, roughly. It only sets the width of the proposals."""

    def log_ratio(self, offset: int) -> float:
        """log f(mode + offset)/f(mode), to within `tolerance`; −∞ outside the support."""

    def log_mass(self, k: int, digits: int) -> Interval:
        """log f(k) inside the support, plus a constant."""


class Binomial:
    """Binomial(trials, heads/(heads + tails))."""

    def __init__(self, trials: int, heads: int, tails: int) -> None:
        self._trials, self._heads, self._tails = trials, heads, tails
        self.mode = (trials + 1) * heads // (heads + tails)
        self.variance = trials * heads * tails / (heads + tails) ** 2
        self._tilt = math.log((trials - self.mode + 1) * heads / ((self.mode + 1) * tails))

    def log_ratio(self, offset: int) -> float:
        """Approximates log f(mode + offset)/f(mode); −∞ outside 0 to `trials`."""
        if not 0 <= self.mode + offset <= self._trials:
            return -math.inf
        bend = _log_rising(self.mode, offset) + _log_rising(self._trials - self.mode, -offset)
        return offset * self._tilt - bend

    def log_mass(self, k: int, digits: int) -> Interval:
        """Encloses log f(k), plus a constant, to about so many digits."""
        odds = log(self._heads, digits) - log(self._tails, digits)
        return odds * k - log_factorial(k, digits) - log_factorial(self._trials - k, digits)


class Poisson:
    """Poisson(mean), for exactly the number that the float stands for."""

    def __init__(self, mean: float) -> None:
        self.mode = math.floor(mean)
        self.variance = mean
        self._tilt = math.log(mean / (self.mode + 1))

    def log_ratio(self, offset: int) -> float:
        """Approximates log f(mode + offset)/f(mode); −∞ below 0."""
        if self.mode + offset < 0:
            return -math.inf
        return offset * self._tilt - _log_rising(self.mode, offset)

    def log_mass(self, k: int, digits: int) -> Interval:
        """Encloses log f(k), plus a constant, to about so many digits."""
        top, bottom = self.variance.as_integer_ratio()
        return (log(top, digits) - log(bottom, digits)) * k - log_factorial(k, digits)


@dataclass(frozen=True, slots=True)
class DiscreteGaussian:
    """Mass proportional to exp(−k²/(2·variance)) on the integers."""

    variance: float
    mode: int = 0

    def log_ratio(self, offset: int) -> float:
        """Approximates log f(offset)/f(0)."""
        return -offset * offset / (2 * self.variance)

    def log_mass(self, k: int, digits: int) -> Interval:
        """Gives log f(k), plus a constant, exactly."""
        return Interval(-k * k / (2 * Fraction(self.variance)))


def draw(law: LogConcave) -> int:
    """Draws one exact sample by rejection. About half of the proposals are accepted."""
    width = halving_width(law)
    while True:
        halvings = 0
        while not (coins := randbits(64)):  # many at once: a loop over each would show the count
            halvings += 64
        halvings += 64 - coins.bit_length()
        place = randbelow(2 * width)
        offset = halvings * width + place // 2
        if place % 2:
            offset = -offset - 1
        if _accepts(law, width, offset, halvings):
            return law.mode + offset


def halving_width(law: LogConcave) -> int:
    """A distance from the mode at which f has halved on both sides.

    By log-concavity, f then halves again, at least, with every further such distance.
    """
    width = int(1.19 * math.sqrt(law.variance)) + 1
    while max(law.log_ratio(width), law.log_ratio(-width)) > -0.7:
        width += width // 8 + 1
    return width


def tolerance(width: int, offset: int, log_ratio: float) -> float:
    """A generous bound on the error of `log_ratio`. It is constant but for the far tails."""
    return _GUARD * (1024 + max(16 * width + 256, abs(offset) + abs(log_ratio)))


def _accepts(law: LogConcave, width: int, offset: int, halvings: int) -> bool:
    """True with probability exactly 2^halvings·f(mode + offset)/f(mode)."""
    log_ratio = law.log_ratio(offset)
    if log_ratio == -math.inf:
        return False
    # The uniform variate lies in [drawn, drawn + 1)/2^bits; more bits are drawn only if needed.
    bits, drawn = 52, randbits(52)
    estimate = log_ratio + (halvings + bits) * math.log(2)
    error = tolerance(width, offset, log_ratio)
    if math.log(drawn + 1) < estimate - error:
        return True
    if drawn and math.log(drawn) > estimate + error:
        return False
    while True:
        ratio = law.log_mass(law.mode + offset, bits) - law.log_mass(law.mode, bits)
        threshold = ratio + log(2, bits) * (halvings + bits)
        if log(drawn + 1, bits).below(threshold):
            return True
        if drawn and threshold.below(log(drawn, bits)):
            return False
        bits, drawn = 2 * bits, drawn << bits | randbits(bits)


def _log_rising(count: int, offset: int) -> float:
    """log((count + offset)!/count!) − offset·log(count + 1), free of large cancellation."""
    start, end = count + 1, count + 1 + offset
    # Beyond 2⁵³, offset/start can round to −1.
    growth = math.log1p(offset / start) if 2 * end > start else math.log(end / start)
    return (end - 0.5) * growth - offset + _stirling(end) - _stirling(start)


def _stirling(x: int) -> float:
    """What Stirling's formula leaves of log Γ(x)."""
    if x < 32:
        return math.lgamma(x) - (x - 0.5) * math.log(x) + x - math.log(2 * math.pi) / 2
    square = 1 / (x * x)
    return (1 / 12 - square * (1 / 360 - square / 1260)) / x
