"""What an analyst asks of an experiment, and how many devices it takes to answer."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from operator import methodcaller
from typing import Self

from fedab.planning import search, verdict
from fedab.planning.assumptions import Assumptions
from fedab.planning.design import Design
from fedab.planning.forecast import forecast
from fedab.planning.outcome import ExpectedOutcome
from fedab.planning.records import Need
from fedab.planning.schedule import Sizes
from fedab_common.spec import Metric


@dataclass(frozen=True)
class Question:
    """With a goal in the spec, whether to ship. Without, whether each of the effects is there."""

    design: Design
    assumed: Assumptions
    effects: Mapping[str, float]
    power: float

    @property
    def has_verdict(self) -> bool:
        """Whether the question is what to ship."""
        return self.design.spec.has_verdict

    @property
    def metrics(self) -> list[Metric]:
        """The metrics on which the answer rests."""
        own = self.design.spec.metrics
        return [m for m in own if (m.goal if self.has_verdict else m.name in self.effects)]

    @property
    def lacks_effect(self) -> Metric | None:
        """The metric on which an effect must be assumed, if none of those that count has one."""
        spec = self.design.spec
        names = spec.goals if self.has_verdict else [m.name for m in spec.metrics]
        lacking = names and not self.effects.keys() & set(names)
        return self.assumed.outcomes[names[0]].metric if lacking else None

    def with_plain_effect(self, sizes: Sizes) -> Self | None:
        """The question with any lacking effect set to the least that a plain test of this size
        finds.
        """
        if not (metric := self.lacks_effect):
            return self
        plain = self.design.plain()
        expected = forecast(plain.spec, self._outcome(metric), plain.totals(sizes), self._arm)
        effect = replace(expected, falling=metric.goal == "lower").detectable(self.power)
        return replace(self, effects={**self.effects, metric.name: effect}) if effect else None

    def with_outcome(self, outcome: ExpectedOutcome) -> Self:
        """The question with this outcome, and its metric, in place of the one with that name."""
        outcomes = {**self.assumed.outcomes, outcome.metric.name: outcome}
        assumed = replace(self.assumed, outcomes=outcomes)
        return replace(self, design=self.design.with_metric(outcome.metric), assumed=assumed)

    def chance(self, sizes: Sizes) -> float:
        """The chance of the answer, with arms of these sizes."""
        if self.has_verdict:
            return verdict.chance(self.design, self.assumed, self.effects, sizes)
        spec, totals = self.design.spec, self.design.totals(sizes)
        return min(
            forecast(spec, self._outcome(m), totals, self._arm).power(self.effects[m.name])
            for m in self.metrics
        )

    def needs(self, below: int | None = None) -> Sizes | None:
        """The least arm sizes that have the wanted chance.

        None if no experiment within the limit is enough, or none `below` this total.
        """
        if self.has_verdict:
            return search.for_verdict(self.design, self.chance, self.power, below)
        needs = []
        for metric in self.metrics:
            power = methodcaller("power", self.effects[metric.name])
            own = search.for_chance(
                self.design, self._outcome(metric), self._arm, power, self.power
            )
            if own is None or (below and sum(own) > below):
                return None
            needs.append(own)
        return max(needs)

    def answer(self, needs: Sizes | None, sizes: Sizes) -> Need:
        """The record of the sizes needed, beside a plain test's and the chance at `sizes`."""
        plain = replace(self, design=self.design.plain()).needs()
        assuming = replace(self.design, spec=self.design.spec.assuming(True))
        bounded = self.has_verdict and any(map(self.design.bounds_missing, self.metrics))
        at_random = replace(self, design=assuming).needs() if bounded else None
        return Need(
            devices=sum(needs) if needs else None,
            arms=needs,
            chance=self.chance(needs) if needs else None,
            plain_devices=sum(plain) if plain else None,
            devices_at_random=sum(at_random) if at_random else None,
            chance_as_planned=self.chance(sizes),
            effects={m.name: self.effects[m.name] for m in self.metrics if m.name in self.effects},
        )

    @property
    def _arm(self) -> int:
        """The smallest treatment arm."""
        split = self.design.spec.split
        return split.index(min(split[1:]), 1)

    def _outcome(self, metric: Metric) -> ExpectedOutcome:
        return self.assumed.outcomes[metric.name]
