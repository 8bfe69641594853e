"""From a profile of a file to the arms, metrics, bounds and segment that `init` proposes."""

import math
import re
from dataclasses import dataclass
from typing import Literal

import numpy as np

from fedab.data.cells import labels, notation
from fedab.data.profiling.profile import NumericColumn, Profile
from fedab.data.tables import shapes
from fedab.data.tables.table import Floats
from fedab_common import limits
from fedab_common.errors import InvalidInput
from fedab_common.spec import OTHER, Combine

_CONTROL = re.compile(
    r"(?i)(?<![a-z])(control|ctrl|baseline|placebo|holdout|original|old|none?|no)(?![a-z])"
)

PERCENTILE = 98  # of the values on one side of 0
_LONG_TAIL = 2  # the largest value over that percentile


@dataclass(frozen=True, slots=True)
class ProposedMetric:
    """A metric that `init` writes into a spec, with the figures that explain its settings."""

    name: str
    bounds: tuple[float, float]
    gaps: int = 0  # people with no value
    missing: Literal[0, "skip"] | None = None
    combine: Combine | None = None  # only with an id column
    clipped: float = 0.0  # the share of the total that lies beyond the bounds


def metrics(profile: Profile, chosen: bool) -> tuple[list[ProposedMetric], dict[str, str]]:
    """Returns the proposed metrics, and for each other column the reason why it is none.

    If the user has `chosen` the columns, none is passed over.
    """
    skipped, kept = dict(profile.skipped), dict[str, NumericColumn]()
    for name, column in profile.columns.items():
        if not chosen and (reason := _why_no_metric(column, len(kept))):
            skipped[name] = reason
        else:
            kept[name] = column
    if not kept:
        remedy = "Name one with --metric, which also shows what is wrong with it."
        raise InvalidInput(f"No column of the data looks like a metric. {profile.advice or remedy}")
    has_any = np.any([~np.isnan(column.total) for column in kept.values()], axis=0)
    proposed = []
    for name, column in kept.items():
        measured = column.unit == notation.PERCENT or shapes.is_measurement(name)
        combine = _combine(column, measured) if profile.options.id_column else None
        gaps = np.isnan(column.total)
        # A person's value lies between their lowest and highest, so each side takes the further.
        furthest = np.append(np.minimum(column.lowest, 0), np.maximum(column.highest, 0))
        # A blank is no failure to report in a log, beside other values, or where it means "no".
        marks = _has_one_value(column) and not measured
        missing: Literal[0, "skip"] | None = None
        if (gaps if profile.options.id_column or marks else gaps & has_any).any():
            missing = "skip" if measured else 0
        bounds, clipped = propose_bounds(column.total if combine == "sum" else furthest)
        proposed.append(ProposedMetric(name, bounds, int(gaps.sum()), missing, combine, clipped))
    return proposed, {} if chosen else skipped


def _why_no_metric(column: NumericColumn, taken: int) -> str | None:
    totals = column.total[~np.isnan(column.total)]
    if len(totals) > 10 and (np.diff(totals) == 1).all():
        return "an identifier"
    # A 1 in every row of a log counts each person's rows.
    counts = np.ptp(totals) and np.nanmax(column.highest) == 1
    everywhere = column.on_every_row and len(totals) == len(column.total)
    if _has_one_value(column) and everywhere and not counts:
        return "constant"
    return "too many metrics" if taken == limits.MAX_METRICS else None


def _has_one_value(column: NumericColumn) -> bool:
    values = np.concatenate((column.lowest, column.highest))
    return len(np.unique(values[~np.isnan(values)])) == 1


def _combine(column: NumericColumn, measured: bool) -> Combine:
    present = ~np.isnan(column.total)
    lowest, highest, total = column.lowest[present], column.highest[present], column.total[present]
    if np.isin(lowest, (0, 1)).all() and np.isin(highest, (0, 1)).all():
        # What nearly everybody did at some time tells the arms apart only by how often.
        if highest.sum() <= 0.9 * len(present):
            return "max"
        return "sum" if lowest.all() else "mean"
    # What is the same in all of everybody's rows belongs to the person, and must not be added up.
    # But a price that is paid again stands only in some rows, or is the same for everybody.
    repeated = (lowest == highest).all() and (total != highest).any()
    if repeated and column.on_every_row and not _has_one_value(column):
        return "last"
    return "mean" if measured else "sum"


def arms(profile: Profile, control: str | None) -> list[str]:
    """Returns the arms with the control first: `control`, or else one whose name suggests it."""
    found = sorted(profile.arms, key=lambda arm: (not _CONTROL.search(arm), arm.casefold()))
    if control is None:
        return found
    if not any(arm.casefold() == control.casefold() for arm in found):
        raise InvalidInput(
            f"The data has no arm {control!r}. Give --control one of {', '.join(map(repr, found))}."
        )
    return sorted(found, key=lambda arm: arm.casefold() != control.casefold())


def segment(profile: Profile) -> tuple[str, list[str]] | None:
    """The text column with the fewest values, and those values, as an example of a segment."""
    usable = {
        name: [text for text in texts if labels.kind_of(text) != labels.BLANK and text != OTHER]
        for name, texts in profile.categories.items()
        if profile.skipped[name] == "not numbers" and not shapes.is_event(name)
    }
    several = [(name, texts) for name, texts in usable.items() if len(texts) > 1]
    return min(several, key=lambda found: len(found[1]), default=None)


def propose_bounds(values: Floats) -> tuple[tuple[float, float], float]:
    """Returns round bounds that cut off a long tail, and the share of the total they clip."""
    finite = values[np.isfinite(values)]
    low, high = 0.0 - _upper_bound(-finite[finite < 0]), _upper_bound(finite[finite > 0])
    if not (low or high):
        return (0, 1), 0.0
    clipped = np.abs(finite - np.clip(finite, low, high)).sum() / np.abs(finite).sum()
    return (low, high), float(clipped)


def round_up(x: float) -> float:
    """Rounds up to 1, 2 or 5 times a power of ten, so that a bound repeats no person's value."""
    power = math.floor(math.log10(x))
    return next(bound for k in (1, 2, 5, 10) if (bound := float(f"{k}e{power}")) >= x)


def _upper_bound(sizes: Floats) -> float:
    if not len(sizes):
        return 0.0
    usual = np.percentile(sizes, PERCENTILE, method="higher")
    return round_up(usual if sizes.max() > _LONG_TAIL * usual else sizes.max())
