"""Each deciding metric's finding at every look and repeat, and the verdicts that follow."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fedab_common.result import Finding
from fedab_common.spec import Spec
from fedab_server.statistics.channels import Flags
from fedab_server.statistics.comparison import Comparison, Key, Setting
from fedab_server.statistics.missing import Bounded

GAINS = (Finding.BETTER, Finding.HELD)
HARMS = (Finding.WORSE, Finding.BROKEN)
_FINDINGS = list(Finding)

Counts = NDArray[np.int64]


def gain_and_harm(comparison: Comparison, risk: float) -> tuple[Flags, Flags]:
    """Where a metric is shown to be better, and worse; with a guardrail, held and broken."""
    metric, (deciding, limit) = comparison.metric, comparison.deciding
    above, below = deciding.beyond(limit, risk)
    harm, gain = (above, below) if metric.goal == "lower" else (below, above)
    if metric.has_guardrail:
        gain = gain & ~comparison.hides_harm & metric.guardrail_can_break
    return gain, harm


@dataclass(frozen=True)
class Evidence:
    """All that a finding on one metric and arm must rest on."""

    counted: Comparison  # among the devices that are counted, and have a value
    bounded: Bounded | None = None  # None if nobody is missing, or they are taken to be at random
    unlike: Flags | np.bool_ = np.False_  # where the shares with a value differ beyond chance
    since_ramp: "Evidence | None" = None  # the same, of the waves with the intended split

    @property
    def comparisons(self) -> list[Comparison]:
        """Those in all of which a gain must show."""
        return [self.counted, *(self.bounded[:2] if self.bounded else ())]

    def shows(self, risk: float) -> dict[Finding, Flags]:
        """Where it is `BETTER` and `WORSE`, or would be but for the `MISSING` or a ramp.

        For a guardrail the first two mean held and broken. The last is under `WITHHELD`.
        """
        if risk not in self._shown:
            self._shown[risk] = self._at(risk)
        return self._shown[risk]

    @cached_property
    def _shown(self) -> dict[float, dict[Finding, Flags]]:
        return {}

    def _at(self, risk: float) -> dict[Finding, Flags]:
        seen, harm = gain_and_harm(self.counted, risk)
        gain, alike = seen & ~self.unlike, ~self.unlike
        if self.bounded:
            (low_gain, low_harm), (high_gain, high_harm) = (
                gain_and_harm(each, risk) for each in self.bounded[:2]
            )
            gain = seen & low_gain & high_gain & self.bounded.sound
            alike = alike | (low_harm & high_harm)
        shown = {Finding.BETTER: gain, Finding.WORSE: harm & alike}
        recent = self.since_ramp.shows(risk) if self.since_ramp else shown
        return {finding: flags & recent[finding] for finding, flags in shown.items()} | {
            Finding.MISSING: seen & ~gain,
            Finding.WITHHELD: gain | shown[Finding.WORSE],
        }


@dataclass(frozen=True)
class Findings:
    """One treatment arm's findings on the metrics that have a goal."""

    spec: Spec
    setting: Setting
    codes: Mapping[str, NDArray[np.int8]]  # by metric: a place in `Finding` at each look and repeat

    def at(self, look: int) -> dict[str, Finding]:
        """Each metric's finding at one look of a real experiment, which has one repeat."""
        return {name: _FINDINGS[codes[look, 0]] for name, codes in self.codes.items()}

    def has(self, metric: str, finding: Finding) -> Flags:
        """Where the metric has this finding."""
        found: Flags = self.codes[metric] == _FINDINGS.index(finding)
        return found

    def count(self, *findings: Finding) -> Counts:
        """How many metrics have one of these findings, at each look and repeat."""
        total: Counts = np.sum([self.has(name, f) for name in self.codes for f in findings], axis=0)
        return total

    @cached_property
    def winning(self) -> Flags:
        """The looks that by themselves show a gain, and every guardrail held.

        A metric that compares different people may hide harm, so it keeps the arm from winning.
        """
        goals = len(self.spec.goals)
        safe = self.count(Finding.HELD) == len(self.codes) - goals
        gained = self.count(Finding.BETTER) >= min(goals, 1)
        won: Flags = safe & gained & (self.count(Finding.UNLIKE) == 0)
        return won

    @cached_property
    def harmful(self) -> Flags:
        """Where the verdict is "do not ship". Harm that was shown once overrules any gain."""
        return self.setting.standing(self.count(*HARMS) > 0)

    @cached_property
    def shipped(self) -> Flags:
        """Where the verdict is "ship": from the first winning look, until harm is shown."""
        withdrawn = self.count(Finding.REVERSED) > 0
        shipped: Flags = self.setting.standing(self.winning) & ~self.harmful & ~withdrawn
        return shipped

    def with_reversals(self, reversals: Mapping[str, Flags]) -> "Findings":
        """With these metrics `REVERSED` at the last look, in the repeats that would ship."""
        codes = {name: own.copy() for name, own in self.codes.items()}
        for name, flags in reversals.items():
            codes[name][-1, flags & self.shipped[-1]] = _FINDINGS.index(Finding.REVERSED)
        return Findings(self.spec, self.setting, codes)


