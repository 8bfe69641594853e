"""Exact samplers on the system's cryptographic randomness, in time that is flat in the size.

Every law is drawn by rejection from a staircase: one kind for the log-concave laws, and one for
Pólya's. Floating point only settles comparisons that are clear by a wide margin; interval
arithmetic settles the rest, with as many digits and random bits as it takes. No tail is cut off.

Neither the chance of that slow path nor its number of operations follows the sample, since a
server's response time must not show its noise.
"""

import math
from bisect import bisect_right
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from itertools import pairwise
from secrets import randbelow, randbits
from typing import NamedTuple, Protocol

from fedab_common.privacy.intervals import Interval, log, log_factorial

_GUARD = 2.0**-40  # some thousands of times the rounding error of one operation
_STIRLING_FROM = 32  # where three terms of the series are as good as floating point
_STEPS = tuple(map(float, range(_STIRLING_FROM)))


class Law(Protocol):
    """A mass function f, described relative to its mode."""

    @property
    def mode(self) -> int:
        """The value with the greatest mass."""

    def log_ratio(self, offset: int) -> float:
        """log f(mode + offset)/f(mode), to within `tolerance`; −∞ outside the support."""

    def log_mass(self, k: int, digits: int) -> Interval:
        """log f(k) inside the support, plus a constant."""


class LogConcave(Law, Protocol):
    """A law whose mass function is log-concave."""

    @property
    def variance(self) -> float:
        """The variance, roughly. It only sets the width of the proposals."""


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


@dataclass(frozen=True, slots=True)
class Polya:
    """The negative binomial law, with mass proportional to Γ(k + shape)/k!·exp(−k/scale).

    The shape is above 0 and at most 1, where the law is geometric. So the mass falls from k = 0 on.
    """

    shape: float
    scale: float
    mode: int = 0

    def log_ratio(self, offset: int) -> float:
        """Approximates log f(offset)/f(0), by the same operations for every offset from 0 on."""
        shape, moved = self.shape, offset + _STIRLING_FROM
        gammas = _log_rising(moved, shape - 1) + (shape - 1) * math.log(moved + 1)
        # In floats, since Python makes small integers faster than large ones.
        x = float(offset)
        passed = math.prod([(x + j + shape) / (x + j + 1.0) for j in _STEPS])
        return gammas - math.log(passed) - math.lgamma(shape) - offset / self.scale

    def log_mass(self, k: int, digits: int) -> Interval:
        """Encloses log f(k), plus a constant, to about so many digits."""
        gammas = log_factorial(k + Fraction(self.shape) - 1, digits) - log_factorial(k, digits)
        return gammas - Interval(k / Fraction(self.scale))


class Stair(NamedTuple):
    """One stair above a Pólya law: f/f(0) is at most 2^−halvings from `start` on."""

    start: int
    halvings: int
    first_ticket: int  # a proposal is a uniform ticket; each value here has 2^ticket_bits of them
    ticket_bits: int


class Staircase(NamedTuple):
    """Stairs that double in length. The last repeats for ever, at half the height each time."""

    stairs: tuple[Stair, ...]
    last_width: int
    tickets: int


def draw(law: LogConcave) -> int:
    """Draws one exact sample by rejection. About half of the proposals are accepted."""
    width = halving_width(law)
    while True:
        halvings = _halvings()
        place = randbelow(2 * width)
        offset = halvings * width + place // 2
        if place % 2:
            offset = -offset - 1
        if _accepts(law, width, offset, halvings):
            return law.mode + offset


def draw_polya(law: Polya) -> int:
    """Draws one exact sample by rejection. Over a third of the proposals are accepted."""
    stairs, last_width, tickets = staircase(law)
    while True:
        ticket = randbelow(tickets)
        index = bisect_right(stairs, ticket, key=lambda stair: stair.first_ticket) - 1
        stair = stairs[index]
        repeats = _halvings() * (index == len(stairs) - 1)  # drawn for every stair, to hide which
        k = stair.start + repeats * last_width + (ticket - stair.first_ticket >> stair.ticket_bits)
        log_ratio = law.log_ratio(k)
        if _decide(law, k, stair.halvings + repeats, log_ratio, polya_tolerance(log_ratio)):
            return k


def draw_laplace(scale: float, shape: float = 1.0) -> int:
    """Draws discrete Laplace noise, with mass proportional to exp(−|k|/scale), or a part of it.

    Independent parts whose shapes add up to 1 add up to exactly that noise (Lemma 14).
    """
    law = Polya(shape, scale)
    return draw_polya(law) - draw_polya(law)


@lru_cache(maxsize=256)
def staircase(law: Polya) -> Staircase:
    """Builds the proposals for a Pólya law, whose mass falls by exp(−1/scale) or more a step."""
    last_width = int(0.7 * law.scale) + 1  # over which f at least halves
    starts = [0, *(1 << power for power in range(last_width.bit_length()))]
    widths = [end - start for start, end in pairwise(starts)] + [last_width]
    falls = [max(0, math.floor(-law.log_ratio(start) / math.log(2) - 2.0**-20)) for start in starts]
    stairs, tickets = [], 0
    for start, width, halvings in zip(starts, widths, falls, strict=True):
        # The last stair holds the tickets of its repeats too, which are as many again.
        bits = max(falls) - halvings + (start == starts[-1])
        stairs.append(Stair(start, halvings, tickets, bits))
        tickets += width << bits
    return Staircase(tuple(stairs), last_width, tickets)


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


def polya_tolerance(log_ratio: float) -> float:
    """A generous bound on the error of `Polya.log_ratio`. It is constant but for the far tail."""
    return _GUARD * (1024 + max(256, abs(log_ratio)))


def _halvings() -> int:
    """Counts the tails before the first head of a fair coin."""
    halvings = 0
    while not (coins := randbits(64)):  # many at once: a loop over each would show the count
        halvings += 64
    return halvings + 64 - coins.bit_length()


def _accepts(law: LogConcave, width: int, offset: int, halvings: int) -> bool:
    """True with probability exactly 2^halvings·f(mode + offset)/f(mode)."""
    log_ratio = law.log_ratio(offset)
    if log_ratio == -math.inf:
        return False
    return _decide(law, offset, halvings, log_ratio, tolerance(width, offset, log_ratio))


def _decide(law: Law, offset: int, halvings: int, log_ratio: float, error: float) -> bool:
    """Does `_accepts` for a proposal in the support, from a `log_ratio` within this error."""
    # The uniform variate lies in [drawn, drawn + 1)/2^bits; more bits are drawn only if needed.
    bits, drawn = 52, randbits(52)
    estimate = log_ratio + (halvings + bits) * math.log(2)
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


def _log_rising(count: int, offset: float) -> float:
    """log((count + offset)!/count!) − offset·log(count + 1), free of large cancellation."""
    start, end = count + 1, count + 1 + offset
    # Beyond 2⁵³, offset/start can round to −1.
    growth = math.log1p(offset / start) if 2 * end > start else math.log(end / start)
    return (end - 0.5) * growth - offset + _stirling(end) - _stirling(start)


def _stirling(x: float) -> float:
    """What Stirling's formula leaves of log Γ(x)."""
    if x < _STIRLING_FROM:
        return math.lgamma(x) - (x - 0.5) * math.log(x) + x - math.log(2 * math.pi) / 2
    square = 1 / (x * x)
    return (1 / 12 - square * (1 / 360 - square / 1260)) / x
