"""Metrics' own windows, where no time passes: in a plan, a simulation or a local run."""

from collections.abc import Mapping
from dataclasses import replace

from fedab.data import ReadOptions, Rows, read_rows
from fedab_common.encoding.block import Floats
from fedab_common.spec import Metric, Spec, Variable


def as_columns(spec: Spec) -> Spec:
    """Returns the spec for people whose values are already combined, window by window.

    Its metrics have no windows. Where a column is taken over several, each metric with a window
    gets a column of its own, under the metric's name.
    """
    variables = [variable for metric in spec.metrics for variable in metric.variables]
    if not any(variable.window_seconds for variable in variables):
        return spec
    taken = {v.column for v in variables if not _is_shared(v, variables) or not v.window_seconds}
    taken |= {segment.name for segment in spec.segments}

    def column(variable: Variable, name: str) -> str:
        if not (variable.window_seconds and _is_shared(variable, variables)):
            return variable.column
        while name in taken:
            name += "'"
        taken.add(name)
        return name

    def plain(metric: Metric) -> Metric:
        outcome, *second = metric.variables
        changes: dict[str, object] = {"column": column(outcome, metric.name)}
        if metric.denominator:
            name = column(second[0], f"{metric.name} denominator")
            changes["denominator"] = metric.denominator.model_copy(update={"column": name})
        return metric.model_copy(update=changes | {"window_seconds": None})

    return spec.model_copy(update={"metrics": tuple(map(plain, spec.metrics))})


def rekeyed(values: Mapping[str, Floats], old: Spec, new: Spec) -> dict[str, Floats]:
    """Takes people's values from the keys of one of those two specs to the keys of the other."""
    before, after = ([v.key for m in spec.metrics for v in m.variables] for spec in (old, new))
    segments = {segment.name: values[segment.name] for segment in old.segments}
    return {key: values[was] for was, key in zip(before, after, strict=True)} | segments


def read_as_columns(data: object, spec: Spec, arm_column: str | None, options: ReadOptions) -> Rows:
    """Reads data within the spec's windows, and keys the values for `as_columns(spec)`."""
    rows = read_rows(data, spec, arm_column, options)
    return replace(rows, values=rekeyed(rows.values, spec, as_columns(spec)), strays=())


def _is_shared(variable: Variable, variables: list[Variable]) -> bool:
    return len({v.window_seconds for v in variables if v.column == variable.column}) > 1
