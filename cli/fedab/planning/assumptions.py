"""What the analyst expects of the outcomes, checked and completed with cautious defaults."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Self

from fedab_common.errors import InvalidInput
from fedab_common.spec import Metric, Spec, Variable

Named = float | Mapping[str, float] | None
Effects = float | str | Mapping[str, float | str] | None

_COVARIATE_CORRELATION = 0.5


@dataclass(frozen=True)
class Column:
    bounds: tuple[float, float]
    given_mean: float | None
    given_sd: float | None

    @property
    def mean(self) -> float:
        return sum(self.bounds) / 2 if self.given_mean is None else self.given_mean

    @property
    def sd(self) -> float:
        """By default the largest that the bounds allow, which is a binary outcome's."""
        most = math.sqrt(max((self.mean - self.bounds[0]) * (self.bounds[1] - self.mean), 0))
        return most if self.given_sd is None else min(self.given_sd, most)


@dataclass(frozen=True)
class Outcome:
    """A metric's outcome in one arm, and its denominator or covariate."""

    metric: Metric
    columns: tuple[Column, ...]
    correlation: float

    @property
    def per(self) -> float:
        return self.columns[1].mean if self.metric.denominator else 1.0

    @property
    def level(self) -> float:
        return self.columns[0].mean / self.per

    def allows(self, effect: float) -> bool:
        first, (low, high) = self.columns[0], self.metric.bounds
        if first.given_mean is None:
            return abs(effect * self.per) <= high - low
        return low <= first.mean + effect * self.per <= high

    def moved(self, effect: float) -> Self:
        """The treated arm. With no mean given it stays in the middle, where spread is largest."""
        first = self.columns[0]
        if first.given_mean is None:
            return self
        moved = replace(first, given_mean=first.mean + effect * self.per)
        return replace(self, columns=(moved, *self.columns[1:]))


def outcomes(spec: Spec, mean: Named, sd: Named, correlation: Named) -> dict[str, Outcome]:
    """Each metric's outcome in the control. `mean` and `sd` go by column, the other by metric."""
    means = _numbers("mean", mean, spec.columns)
    sds = _numbers("sd", sd, spec.columns)
    paired = [metric.name for metric in spec.metrics if metric.kind != "mean"]
    correlations = _numbers("correlation", correlation, paired)
    found = {}
    for metric in spec.metrics:
        rho = correlations.get(metric.name, _COVARIATE_CORRELATION if metric.covariate else 0.0)
        if abs(rho) > 1:
            raise InvalidInput(f"The correlation of {metric.name!r} must be from -1 to 1.")
        columns = tuple(
            _column(v, means.get(v.column), sds.get(v.column)) for v in metric.variables
        )
        found[metric.name] = outcome = Outcome(metric, columns, rho)
        if outcome.per == 0:
            raise InvalidInput(f"The mean of the denominator of {metric.name!r} must be above 0.")
    return found


def effects(given: Effects, control: Mapping[str, Outcome]) -> dict[str, float]:
    """Effects by metric, in its own unit. Text such as "5%" is relative to the control's mean."""
    found = {}
    for name, value in _by_name("effect", given, list(control)).items():
        outcome = control[name]
        if isinstance(value, str) and value.strip().endswith("%"):
            if outcome.columns[0].given_mean is None:
                raise InvalidInput(
                    f"An effect of {value} on {name!r} needs the control's mean. Give --mean too."
                )
            effect = number("effect", value.strip()[:-1]) / 100 * outcome.level
        else:
            effect = number("effect", value)
        if effect == 0:
            raise InvalidInput(f"The effect on {name!r} is 0, which no experiment can detect.")
        if not outcome.allows(effect):
            raise InvalidInput(
                f"An effect of {effect:g} takes {name!r} outside its bounds. "
                "Give it in the metric's own unit, or as a percentage such as 5%."
            )
        found[name] = effect
    return found


def number(what: str, value: object) -> float:
    try:
        if isinstance(value, Real | str) and math.isfinite(parsed := float(value)):
            return parsed
    except (ValueError, OverflowError):
        pass
    raise InvalidInput(f"The {what} must be a finite number, not {value!r}.")


def _column(variable: Variable, mean: float | None, sd: float | None) -> Column:
    low, high = variable.bounds
    if mean is not None and not low <= mean <= high:
        raise InvalidInput(
            f"The mean of {variable.column!r} must lie within its bounds, {low:g} to {high:g}."
        )
    most = Column(variable.bounds, mean, None).sd
    if sd is not None and not 0 <= sd <= most * 1.05:  # leaves room for a rounded figure
        raise InvalidInput(
            f"The sd of {variable.column!r} must be from 0 to {most:.4g}, the most that its "
            "bounds and mean allow. Give the sd of the clipped values."
        )
    # With the largest spread the outcome is binary, so its spread must follow its mean.
    return Column(variable.bounds, mean, None if sd is None or sd >= most * 0.99 else sd)


def _numbers(what: str, given: Named, names: Sequence[str]) -> dict[str, float]:
    return {name: number(what, value) for name, value in _by_name(what, given, names).items()}


def _by_name(what: str, given: Effects, names: Sequence[str]) -> Mapping[str, object]:
    if given is None:
        return {}
    if not names:
        raise InvalidInput(f"A {what} needs a metric with a denominator or a covariate.")
    choices = ", ".join(map(repr, names))
    if not isinstance(given, Mapping):
        if len(names) > 1:
            raise InvalidInput(f"Say what the {what} belongs to, as NAME={given}: {choices}.")
        return {names[0]: given}
    for name in given:
        if name not in names:
            raise InvalidInput(f"A {what} is given for {name!r}, which is not among {choices}.")
    return given
