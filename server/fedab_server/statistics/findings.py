"""Each deciding metric's finding at every look and repeat, and the verdicts that follow."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fedab_common.result import Finding
from fedab_common.spec import Spec
from fedab_server.statistics import multiplicity
from fedab_server.statistics.channels import Flags
from fedab_server.statistics.comparison import Comparison, Setting

Key = tuple[str, str]  # a metric and an arm
Compared = Mapping[Key, Comparison]

GAINS = (Finding.BETTER, Finding.HELD)
HARMS = (Finding.WORSE, Finding.BROKEN)
_FINDINGS = list(Finding)


@dataclass(frozen=True)
class Findings:
    """One treatment arm's findings on the metrics that have a goal."""

    spec: Spec
    setting: Setting
    codes: Mapping[str, NDArray[np.int8]]  # by metric: a place in `Finding` at each look and repeat

    def at(self, look: int) -> dict[str, Finding]:
        """Each metric's finding at one look of a real experiment, which has one repeat."""
        return {name: _FINDINGS[codes[look, 0]] for name, codes in self.codes.items()}

    def count(self, *findings: Finding) -> NDArray[np.int64]:
        """How many metrics have one of these findings, at each look and repeat."""
        matches = [codes == _FINDINGS.index(f) for codes in self.codes.values() for f in findings]
        total: NDArray[np.int64] = np.sum(matches, axis=0)
        return total

    @cached_property
    def harmful(self) -> Flags:
        """Where the verdict is "do not ship". Harm that was shown once overrules any gain."""
        return self.setting.standing(self.count(*HARMS) > 0)

    @cached_property
    def shipped(self) -> Flags:
        """Where the verdict is "ship": from the first look with a gain and every guardrail held.

        A metric that compares different people may hide harm, so it keeps the arm from shipping.
        """
        goals = len(self.spec.goals)
        safe = self.count(Finding.HELD) == len(self.codes) - goals
        safe &= self.count(Finding.UNLIKE) == 0
        gained = self.count(Finding.BETTER) >= min(goals, 1)
        return self.setting.standing(safe & gained) & ~self.harmful


def judge(
    spec: Spec,
    compared: Compared,
    unlike: Mapping[Key, Flags] | None = None,
    since_ramp: Compared | None = None,
) -> dict[str, Findings]:
    """Each treatment arm's findings, allowing for the number of comparisons.

    `unlike` marks where a comparison is between different people. After a ramp, a finding must
    also show in `since_ramp`, the comparisons of the waves with the intended split.
    """
    deciding = {key: each for key, each in compared.items() if each.metric.goal}
    whole = _shown(spec, deciding)
    recent = _shown(spec, {key: since_ramp[key] for key in deciding}) if since_ramp else whole
    codes: dict[str, dict[str, NDArray[np.int8]]] = {arm: {} for _, arm in deciding}
    for (name, arm), comparison in deciding.items():
        (gain, harm), (recent_gain, recent_harm) = whole[name, arm], recent[name, arm]
        guards = bool(comparison.metric.guardrail)
        first_that_holds = {
            Finding.UNLIKE: (unlike or {}).get((name, arm), np.False_),
            GAINS[guards]: gain & recent_gain,
            HARMS[guards]: harm & recent_harm,
            Finding.WITHHELD: gain | harm,
        }
        places = [np.int8(_FINDINGS.index(f)) for f in (*first_that_holds, Finding.UNCLEAR)]
        codes[arm][name] = np.select(list(first_that_holds.values()), places[:-1], places[-1])
    return {arm: Findings(spec, each.setting, codes[arm]) for (_, arm), each in deciding.items()}


def guardrail(comparison: Comparison, risk: float | None = None) -> tuple[Flags, Flags]:
    """Where the harm is shown to be less than is tolerated, and where to be more."""
    metric = comparison.metric
    assert metric.guardrail
    above, below = comparison.beyond(metric.guardrail_effect, risk or comparison.setting.risk)
    broken, held = (above, below) if metric.goal == "lower" else (below, above)
    return held & ~comparison.hides_harm & metric.guardrail_can_break, broken


def _shown(spec: Spec, deciding: Compared) -> dict[Key, tuple[Flags, Flags]]:
    """Where each comparison shows a gain or a held guardrail, and where it shows harm."""
    aims = {key: each for key, each in deciding.items() if not each.metric.guardrail}
    shown = {}
    changes = multiplicity.changed(list(aims.values())) if aims else ()
    for (key, comparison), changed in zip(aims.items(), changes, strict=True):
        gained = (comparison.difference > 0) == (comparison.metric.goal == "higher")
        shown[key] = changed & gained, changed & ~gained
    for key in deciding.keys() - aims.keys():
        # An arm needs all its guardrails, so only the arms multiply the chance of a false pass.
        risk = deciding[key].setting.risk
        held = guardrail(deciding[key], risk / (len(spec.arms) - 1))[0]
        shown[key] = held, guardrail(deciding[key], risk / (len(deciding) - len(aims)))[1]
    return shown
