"""Outcomes drawn from named distributions, so that the true effect is known."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from fedab_client.fleet import distributions
from fedab_client.fleet.distributions import Distribution, Floats, Size
from fedab_common.errors import InvalidInput
from fedab_common.spec import Metric, Spec


@dataclass(frozen=True)
class Synthetic:
    """For each column, one distribution for each arm. Columns are independent."""

    columns: Mapping[str, tuple[Distribution, ...]]

    @classmethod
    def parse(cls, spec: Spec, outcomes: Sequence[str]) -> Self:
        """Reads `COLUMN=DIST;DIST` texts. A column not named is uniform over its bounds."""
        named: dict[str, tuple[Distribution, ...]] = {}
        for outcome in [outcomes] if isinstance(outcomes, str) else outcomes:
            column, by_arm = _parse_outcome(spec, outcome)
            if column in named:
                raise InvalidInput(f"Column {column!r} has two outcomes. Give it once.")
            named[column] = by_arm
        for metric in spec.metrics:
            for variable in metric.variables:
                default = distributions.Uniform(*variable.bounds)
                named.setdefault(variable.column, (default,) * len(spec.arms))
        return cls({column: named[column] for column in spec.columns})

    def draw(self, arm: int, size: Size, rng: np.random.Generator) -> dict[str, Floats]:
        """Every column's values for devices of one arm, not clipped."""
        return {column: by_arm[arm].draw(size, rng) for column, by_arm in self.columns.items()}

    def mean(self, metric: Metric, arm: int) -> float:
        """The metric's true value in an arm, after clipping."""
        means = [self.columns[v.column][arm].clipped_mean(*v.bounds) for v in metric.variables]
        if not metric.denominator:
            return means[0]
        if means[1] == 0:
            raise InvalidInput(
                f"The denominator of {metric.name!r} is always 0, so the ratio has no value. "
                f"Give {metric.denominator.column!r} another distribution."
            )
        return means[0] / means[1]

    def effect(self, metric: Metric, arm: int) -> float:
        """The true effect of an arm against the control, on the clipped outcome."""
        return self.mean(metric, arm) - self.mean(metric, 0)


def _parse_outcome(spec: Spec, outcome: str) -> tuple[str, tuple[Distribution, ...]]:
    column, equals, texts = outcome.rpartition("=")
    column = column.strip()
    if not equals:
        raise InvalidInput(
            f"The outcome {outcome!r} names no column. Write COLUMN=DIST;DIST, such as "
            f"'{spec.columns[0]}=bernoulli(0.30);bernoulli(0.35)'."
        )
    if column not in spec.columns:
        raise InvalidInput(
            f"The spec has no column {column!r}. Write COLUMN=DIST;DIST, with plain numbers as "
            f"arguments; the columns are {', '.join(map(repr, spec.columns))}."
        )
    by_arm = tuple(distributions.parse(text) for text in texts.split(";"))
    if len(by_arm) not in (1, len(spec.arms)):
        raise InvalidInput(
            f"Column {column!r} has {len(by_arm)} distributions for {len(spec.arms)} arms. "
            "Give one for each arm, or one for all."
        )
    return column, by_arm * (len(spec.arms) // len(by_arm))
