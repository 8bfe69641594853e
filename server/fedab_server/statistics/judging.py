"""From all arms' waves to their findings: the evidence, later harm, and the best arm."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fedab_common.result import Finding
from fedab_server.statistics import membership
from fedab_server.statistics.arms import Arms
from fedab_server.statistics.channels import Flags
from fedab_server.statistics.comparison import Key
from fedab_server.statistics.findings import Evidence, Findings, gain_and_harm, judge
from fedab_server.statistics.membership import Shares


@dataclass(frozen=True)
class Judgement:
    """What the arms' waves show, at every look and repeat."""

    arms: Arms
    since_ramp: int = 0  # after a ramp, the place of the first wave with the intended split

    @cached_property
    def shares(self) -> dict[Key, Shares]:
        """The shares with a value, for each metric that skips."""
        return membership.with_value(self.arms)

    @cached_property
    def evidence(self) -> dict[Key, Evidence]:
        """By arm and by metric that has a goal."""
        return self._evidence(self.arms, self.arms.treated, self.shares)

    @cached_property
    def findings(self) -> dict[str, Findings]:
        """By treatment arm."""
        return self._judged(self.evidence)

    @cached_property
    def findings_at_random(self) -> dict[str, Findings]:
        """What the findings would be if the missing were taken to be like the rest."""

        def assuming(each: Evidence) -> Evidence:
            recent = each.since_ramp and assuming(each.since_ramp)
            return replace(each, bounded=None, since_ramp=recent)

        return self._judged({key: assuming(each) for key, each in self.evidence.items()})

    def later_harm(self, metric: str, arm: str, winning: Flags) -> tuple[Flags, Flags]:
        """Where a wave after the first win shows harm by itself, and where all from it on do."""
        arms, later = self.arms, len(winning) - 1
        since_win = np.insert(np.logical_or.accumulate(winning, axis=0)[:-1], 0, False, axis=0)
        block, each = arms.metrics[metric], self.evidence[metric, arm]
        risk = each.counted.setting.risk / sum(bool(m.goal) for m in arms.spec.metrics)
        alone = gain_and_harm(arms.compare_each_wave(block, arm), risk / later)[1]
        # The latest k waves and the latest 2k are about as alike as two separate tests.
        onwards = gain_and_harm(arms.compare_latest(block, arm), risk / math.log2(later + 1))[1]
        return alone & since_win, onwards[::-1] & since_win

    def beats(self, arm: str, rival: str) -> Flags:
        """Where a treatment is shown to be better than another on a goal, and worse on none.

        All such claims together, over all pairs and looks, are wrong with the risk of one end.
        """
        spec, treatments = self.arms.spec, len(self.arms.spec.arms) - 1
        versus = replace(self.arms, base=spec.arms.index(rival))
        evidence = self._evidence(versus, [arm], membership.with_value(versus))
        setting = next(iter(evidence.values())).counted.setting
        risk = setting.risk / (treatments * (treatments - 1) * max(len(spec.goals), 1))
        shown = [evidence[name, arm].shows(risk) for name in spec.goals]
        better, worse = (
            setting.standing(np.any([each[kind] for each in shown], axis=0))[-1] if shown else False
            for kind in (Finding.BETTER, Finding.WORSE)
        )
        return np.atleast_1d(better & ~np.asarray(worse))

    def best_arm(self, shipping: Collection[str]) -> str | None:
        """In a real experiment, the one of these arms that beats every other."""
        beats_all = (a for a in shipping if all(self.beats(a, b)[0] for b in shipping if b != a))
        return next(beats_all, None)

    def _judged(self, evidence: Mapping[Key, Evidence]) -> dict[str, Findings]:
        judged = judge(self.arms.spec, evidence)
        for arm, found in judged.items():
            if found.setting.sequential and found.winning[:-1].any():
                harms = {name: self.later_harm(name, arm, found.winning) for name in found.codes}
                reversals = {name: np.any(each, axis=(0, 1)) for name, each in harms.items()}
                judged[arm] = found.with_reversals(reversals)
        return judged

    def _evidence(
        self, arms: Arms, treated: Collection[str], shares: Mapping[Key, Shares]
    ) -> dict[Key, Evidence]:
        recent = replace(arms, since=self.since_ramp) if self.since_ramp else None

        def of(own: Arms, key: Key, since_ramp: Evidence | None = None) -> Evidence:
            bounds = None if arms.analysis.missing_at_random else own.bounded(*key)
            unlike = shares[key].differ[-1] if key in shares else np.False_
            return Evidence(own.compared[key], bounds, unlike, since_ramp)

        keys = [
            (metric.name, arm) for metric in arms.spec.metrics if metric.goal for arm in treated
        ]
        return {key: of(arms, key, of(recent, key) if recent else None) for key in keys}
