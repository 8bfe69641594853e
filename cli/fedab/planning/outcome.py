"""A metric's expected outcome, as a few weighted devices that the real encoding can be run on."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import betaincinv

from fedab.planning.reported_values import WeightedPeople
from fedab_common.encoding import Block
from fedab_common.encoding.block import Floats
from fedab_common.spec import Metric, Variable

POINTS = (np.arange(4_000) + 0.5) / 4_000  # the ranks at which a distribution is taken


@dataclass(frozen=True)
class Column:
    """One variable's bounds, and its mean and standard deviation where they are known."""

    bounds: tuple[float, float]
    given_mean: float | None
    given_sd: float | None

    @property
    def mean(self) -> float:
        """The given mean, or the middle of the bounds."""
        return sum(self.bounds) / 2 if self.given_mean is None else self.given_mean

    @property
    def largest_sd(self) -> float:
        """The standard deviation of an outcome that is always at a bound, as a binary one is."""
        return math.sqrt(max((self.mean - self.bounds[0]) * (self.bounds[1] - self.mean), 0))

    @property
    def sd(self) -> float:
        """The given standard deviation, up to the largest that the bounds allow; else that."""
        return self.largest_sd if self.given_sd is None else min(self.given_sd, self.largest_sd)

    @property
    def place(self) -> float:
        """Where the mean lies, from 0 at the lower bound to 1 at the upper."""
        return (self.mean - self.bounds[0]) / (self.bounds[1] - self.bounds[0])

    def two_points(self) -> tuple[Floats, Floats]:
        """Values within the bounds, and their weights, that have this mean and sd."""
        reach = self.sd / self.largest_sd if self.sd else 0.0
        values = np.clip(self.mean + reach * (np.array(self.bounds) - self.mean), *self.bounds)
        return values, np.array([1 - self.place, self.place])

    def beta(self) -> Floats:
        """A beta distribution; without an sd, one that falls away from the nearer bound."""
        (low, high), place = self.bounds, self.place
        if not self.sd:
            return np.full(len(POINTS), self.mean)
        size = max((self.largest_sd / self.sd) ** 2 - 1, 1e-6)
        if self.given_sd is None:
            size = 1 / min(place, 1 - place)
        values: Floats = low + (high - low) * betaincinv(place * size, (1 - place) * size, POINTS)
        return values


@dataclass(frozen=True)
class ExpectedOutcome:
    """A metric's outcome in one arm, and its denominator or covariate."""

    metric: Metric
    columns: tuple[Column, ...]
    correlation: float = 0.0
    skipped: float = 0.0
    points: Floats | None = field(default=None, compare=False)  # a quantile's whole distribution

    @property
    def per(self) -> float:
        """The denominator's mean; 1 unless the metric is a ratio."""
        return self.columns[1].mean if self.metric.denominator else 1.0

    @cached_property
    def level(self) -> float:
        """The metric's true value in this arm."""
        return float(self.metric.kind.level(self.metric, self))

    def mean(self, variable: Variable) -> float:
        """The mean of one of the metric's variables."""
        return self.columns[self.metric.variables.index(variable)].mean

    def quantile(self, variable: Variable, share: float) -> float:
        """The value below which this share of a quantile metric's distribution lies."""
        assert self.points is not None
        people = WeightedPeople({variable.key: self.points}, np.ones_like(self.points))
        return people.quantile(variable, share)

    @property
    def is_located(self) -> bool:
        """Whether the outcome's mean is known, and not just assumed to be mid-bounds."""
        return self.columns[0].given_mean is not None

    def allows(self, effect: float) -> bool:
        """Whether the bounds leave room for this effect."""
        low, high = self.metric.bounds
        if not self.is_located and self.points is None:
            return abs(effect * self.per) <= high - low
        return low <= self.level * self.per + effect * self.per <= high

    def moved(self, effect: float) -> Self:
        """The treated arm's outcome. With no mean given it stays in the middle, where spread is
        largest.
        """
        if self.points is not None:
            return replace(self, points=np.clip(self.points + effect, *self.metric.bounds))
        if not self.is_located:
            return self
        first = replace(self.columns[0], given_mean=self.columns[0].mean + effect * self.per)
        return replace(self, columns=(first, *self.columns[1:]))

    def channel_means(self, block: Block, share: float = 1.0) -> Floats:
        """The means of the block's channels, if this share of the devices is in its first cell.

        The rest carry nothing there, which is all that a comparison within one cell can see.
        """
        columns, weights = self._devices(len(block.variables))
        present = share * (1 - self.skipped)
        if present < 1:
            columns, weights = (
                [np.append(columns[0], np.nan)],
                np.append(present * weights, 1 - present),
            )
        channels = block.carry(columns, np.zeros_like(weights))
        return np.array([(channel * weights).sum() for channel in channels])

    def _devices(self, variables: int) -> tuple[list[Floats], Floats]:
        if self.points is not None:
            values, counts = np.unique(self.points, return_counts=True)
            return [values], counts / counts.sum()
        x, p = self.columns[0].two_points()
        if variables == 1:
            return [x], p
        # A weight may be negative: the channels' means are linear in them, and all that is used.
        y, q = self.columns[1].two_points()
        tie = self.correlation * math.sqrt(max(p.prod() * q.prod(), 0))
        weights = np.outer(p, q).ravel() + tie * np.array([1, -1, -1, 1])
        return [np.repeat(x, 2), np.tile(y, 2)], weights
