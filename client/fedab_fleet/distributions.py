"""The distributions that `--outcome` can name. Each knows its mean and quantiles."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, fields
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from fedab_common.errors import InvalidInput

Size = int | tuple[int, ...]
Floats = NDArray[np.float64]


class Distribution(ABC):
    @abstractmethod
    def draw(self, size: Size, rng: np.random.Generator) -> Floats: ...

    @abstractmethod
    def clipped_mean(self, low: float, high: float) -> float: ...

    @abstractmethod
    def share_above(self, threshold: float) -> float: ...

    @abstractmethod
    def quantile(self, q: float) -> float:
        """The least value with at least the share q at or below it."""


def _require(holds: bool, rule: str) -> None:
    if not holds:
        raise InvalidInput(rule)


def _clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


def _phi(z: float) -> float:
    return math.erfc(-z / math.sqrt(2)) / 2


@dataclass(frozen=True)
class Constant(Distribution):
    value: float

    def draw(self, size: Size, rng: np.random.Generator) -> Floats:
        return np.full(size, self.value, dtype=np.float64)

    def clipped_mean(self, low: float, high: float) -> float:
        return _clip(self.value, low, high)

    def share_above(self, threshold: float) -> float:
        return float(self.value > threshold)

    def quantile(self, q: float) -> float:
        return self.value


@dataclass(frozen=True)
class Bernoulli(Distribution):
    p: float

    def __post_init__(self) -> None:
        _require(0 <= self.p <= 1, "p must be from 0 to 1")

    def draw(self, size: Size, rng: np.random.Generator) -> Floats:
        return (rng.random(size) < self.p).astype(np.float64)

    def clipped_mean(self, low: float, high: float) -> float:
        return self.p * _clip(1, low, high) + (1 - self.p) * _clip(0, low, high)

    def share_above(self, threshold: float) -> float:
        return self.p * (threshold < 1) + (1 - self.p) * (threshold < 0)

    def quantile(self, q: float) -> float:
        return float(q + self.p > 1)


@dataclass(frozen=True)
class Uniform(Distribution):
    low: float
    high: float

    def __post_init__(self) -> None:
        _require(self.low < self.high, "low must be below high")

    def draw(self, size: Size, rng: np.random.Generator) -> Floats:
        return rng.uniform(self.low, self.high, size)

    def clipped_mean(self, low: float, high: float) -> float:
        start, end = _clip(low, self.low, self.high), _clip(high, self.low, self.high)
        inside = (end - start) * (start + end) / 2
        area = low * (start - self.low) + inside + high * (self.high - end)
        return area / (self.high - self.low)

    def share_above(self, threshold: float) -> float:
        return _clip((self.high - threshold) / (self.high - self.low), 0, 1)

    def quantile(self, q: float) -> float:
        return self.low + q * (self.high - self.low)


@dataclass(frozen=True)
class Normal(Distribution):
    mean: float
    sd: float

    def __post_init__(self) -> None:
        _require(self.sd > 0, "sd must be above 0")

    def draw(self, size: Size, rng: np.random.Generator) -> Floats:
        return rng.normal(self.mean, self.sd, size)

    def clipped_mean(self, low: float, high: float) -> float:
        a, b = (low - self.mean) / self.sd, (high - self.mean) / self.sd
        density = (math.exp(-a * a / 2) - math.exp(-b * b / 2)) / math.sqrt(2 * math.pi)
        inside = self.mean * (_phi(b) - _phi(a)) + self.sd * density
        return low * _phi(a) + inside + high * _phi(-b)

    def share_above(self, threshold: float) -> float:
        return _phi((self.mean - threshold) / self.sd)

    def quantile(self, q: float) -> float:
        return NormalDist(self.mean, self.sd).inv_cdf(q)


@dataclass(frozen=True)
class Lognormal(Distribution):
    """exp(N(mu, sigma²))."""

    mu: float
    sigma: float

    def __post_init__(self) -> None:
        _require(0 < self.sigma <= 10, "sigma must be above 0 and at most 10")
        _require(abs(self.mu) <= 100, "mu, the mean of the logarithm, must lie within ±100")

    def draw(self, size: Size, rng: np.random.Generator) -> Floats:
        return rng.lognormal(self.mu, self.sigma, size)

    def clipped_mean(self, low: float, high: float) -> float:
        a, b = ((math.log(x) - self.mu) / self.sigma if x > 0 else -math.inf for x in (low, high))
        whole = math.exp(self.mu + self.sigma**2 / 2)
        inside = whole * (_phi(b - self.sigma) - _phi(a - self.sigma))
        return low * _phi(a) + inside + high * _phi(-b)

    def share_above(self, threshold: float) -> float:
        return _phi((self.mu - math.log(threshold)) / self.sigma) if threshold > 0 else 1.0

    def quantile(self, q: float) -> float:
        return math.exp(NormalDist(self.mu, self.sigma).inv_cdf(q))


@dataclass(frozen=True)
class Exponential(Distribution):
    mean: float

    def __post_init__(self) -> None:
        _require(self.mean > 0, "the mean must be above 0")

    def draw(self, size: Size, rng: np.random.Generator) -> Floats:
        return rng.exponential(self.mean, size)

    def clipped_mean(self, low: float, high: float) -> float:
        if high <= 0:
            return high
        start = max(low, 0.0)
        beyond = self.mean * math.exp(-start / self.mean)
        return start - beyond * math.expm1((start - high) / self.mean)

    def share_above(self, threshold: float) -> float:
        return math.exp(-max(threshold, 0) / self.mean)

    def quantile(self, q: float) -> float:
        return -self.mean * math.log1p(-q)


@dataclass(frozen=True)
class Poisson(Distribution):
    mean: float

    def __post_init__(self) -> None:
        _require(0 < self.mean <= 1e6, "the mean must be above 0 and at most 1e6")

    def draw(self, size: Size, rng: np.random.Generator) -> Floats:
        return rng.poisson(self.mean, size).astype(np.float64)

    def clipped_mean(self, low: float, high: float) -> float:
        return math.fsum(_clip(k, low, high) * mass for k, mass in self._masses())

    def share_above(self, threshold: float) -> float:
        return math.fsum(mass for k, mass in self._masses() if k > threshold)

    def quantile(self, q: float) -> float:
        for k, mass in self._masses():  # noqa: B007 (the last stands for all beyond)
            if (q := q - mass) <= 0:
                break
        return float(k)

    def _masses(self) -> Iterator[tuple[int, float]]:
        reach = 12 * math.sqrt(self.mean) + 40  # the mass beyond is below 1e-30
        for k in range(max(0, int(self.mean - reach)), int(self.mean + reach)):
            yield k, math.exp(k * math.log(self.mean) - self.mean - math.lgamma(k + 1))


_KINDS = (Bernoulli, Constant, Exponential, Lognormal, Normal, Poisson, Uniform)
_BY_NAME = {kind.__name__.lower(): kind for kind in _KINDS}
_USAGE = {
    name: f"{name}({', '.join(field.name for field in fields(kind))})"
    for name, kind in _BY_NAME.items()
}


def parse(text: str) -> Distribution:
    """A distribution from text such as `normal(0, 1)`."""
    call = re.fullmatch(r"(\w+)\s*\((.*)\)", text.strip().lower())
    if not call or call[1] not in _BY_NAME:
        raise InvalidInput(
            f"{text.strip()!r} is not a distribution. Use one of {', '.join(_USAGE.values())}."
        )
    kind = _BY_NAME[call[1]]
    try:
        numbers = [float(part) for part in call[2].split(",")]
    except ValueError:
        numbers = []
    if len(numbers) != len(fields(kind)) or not all(abs(x) <= 1e50 for x in numbers):
        raise InvalidInput(f"{text.strip()!r} must be {_USAGE[call[1]]}, with finite numbers.")
    try:
        return kind(*numbers)
    except InvalidInput as error:
        raise InvalidInput(f"In {text.strip()!r}, {error}.") from None
