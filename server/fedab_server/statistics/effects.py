"""From comparisons to the fields of their effects, at every look."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fedab_common.result import Distribution, Finding, Range, guardrail_state
from fedab_common.spec import Analysis, Spec
from fedab_server.statistics.comparison import Comparison, Interval, Key
from fedab_server.statistics.findings import Findings, gain_and_harm
from fedab_server.statistics.membership import Shares
from fedab_server.statistics.missing import Bounded
from fedab_server.statistics.quantiles import Quantiles

Row = dict[str, Any]  # a record's fields


def by_look(
    spec: Spec,
    compared: Mapping[Key, Comparison],
    shares: Mapping[Key, Shares],
    judged: Mapping[str, Findings],
    withheld: Collection[str],
    looks: int,
) -> list[list[Row]]:
    """Each look's effects, with Holm's adjustment among them and their findings.

    The arms in `withheld` get no finding at any look, whatever their intervals say.
    """
    series = [_series(each, key[1], shares.get(key)) for key, each in compared.items()]
    goals = spec.goals

    def at(look: int) -> list[Row]:
        decided = {arm: found.at(look) for arm, found in judged.items()}
        rows = _adjusted([s[look] for s in series if look in s], goals)
        for row in rows:
            metric, arm = row["metric"], row["arm"]
            analysis, own = compared[metric, arm].analysis, decided.get(arm, {}).get(metric)
            row["finding"] = Finding.WITHHELD if arm in withheld else _finding(row, analysis, own)
            if "guardrail_state" in row:
                row["guardrail_state"] = guardrail_state(row["finding"])
        return rows

    return [at(look) for look in range(looks)]


def _finding(row: Row, analysis: Analysis, decided: Finding | None) -> Finding:
    """`decided` is the finding that the verdict uses; None for a metric with no goal."""
    level = 1 - analysis.confidence
    if decided and decided != Finding.UNCLEAR:
        return decided
    if "with_value" in row and row["with_value"]["differ"]:
        return Finding.UNLIKE
    if not decided and row["p_value_holm"] < level:
        side = analysis.alternative
        rose = row["estimate"] > 0 if side == "two-sided" else side == "greater"
        return Finding.HIGHER if rose else Finding.LOWER
    state = row.get("guardrail_state")
    alone = state != "unknown" if state else row["p_value"] < level
    return Finding.UNCONFIRMED if alone else Finding.UNCLEAR


def by_wave(compared: Mapping[Key, Comparison], waves: int) -> list[list[Row]]:
    """Each wave's own effects, from comparisons of each wave alone."""
    found: list[list[Row]] = [[] for _ in range(waves)]
    for (metric, arm), comparison in compared.items():
        for wave, row in _rows(comparison.effect(), {"metric": metric, "arm": arm}).items():
            found[wave].append(row)
    return found


def distribution(comparison: Comparison) -> Distribution | None:
    """Both arms' histograms as of the last look, for a quantile metric."""
    if not isinstance(comparison, Quantiles):
        return None
    control, treated = (tuple(np.diff(arm.cumulative[-1, 0])) for arm in comparison.arms)
    return Distribution(edges=tuple(comparison.arms[0].edges), control=control, arm=treated)


def missing_bounds(bounded: Bounded | None) -> Range | None:
    """The span of both bounds' intervals, as of the last look; None if they have none."""
    if not (bounded and np.ravel(bounded.sound)[-1]):
        return None
    _, lower, upper, known = np.array([each.effect() for each in bounded[:2]])[..., -1, 0].T
    return Range(lower=lower.min(), upper=upper.max()) if known.all() else None


def _adjusted(rows: list[Row], family: Collection[str]) -> list[Row]:
    """With Holm's p-values. The metrics in `family` are adjusted among themselves alone."""
    members = [row for row in rows if row["metric"] in family]
    for own in (rows, members) if len(members) < len(rows) else (rows,):
        for row, adjusted in zip(own, holm([row["p_value"] for row in own]), strict=True):
            row["p_value_holm"] = adjusted
    return rows


def _series(comparison: Comparison, arm: str, shares: Shares | None) -> dict[int, Row]:
    """The effect's fields at each look at which it is known."""
    metric, lifts = comparison.metric, _rows(comparison.lift(), {})
    columns = {
        "control_mean": comparison.control.value,
        "arm_mean": comparison.treated.value,
        "p_value": comparison.p_value(),
        "sampling_error": np.sqrt(comparison.sampling_variance),
        "privacy_error": np.sqrt(comparison.privacy_variance),
        "sampling_hidden": comparison.sampling_hidden,
    }
    if metric.has_guardrail:
        # By itself, until its finding allows for the other comparisons.
        states = gain_and_harm(comparison, comparison.setting.risk)
        columns["guardrail_state"] = np.select(states, ["held", "broken"], "unknown")
    constants = {
        "metric": metric.name,
        "arm": arm,
        "kind": metric.kind.name,
        "bounds": {"lower": metric.bounds[0], "upper": metric.bounds[1]},
        "quantile": metric.quantile,
        "above": metric.above,
        "goal": metric.goal,
        "guardrail": metric.guardrail,
        "relative_guardrail": metric.relative_guardrail,
    }
    no_lift = {
        "lift_withheld": f"The control's {metric.kind.word(rate=False)} cannot be told from zero."
    }
    given = {name: value for name, value in constants.items() if value is not None}
    rows = _rows(comparison.effect(), given, **columns)
    for look, row in rows.items():
        row |= {"lift": lifts[look]} if look in lifts else no_lift
        if shares:
            values = (x[look, 0].item() for x in shares)
            row["with_value"] = dict(zip(("control", "arm", "differ"), values, strict=True))
    return rows


def _rows(interval: Interval, constants: Row, **more: NDArray[Any]) -> dict[int, Row]:
    """A real experiment's interval, and further fields, at each look at which it is known."""
    columns = {"estimate": interval.estimate, "lower": interval.lower, "upper": interval.upper}
    columns |= more
    looks = np.flatnonzero(interval.known)
    rows = zip(*(column[looks, 0].tolist() for column in columns.values()), strict=True)
    found = (dict(zip(columns, row, strict=True), **constants) for row in rows)
    return dict(zip(looks.tolist(), found, strict=True))


def holm(p_values: Sequence[float]) -> list[float]:
    """Holm's step-down adjustment, which holds whatever the dependence between the tests."""
    adjusted, floor = list(p_values), 0.0
    for rank, index in enumerate(sorted(range(len(p_values)), key=p_values.__getitem__)):
        adjusted[index] = floor = max(floor, min(1.0, (len(p_values) - rank) * p_values[index]))
    return adjusted
