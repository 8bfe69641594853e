"""Where simulated devices come from, and the few sums that a sample of them is reduced to."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fedab.data import Rows
from fedab_client.fleet.synthetic import Synthetic
from fedab_common.encoding import expand, layout, to_unit
from fedab_common.errors import InvalidInput
from fedab_common.spec import Metric, Spec, Variable
from fedab_server.estimator.moments import Floats

_BLOCK = 1 << 17  # values held at once: small enough for the processor's cache
_CHANCE_IMBALANCE = 3.29  # standard errors: p = 0.001
_MULTINOMIAL_GAIN = 8  # a binomial draw costs about as much as this many index draws


@dataclass(frozen=True)
class Sample:
    """Many samples of n devices each: one row a repeat, one column a channel."""

    n: int
    mean: Floats  # of the devices' channel values
    square: Floats  # the mean of their squares, which sets the variance of their counts


class Population(ABC):
    @abstractmethod
    def sample(self, arm: int, n: int, repeats: int, rng: np.random.Generator) -> Sample: ...

    @abstractmethod
    def level(self, metric: Metric, arm: int) -> float:
        """The metric's true value in an arm."""


def channel_values(spec: Spec, values: Mapping[str, Floats]) -> list[Floats]:
    """`encoding.encode` for many devices at once. A value with no `missing` rule stays NaN."""
    return [
        channel
        for metric in spec.metrics
        for channel in expand(*(to_unit(_reported(v, values), v.bounds) for v in metric.variables))
    ]


def _reported(variable: Variable, values: Mapping[str, Floats]) -> Floats:
    column = values[variable.column]
    if variable.missing is not None:
        column = np.where(np.isnan(column), variable.missing, column)
    return np.clip(column, *variable.bounds)


class Drawn(Population):
    """Devices drawn from named distributions."""

    def __init__(self, spec: Spec, source: Synthetic) -> None:
        self._spec, self._source = spec, source

    def level(self, metric: Metric, arm: int) -> float:
        return self._source.mean(metric, arm)

    def sample(self, arm: int, n: int, repeats: int, rng: np.random.Generator) -> Sample:
        total, squares = np.zeros((2, repeats, len(layout(self._spec))))
        rows = max(1, _BLOCK // n)
        for first in range(0, repeats, rows):
            block = slice(first, min(first + rows, repeats))
            for done in range(0, n, _BLOCK):
                shape = (block.stop - first, min(_BLOCK, n - done))
                values = channel_values(self._spec, self._source.draw(arm, shape, rng))
                for index, channel in enumerate(values):
                    total[block, index] += channel.sum(axis=1)
                    squares[block, index] += np.einsum("ij,ij->i", channel, channel)
        return Sample(n, total / n, squares / n)


class Resampled(Population):
    """Devices drawn with replacement from each arm's rows that have something to report."""

    def __init__(self, spec: Spec, rows: Rows) -> None:
        encoded = np.column_stack(channel_values(spec, rows.values))
        complete = ~np.isnan(encoded).any(axis=1)
        self._spec, self._values = spec, rows.values
        self._members = [complete & (rows.arms == arm) for arm in range(len(spec.arms))]
        self.sizes = tuple(int(members.sum()) for members in self._members)
        for name, size in zip(spec.arms, self.sizes, strict=True):
            if not size:
                raise InvalidInput(
                    f"Arm {name!r} has no row with an outcome, so there is nothing to resample. "
                    "Check the data, or take the arm out of the spec."
                )
        self.imbalanced = [
            metric.name
            for metric in spec.metrics
            if metric.covariate and self._balance(metric, encoded) > _CHANCE_IMBALANCE
        ]
        self._kinds = [np.unique(encoded[m], axis=0, return_counts=True) for m in self._members]

    def _balance(self, metric: Metric, encoded: Floats) -> float:
        """Shifts the covariate to one mean in all arms; gives the largest shift's z-score.

        CUPED rests on that equality, which random assignment gives to populations. A file's arms
        miss it by chance, and resampling would turn their miss into a bias of every repeat.
        """
        first = layout(self._spec).index((metric.name, "x"))
        pooled, largest = encoded[np.any(self._members, axis=0), first + 2], 0.0
        for members, size in zip(self._members, self.sizes, strict=True):
            u, v = encoded[members, first], encoded[members, first + 2]
            shift = pooled.mean() - v.mean()
            channels = np.column_stack(expand(u, v + shift))
            encoded[members, first : first + channels.shape[1]] = channels
            error = pooled.std() * np.sqrt(1 / size - 1 / len(pooled))
            largest = max(largest, abs(shift) / (error + 1e-12))
        return largest

    def level(self, metric: Metric, arm: int) -> float:
        means = [_reported(v, self._values)[self._members[arm]].mean() for v in metric.variables]
        if metric.denominator and means[1] == 0:
            raise InvalidInput(
                f"The denominator of {metric.name!r} is 0 in every row of arm "
                f"{self._spec.arms[arm]!r}, so the ratio has no value. Check its column."
            )
        return float(means[0] / means[1] if metric.denominator else means[0])

    def sample(self, arm: int, n: int, repeats: int, rng: np.random.Generator) -> Sample:
        kinds, counts = self._kinds[arm]
        features = np.ascontiguousarray(np.hstack([kinds, kinds**2]).T)
        owners = np.repeat(np.arange(len(kinds)), counts)
        rows = max(1, _BLOCK // len(kinds))
        means = np.empty((repeats, len(features)))
        for first in range(0, repeats, rows):
            size = min(rows, repeats - first)
            if n >= _MULTINOMIAL_GAIN * len(kinds):
                drawn = rng.multinomial(n, counts / len(owners), size)
            else:
                picks = (owners[rng.integers(len(owners), size=n)] for _ in range(size))
                drawn = np.array([np.bincount(pick, minlength=len(kinds)) for pick in picks])
            # Not a BLAS product, whose last bits can depend on the number of threads.
            means[first : first + size] = np.einsum("rk,ck->rc", drawn / n, features)
        return Sample(n, *np.hsplit(means, 2))
