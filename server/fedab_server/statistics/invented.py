"""About how many invented devices would overturn a verdict, where anyone can enrol."""

import math

import numpy as np

from fedab_common.result import Finding
from fedab_server.statistics.channels import Floats
from fedab_server.statistics.comparison import Comparison
from fedab_server.statistics.findings import HARMS, Compared, Findings
from fedab_server.statistics.history import History


def caution(history: History, arm: str, look: int, found: Findings, compared: Compared) -> str:
    """For a verdict as of this look. Empty if tokens admitted more than enough of the devices."""
    if not history.release.without_token:
        return ""

    def needed(*grounds: Finding) -> list[float]:
        names = (name for name, finding in found.at(look).items() if finding in grounds)
        return [_to_undo(compared[name, arm], look) for name in names]

    if found.shipped[-1, 0]:  # it needs every guardrail, and any one gain
        count = min([*needed(Finding.HELD), max(needed(Finding.BETTER), default=math.inf)])
    else:
        count = max(needed(*HARMS))
    if count > history.release.without_token:
        return ""
    rounded = math.ceil(float(f"{max(count, 1):.2g}"))
    alone = ", or one that breaks the protocol" if history.spec.mode.among_peers else ""
    return (
        f" Enrolment was open, with no tokens: about {rounded:,} invented "
        f"device{'s' * (rounded > 1)} would overturn this{alone}."
    )


def _to_undo(comparison: Comparison, look: int) -> float:
    """Devices at a bound, all in the arm where they do most, that close the interval's lead."""
    metric = comparison.metric
    gap = float(comparison.difference[look, 0]) - metric.guardrail_effect
    margin = float(comparison.margins(comparison.risk)[gap < 0][look, 0])
    lead = max(abs(gap) - margin, 0)
    arms = comparison.control, comparison.treated
    # What each arm's sum is divided by: its devices, those with a value, or a denominator's total.
    totals = [_at(look, arm.size) for arm in arms]
    if share := metric.quantile:  # underneath, it is the share of devices below a value
        spread = math.sqrt(share * (1 - share) * sum(1 / n for n in totals))
        return lead / margin * 2 * spread * min(totals) / max(share, 1 - share)
    low, high = metric.bounds
    if metric.denominator:
        return lead * min(totals) / (high - low)
    control, treated = (_at(look, arm.value) for arm in arms)
    pulls = (high - control, treated - low) if gap > 0 else (control - low, high - treated)
    return min(
        n * lead / (pull - lead) if pull > lead else math.inf
        for pull, n in zip(pulls, totals, strict=True)
    )


def _at(look: int, numbers: Floats) -> float:
    return float(np.ravel(numbers)[look])
