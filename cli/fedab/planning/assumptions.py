"""What the analyst expects of the control: as given, else as in the data, else cautious."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fedab.data import Rows
from fedab.planning import named_options, reported_values
from fedab.planning.named_options import Named
from fedab.planning.outcome import POINTS, Column, ExpectedOutcome
from fedab_common.encoding.block import Floats
from fedab_common.errors import InvalidInput
from fedab_common.spec import Metric, Segment, Spec, Variable

_COVARIATE_CORRELATION = 0.5


@dataclass(frozen=True)
class Assumptions:
    """What is expected of the control on every metric, and of the segments' sizes."""

    outcomes: Mapping[str, ExpectedOutcome]  # by metric
    shares: Mapping[tuple[str, str], Floats]  # by segmentation and metric: each label's devices
    control: Mapping[str, Floats] | None = None  # the data's people, if there is data

    def mixing(self, names: Sequence[str]) -> Floats:
        """The matrix that gives independent errors the correlations of these metrics' outcomes."""
        if self.control is None:
            return np.eye(len(names))
        outcomes = (self.outcomes[name].metric.variables[0] for name in names)
        values = np.array([reported_values.reported(each, self.control) for each in outcomes])
        centred = np.nan_to_num(values - np.nanmean(values, axis=1, keepdims=True))
        centred /= np.linalg.norm(centred, axis=1, keepdims=True) + 1e-300
        correlations = (1 - 1e-9) * centred @ centred.T
        np.fill_diagonal(correlations, 1)
        return np.linalg.cholesky(correlations).astype(np.float64)


def assume(
    spec: Spec, rows: Rows | None, mean: Named, sd: Named, correlation: Named, skipped: Named
) -> Assumptions:
    """The assumptions, from what the analyst gave, else from the rows, else cautious ones.

    `mean` and `sd` go by column. With a threshold or a window they go by metric, like the others.
    """
    means, sds = _in_units(spec, "mean", mean), _in_units(spec, "sd", sd)
    paired = [metric.name for metric in spec.metrics if len(metric.variables) > 1]
    if correlation is not None and not paired:
        raise InvalidInput("A correlation needs a metric with a denominator or a covariate.")
    correlations = named_options.numbers("correlation", correlation, paired)
    absences, control = named_options.skipped(spec, skipped), None
    if rows is not None:
        members = reported_values.members(spec, rows, 0)
        control = {key: values[members] for key, values in rows.values.items()}
    outcomes = {}
    for metric in spec.metrics:
        usual = _cautious(metric) if control is None else _observed(metric, control)
        pairs = zip(metric.variables, usual.columns, strict=True)
        columns = tuple(_column(v, c, means.get(v.label), sds.get(v.label)) for v, c in pairs)
        points, column = usual.points, metric.variables[0].label
        if metric.quantile and (points is None or column in means or column in sds):
            points = columns[0].beta()
        rho = correlations.get(metric.name, usual.correlation)
        if abs(rho) > 1:
            raise InvalidInput(f"The correlation of {metric.name!r} must be from -1 to 1.")
        outcome = ExpectedOutcome(
            metric, columns, rho, absences.get(metric.name, usual.skipped), points
        )
        if outcome.per == 0:
            raise InvalidInput(f"The mean of the denominator of {metric.name!r} must be above 0.")
        outcomes[metric.name] = outcome
    shares = {(s.name, m.name): _shares(s, m, control) for s in spec.segments for m in spec.metrics}
    return Assumptions(outcomes, shares, control)