def judge(spec: Spec, evidence: Mapping[Key, Evidence]) -> dict[str, Findings]:
    """Each treatment arm's findings, from the evidence on the metrics that have a goal.

    The risks are such that any arm ships falsely, at any look, with the risk of one interval's end.
    """
    guards = [key for key, each in evidence.items() if each.counted.metric.has_guardrail]
    shown: dict[Key, dict[Finding, Flags]] = {}
    for key in guards:
        # An arm needs all its guardrails, so only the arms multiply the chance of a false pass.
        risk = evidence[key].counted.setting.risk
        broken = evidence[key].shows(risk / len(guards))[Finding.WORSE]
        shown[key] = evidence[key].shows(risk / (len(spec.arms) - 1)) | {Finding.WORSE: broken}
    shown |= _step_down({key: each for key, each in evidence.items() if key not in guards}, shown)
    codes: dict[str, dict[str, NDArray[np.int8]]] = {arm: {} for _, arm in evidence}
    for (name, arm), each in evidence.items():
        own, guards_it = shown[name, arm], (name, arm) in guards
        first_that_holds = {
            GAINS[guards_it]: own[Finding.BETTER],
            HARMS[guards_it]: own[Finding.WORSE],
            Finding.UNLIKE: each.unlike,
            Finding.MISSING: own[Finding.MISSING],
            Finding.WITHHELD: own[Finding.WITHHELD],
        }
        places = [np.int8(_FINDINGS.index(f)) for f in (*first_that_holds, Finding.UNCLEAR)]
        codes[arm][name] = np.select(list(first_that_holds.values()), places[:-1], places[-1])
    return {a: Findings(spec, each.counted.setting, codes[a]) for (_, a), each in evidence.items()}


def _step_down(
    aims: Mapping[Key, Evidence], guards: Mapping[Key, Mapping[Finding, Flags]]
) -> dict[Key, dict[Finding, Flags]]:
    """Holm's steps at every look and repeat at once, over the metrics that should improve.

    An arm whose gain is clear may still ship falsely on a guardrail. So it keeps its part of the
    risk until it has a verdict, and a gain is never tested at more than its own arm's part.
    """
    if not aims:
        return {}
    known = {key: each.counted.known for key, each in aims.items()}
    kinds = (Finding.BETTER, Finding.WORSE, Finding.MISSING, Finding.WITHHELD)
    found = {key: {kind: np.zeros_like(known[key]) for kind in kinds} for key in aims}
    arms = list(dict.fromkeys(arm for _, arm in aims))

    def of(
        arm: str, shown: Mapping[Key, Mapping[Finding, Flags]], kind: Finding
    ) -> Sequence[Flags]:
        return [flags[kind] for key, flags in shown.items() if key[1] == arm]

    while True:
        left = {k: known[k] & ~(f[Finding.BETTER] | f[Finding.WORSE]) for k, f in found.items()}
        undecided = {}
        for arm in arms:
            gain = np.any(of(arm, found, Finding.BETTER), axis=0)
            safe = np.all(of(arm, guards, Finding.BETTER), axis=0)
            harms = [*of(arm, found, Finding.WORSE), *of(arm, guards, Finding.WORSE)]
            undecided[arm] = ~(gain & safe) & ~np.any(harms, axis=0)
        tests, open_arms = np.sum(list(left.values()), axis=0), sum(undecided.values())
        progress = False
        for key, each in aims.items():
            in_arm = sum(flags for other, flags in left.items() if other[1] == key[1])
            for_gain = np.maximum(tests, open_arms * in_arm * undecided[key[1]])
            for kind in kinds:
                divisors = np.where(left[key], tests if kind == Finding.WORSE else for_gain, 0)
                for divisor in np.unique(divisors[divisors > 0]).tolist():
                    risk = each.counted.setting.risk / divisor
                    fresh = each.shows(risk)[kind] & (divisors == divisor) & ~found[key][kind]
                    found[key][kind] |= fresh
                    progress |= kind in kinds[:2] and bool(fresh.any())
        if not progress:
            return found
