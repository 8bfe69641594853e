"""Signs of a broken experiment, on which no verdict may rest whatever the intervals say."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from fedab_common.result import ArmCounts, Obstacle
from fedab_common.spec import Analysis
from fedab_server import sample_ratio
from fedab_server.statistics import attrition, split
from fedab_server.statistics.history import History


class Doubts:
    def __init__(self, history: History, analysis: Analysis) -> None:
        self._spec, self._arms, self._lost = history.spec, history.arms, history.lost
        self._waves = history.looks
        self._mismatch = sample_ratio.mismatch(self._spec, history.release.enrolled)
        self._of_data = history.release.caveats
        self._inside = [history.moved_inside(arm) for arm in range(len(self._arms))]
        self.uneven: dict[str, ArmCounts] = attrition.uneven(history.arms, len(history.looks))
        self.safe_to_stop = history.ended_as_planned or analysis.interval == "sequential"
        # Among peers the bounds on the missing take the place of the test of attrition.
        self._bounded = self._spec.mode.among_peers and not analysis.missing_at_random

    def against(self, index: int) -> tuple[Obstacle, str] | None:
        """Why this treatment arm gets no verdict, as a code and in words."""
        arm = self._arms[index]
        if self._of_data:
            return Obstacle.DATA, " ".join(self._of_data)
        if min(arm.reported, self._arms[0].reported) < 2:
            return Obstacle.TOO_FEW, "Too few devices are counted to compare it with the control."
        if inside := self._inside[index]:
            return Obstacle.SPLIT_MOVED, split.moved_reason(inside[0])
        if unbreakable := [m.name for m in self._spec.metrics if not m.guardrail_can_break]:
            why = f"The guardrail of {unbreakable[0]} can never break, so it guards nothing."
            return Obstacle.IDLE_GUARDRAIL, why
        if self._mismatch and not self.first_wave_with_intended_split:
            why = "The arms' sizes do not fit the intended split, so the comparison may be biased."
            return Obstacle.SPLIT_MISMATCH, why
        if arm.name in self.uneven and not self._bounded:
            why = "It loses another share of its devices than the control, which can bias it."
            return Obstacle.ATTRITION, why
        if self._bounded and (wave := self._lost_unevenly(index)):
            return Obstacle.ATTRITION, (
                f"Wave {wave} was lost, and left another share of this arm than of the control "
                "to later waves, which can bias it."
            )
        if not self.safe_to_stop:
            why = (
                "A fixed interval cannot decide an experiment that is open, or that ended away "
                "from its planned size. Ask for the sequential one."
            )
            return Obstacle.FIXED_INTERVAL, why
        return None

    def caveats(self) -> tuple[str, ...]:
        """Warnings beside the headline of an experiment that has no goal, and so no verdict."""
        misleads = any(self._inside) and not self._spec.has_verdict
        return ("The split moved inside a wave, so time may pass for an effect.",) * misleads

    def about_the_split(self) -> Iterator[str]:
        if self._mismatch:
            yield self._mismatch
        for index, arm in enumerate(self._spec.arms if self._can_ramp else ()):
            if inside := self._inside[index]:
                yield (
                    f"The split moved inside wave {inside[0]}: {self._told(arm, inside[1])}. If "
                    "outcomes changed with time too, the effects are biased, and that cannot be "
                    "repaired. Devices that enrolled under one split must all be in one wave, "
                    "also those that drop out and return, or are still in their window."
                )
            elif move := split.moved_between(self._waves, index):
                yield (
                    f"The split changed between waves, and so differs from the spec's weights: "
                    f"{self._told(arm, move)}. Arms are compared within each wave, so a ramp "
                    "biases nothing. If you did not ramp, an arm lost people: check the assignment."
                )

    def _lost_unevenly(self, index: int) -> int:
        """The number of such a wave, or 0. Its late devices hide as many missing in later ones."""
        for wave in self._lost:
            counted, due = np.array([(x.reported, x.enrolled) for x in wave.totals])[[0, index]].T
            earlier = wave.number < self._waves[-1].number and due.all()
            if earlier and attrition.attrition_differs(list(counted), list(due), len(self._lost)):
                return wave.number
        return 0

    @property
    def _can_ramp(self) -> bool:
        return self._spec.assignment == "device"

    @cached_property
    def first_wave_with_intended_split(self) -> int:
        """With a mismatch, the place of the wave since which the split fits the weights; else 0.

        Counts cannot tell a ramp from a fault that lost people and was mended. So the waves since
        must bear a verdict out by themselves.
        """
        ramped = self._mismatch and self._can_ramp
        return split.ramped_to_weights(self._spec, self._waves) if ramped else 0

    def _told(self, arm: str, move: split.Move) -> str:
        whose = "the devices" if len(self._arms) == 2 else "its own and the control's devices"
        return f"{arm} had {move.before:.1%} of {whose} at first, and {move.after:.1%} later"