def effects(spec: Spec, asked: Named, control: Mapping[str, ExpectedOutcome]) -> dict[str, float]:
    """Effects by metric, in its own unit. Text such as "5%" is relative to the control's level."""
    found, alternative = {}, spec.analysis.alternative
    for name, value in named_options.by_name("effect", asked, list(control)).items():
        outcome, effect = control[name], named_options.number("effect", value)
        if named_options.is_percentage(value):
            if not outcome.is_located:
                raise InvalidInput(
                    f"An effect of {value} on {name!r} needs the control's mean. "
                    "Give --mean or --data too."
                )
            effect *= abs(outcome.level)
        if effect == 0:
            raise InvalidInput(f"The effect on {name!r} is 0, which no experiment can detect.")
        if not outcome.allows(effect):
            raise InvalidInput(
                f"An effect of {effect:g} takes {name!r} outside its bounds. "
                "Give it in the metric's own unit, or as a percentage such as 5%."
            )
        if alternative == ("less" if effect > 0 else "greater"):
            raise InvalidInput(
                f"A test with alternative = {alternative!r} cannot detect an effect of "
                f"{effect:+g} on {name!r}. Change the effect's sign, or the alternative."
            )
        found[name] = effect
    return found


def _in_units(spec: Spec, what: str, asked: Named) -> dict[str, float]:
    variables = [variable for metric in spec.metrics for variable in metric.variables]
    values = named_options.by_name(what, asked, list(dict.fromkeys(v.label for v in variables)))
    for variable in variables:
        value = values.get(variable.label)
        if named_options.is_percentage(value) and variable.bounds == (0, 100):
            raise InvalidInput(
                f"A {what} of {value} is {named_options.number(what, value):g}, but "
                f"{variable.column!r} runs from 0 to 100. Give the number in that unit, without %."
            )
    return {name: named_options.number(what, value) for name, value in values.items()}


def _cautious(metric: Metric) -> ExpectedOutcome:
    columns = tuple(Column(variable.bounds, None, None) for variable in metric.variables)
    return ExpectedOutcome(metric, columns, _COVARIATE_CORRELATION if metric.covariate else 0.0)


def _observed(metric: Metric, control: Mapping[str, Floats]) -> ExpectedOutcome:
    values = np.array(
        [reported_values.reported(variable, control) for variable in metric.variables]
    )
    present = ~np.isnan(values[0])
    if not present.any():
        raise InvalidInput(f"No row of the control has a value for {metric.name!r}.")
    values = values[:, present]
    columns = tuple(
        Column(variable.bounds, float(np.clip(x.mean(), *variable.bounds)), float(x.std()))
        for variable, x in zip(metric.variables, values, strict=True)
    )
    varied = len(columns) > 1 and np.ptp(values, axis=1).all()
    rho = float(np.corrcoef(values)[0, 1]) if varied else 0.0
    points = np.quantile(values[0], POINTS, method="inverted_cdf") if metric.quantile else None
    return ExpectedOutcome(metric, columns, rho, float((~present).mean()), points)


def _column(variable: Variable, usual: Column, mean: float | None, sd: float | None) -> Column:
    low, high = variable.bounds
    if mean is not None and not low <= mean <= high:
        raise InvalidInput(
            f"The mean of {variable.label!r} must lie within its bounds, {low:g} to {high:g}."
        )
    column = usual if mean is None else replace(_loosened(usual), given_mean=mean)
    if sd is not None and not 0 <= sd <= column.largest_sd * 1.05:  # room for a rounded figure
        raise InvalidInput(
            f"The sd of {variable.label!r} must be from 0 to {column.largest_sd:.4g}, the most "
            "that its bounds and mean allow. Give the sd of the clipped values."
        )
    return _loosened(column if sd is None else replace(column, given_sd=sd))


def _loosened(column: Column) -> Column:
    """With the largest spread the outcome is binary, so its spread must follow its mean."""
    binary = column.given_sd is not None and column.given_sd >= column.largest_sd * 0.99
    return replace(column, given_sd=None) if binary else column


def _shares(segment: Segment, metric: Metric, control: Mapping[str, Floats] | None) -> Floats:
    """Among those with a value. Without data, the listed values are equally common."""
    listed = len(segment.values)
    if control is None:
        return np.append(np.full(listed, 1 / listed), 0.0)
    labels = control[segment.name][
        ~np.isnan(reported_values.reported(metric.variables[0], control))
    ]
    counts = np.bincount(np.nan_to_num(labels, nan=listed).astype(int), minlength=listed + 1)
    return counts / len(labels)
