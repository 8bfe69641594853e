"""Interval arithmetic for logarithms: each result is sure to contain the true value."""

import math
from dataclasses import dataclass
from decimal import Context
from fractions import Fraction
from functools import cache


@dataclass(frozen=True, slots=True)
class Interval:
    """The numbers within `radius` of `centre`. Arithmetic on it is exact."""

    centre: Fraction
    radius: Fraction = Fraction(0)

    def __add__(self, other: "Interval") -> "Interval":
        return Interval(self.centre + other.centre, self.radius + other.radius)

    def __sub__(self, other: "Interval") -> "Interval":
        return Interval(self.centre - other.centre, self.radius + other.radius)

    def __mul__(self, factor: int | Fraction) -> "Interval":
        return Interval(self.centre * factor, abs(self.radius * factor))

    def below(self, other: "Interval") -> bool:
        """Whether every number in this interval is below every number in the other."""
        return self.centre + self.radius < other.centre - other.radius


def log(n: int, digits: int) -> Interval:
    """ln n, for n ≥ 1. Decimal rounds it correctly, so it errs by less than its last digit."""
    nearest = Fraction(Context(digits, traps=[]).ln(n))
    return Interval(nearest, nearest / 10 ** (digits - 1))


def log_factorial(n: int | Fraction, digits: int) -> Interval:
    """ln Γ(n + 1) − ½·ln 2π for n > −1, by Stirling's series for ln Γ(z).

    For z > 0 the series errs by less than the first term left out. Every n is moved up by the
    same distance, to a z at which that term shrinks to nothing as `digits` grows.
    """
    z = n + digits + 1
    *terms, left_out = (
        _bernoulli(k) / (k * (k - 1) * z ** (k - 1)) for k in range(2, digits // 2 + 4, 2)
    )
    series = Interval(sum(terms, Fraction(-z)), abs(left_out))
    top, bottom = z.numerator, z.denominator
    log_bottom = log(bottom, digits)
    # The product of n + 1, …, z − 1, by which Γ(z) exceeds Γ(n + 1).
    moved = log(math.prod(range(top - digits * bottom, top, bottom)), digits) - log_bottom * digits
    return (log(top, digits) - log_bottom) * (z - Fraction(1, 2)) + series - moved


@cache
def _bernoulli(n: int) -> Fraction:
    earlier = (math.comb(n + 1, k) * _bernoulli(k) for k in range(n))
    return -sum(earlier, Fraction(0)) / (n + 1) if n else Fraction(1)
