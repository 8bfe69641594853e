"""About how many invented devices would overturn a verdict, where anyone can enrol."""

import math
from collections.abc import Mapping

import numpy as np

from fedab_common.result import Finding
from fedab_server.statistics.channels import Floats
from fedab_server.statistics.comparison import Comparison
from fedab_server.statistics.findings import HARMS, Evidence, Findings
from fedab_server.statistics.history import History


def caution(history: History, found: Findings, evidence: Mapping[str, Evidence]) -> str:
    """For an arm with a verdict. Empty if tokens admitted more than enough of the devices.

    Any look that reaches the verdict upholds it, so the one that is hardest to overturn counts.
    """
    if not history.release.without_token:
        return ""

    def at(look: int) -> float:
        def needed(*grounds: Finding) -> list[float]:
            own = (evidence[name] for name, each in found.at(look).items() if each in grounds)
            return [
                min(_to_undo(x, look) for x in (each.comparisons if ship else [each.counted]))
                for each in own
            ]

        if ship:  # it needs every guardrail, and any one gain
            return min([*needed(Finding.HELD), max(needed(Finding.BETTER), default=math.inf)])
        return max(needed(*HARMS))

    ship = bool(found.shipped[-1, 0])
    looks = np.flatnonzero(found.winning if ship else found.count(*HARMS)).tolist()
    count = max(map(at, looks if found.setting.sequential else looks[-1:]))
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
    metric, (deciding, limit) = comparison.metric, comparison.deciding
    gap = float(deciding.difference[look, 0]) - limit
    margin = float(deciding.margins(deciding.risk)[gap < 0][look, 0])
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
