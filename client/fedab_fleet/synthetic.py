"""Outcomes drawn from named distributions, so that the true effect is known."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from fedab_common.errors import InvalidInput
from fedab_common.spec import Indicator, Metric, Segment, Spec, Variable
from fedab_fleet import distributions
from fedab_fleet.distributions import Distribution, Floats, Size


@dataclass(frozen=True)
class SyntheticArm:
    """One arm's distributions, from which a metric's kind takes its true level."""

    columns: Mapping[str, Distribution]

    def mean(self, variable: Variable) -> float:
        law = self.columns[variable.series]
        if isinstance(variable, Indicator):
            return law.share_above(variable.above)
        return law.clipped_mean(*variable.bounds)

    def quantile(self, variable: Variable, share: float) -> float:
        return variable.reported(self.columns[variable.series].quantile(share))

    def quantiles(self, variable: Variable, shares: Floats) -> Floats:
        return np.array([self.quantile(variable, share) for share in shares])


@dataclass(frozen=True)
class Synthetic:
    """For each column, one distribution for each arm. Columns are independent.

    A draw is a person's combined value, whatever a metric's `combine` is. Each window on a column
    has a draw of its own, so here a column is a `Variable.series`.
    """

    columns: Mapping[str, tuple[Distribution, ...]]
    keys: Mapping[str, str]  # the column of each variable
    segments: Mapping[str, tuple[float, ...]]  # the share of each label, alike in all arms

    @classmethod
    def parse(cls, spec: Spec, outcomes: Sequence[str]) -> Self:
        """Reads `COLUMN=DIST;DIST` and `SEGMENT=VALUE:WEIGHT,…` texts.

        A metric's name stands for its window, which otherwise has its column's distribution. A
        column not named is uniform over its bounds, and a segment over its listed values.
        """
        named: dict[str, tuple[Distribution, ...]] = {}
        shares: dict[str, tuple[float, ...]] = {}
        for outcome in [outcomes] if isinstance(outcomes, str) else outcomes:
            given = len(named) + len(shares)
            column, _, weights = (part.strip() for part in outcome.partition("="))
            if segment := next((each for each in spec.segments if each.name == column), None):
                shares[column] = _parse_shares(segment, weights)
            else:
                series, named[series] = _parse_outcome(spec, outcome)
            if len(named) + len(shares) == given:
                raise InvalidInput(f"Column {column!r} has two outcomes. Give it once.")
        variables = [variable for metric in spec.metrics for variable in metric.variables]
        for variable in sorted(variables, key=lambda v: isinstance(v, Indicator)):
            named.setdefault(variable.column, (_uniform(variable),) * len(spec.arms))
        for segment in spec.segments:
            listed = len(segment.values)
            shares.setdefault(segment.name, (*[1 / listed] * listed, 0.0))
        laws = {v.series: named.get(v.series, named[v.column]) for v in variables}
        return cls(laws, {variable.key: variable.series for variable in variables}, shares)

    def draw(self, arm: int, size: Size, rng: np.random.Generator) -> dict[str, Floats]:
        """The combined values of devices of one arm, not clipped."""
        drawn = {column: by_arm[arm].draw(size, rng) for column, by_arm in self.columns.items()}
        return {key: drawn[column] for key, column in self.keys.items()} | {
            name: rng.choice(len(shares), size, p=shares).astype(np.float64)
            for name, shares in self.segments.items()
        }

    def people(self, arm: int) -> SyntheticArm:
        return SyntheticArm({column: by_arm[arm] for column, by_arm in self.columns.items()})

    def mean(self, metric: Metric, arm: int) -> float:
        """The metric's true value in an arm, after clipping."""
        level = float(metric.kind.level(metric, self.people(arm)))
        if math.isnan(level):
            raise InvalidInput(
                f"The denominator of {metric.name!r} is always 0, so the ratio has no value. "
                f"Give {metric.variables[-1].column!r} another distribution."
            )
        return level

    def effect(self, metric: Metric, arm: int) -> float:
        """The true effect of an arm against the control, on the clipped outcome."""
        return self.mean(metric, arm) - self.mean(metric, 0)


def _uniform(variable: Variable) -> Distribution:
    """The default distribution: uniform over the bounds, or centred on a threshold."""
    if not isinstance(variable, Indicator):
        return distributions.Uniform(*variable.bounds)
    reach = abs(variable.above) or 1.0
    return distributions.Uniform(variable.above - reach, variable.above + reach)


def _parse_outcome(spec: Spec, outcome: str) -> tuple[str, tuple[Distribution, ...]]:
    column, equals, texts = outcome.rpartition("=")
    column = column.strip()
    if not equals:
        raise InvalidInput(
            f"The outcome {outcome!r} names no column. Write COLUMN=DIST;DIST, such as "
            f"'{spec.columns[0]}=bernoulli(0.30);bernoulli(0.35)'."
        )
    windows = {m.name: m.variables[0].series for m in spec.metrics if m.window_seconds}
    known = windows | {name: name for name in spec.columns}
    if column not in known:
        by_metric = f" The windows are {', '.join(map(repr, windows))}." if windows else ""
        raise InvalidInput(
            f"The spec has no column {column!r}. Write COLUMN=DIST;DIST, with plain numbers as "
            f"arguments; the columns are {', '.join(map(repr, spec.columns))}.{by_metric}"
        )
    if re.search(r"\)\s*[^\s;]", texts):
        raise InvalidInput(f"In {outcome!r}, put a semicolon between the arms' distributions.")
    by_arm = tuple(distributions.parse(text) for text in texts.split(";"))
    if len(by_arm) not in (1, len(spec.arms)):
        raise InvalidInput(
            f"Column {column!r} has {len(by_arm)} distributions for {len(spec.arms)} arms. "
            "Give one for each arm, or one for all."
        )
    return known[column], by_arm * (len(spec.arms) // len(by_arm))


def _parse_shares(segment: Segment, text: str) -> tuple[float, ...]:
    weights = dict.fromkeys(segment.labels, 0.0)
    for part in text.split(","):
        label, _, weight = (word.strip() for word in part.rpartition(":"))
        try:
            weights[label] += float(weight)
        except (KeyError, ValueError):
            weights[label] = -1.0
            break
    total = sum(weights.values())
    if min(weights.values()) < 0 or not 0 < total < np.inf:
        raise InvalidInput(
            f"{segment.name!r} is a segment. Give its values' weights, such as "
            f"'{segment.name}={segment.labels[0]}:3,{segment.labels[1]}:1': not {text!r}."
        )
    return tuple(weight / total for weight in weights.values())
