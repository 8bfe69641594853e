"""A way to run the experiment, and the devices and noise that its last look would hold."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import numpy as np

from fedab.planning import schedule
from fedab.planning.schedule import Sizes
from fedab.planning.sizes import counted
from fedab_common.encoding import Block, layout
from fedab_common.encoding.block import Floats
from fedab_common.spec import Analysis, Metric, Segment, Spec
from fedab_server.estimator.channels import Channels, noise_of
from fedab_server.estimator.comparison import Setting


@dataclass(frozen=True)
class Totals:
    """All waves together. The arrays have one row an arm, and one column a channel.

    The noise in a sum hardly depends on the arm's size, so a search over sizes can move
    `counted` without calibrating at every step.
    """

    counted: Sizes
    variance: Floats  # of the noise in the sums
    scale: Floats
    analysis: Analysis  # for a single look, with the risk that the last one may take

    def channels(self, block: Block, arm: int, means: Floats) -> Channels:
        """Of this block alone."""
        n, place = self.counted[arm], block.place
        noise = self.variance[arm, place] / n**2 + rounding(block) / n
        return Channels(n, means, noise, self.scale[arm, place] / n)


@dataclass(frozen=True)
class Design:
    spec: Spec
    parts: int  # the waves that are asked for
    dropout: float
    noisy: bool = True

    def totals(self, sizes: Sizes) -> Totals:
        spec = self.spec
        waves = schedule.cut(spec, schedule.in_parts(sizes, self.parts), self.dropout)
        variance, scale = np.zeros((2, len(sizes), len(layout(spec))))
        for arm in range(len(sizes)) if self.noisy else ():
            kinds = Counter((wave.roster[arm], wave.counted[arm]) for wave in waves)
            for (roster, n), times in kinds.items():
                own = noise_of(spec, schedule.noise_for(spec, roster), n)
                variance[arm] += times * n**2 * own[0]
                scale[arm] = np.maximum(scale[arm], n * own[1])
        analysis = _last_look(spec.analysis, len(waves)) if self.is_watched else spec.analysis
        return Totals(schedule.total(waves), variance, scale, analysis)

    def resized(self, totals: Totals, sizes: Sizes) -> Totals:
        return replace(totals, counted=tuple(counted(size, self.dropout) for size in sizes))

    @property
    def is_watched(self) -> bool:
        return bool(self.spec.waves) and self.spec.analysis.interval == "sequential"

    def without_privacy(self) -> Self:
        return replace(self, noisy=False)

    def with_one_look(self) -> Self:
        if not self.is_watched:
            return self
        return self._with(analysis=self.spec.analysis.changed(interval="asymptotic"))

    def with_one_wave(self) -> Self:
        return replace(self.with_one_look()._with(waves=None), parts=1)

    def without_segment(self, segment: Segment) -> Self:
        return self._with(segments=tuple(s for s in self.spec.segments if s != segment))

    def with_metric(self, metric: Metric) -> Self:
        """In place of the one with its name."""
        metrics = (metric if m.name == metric.name else m for m in self.spec.metrics)
        return self._with(metrics=tuple(metrics))

    def _with(self, **changes: object) -> Self:
        return replace(self, spec=self.spec.model_copy(update=changes))


def rounding(block: Block) -> Floats:
    """The variance of each channel without privacy: 0, but for a trace on a covariate.

    CUPED would otherwise fit a constant covariate's rounding errors.
    """
    return np.array([1e-11 * bool(block.metric.covariate and term == "y") for term in block.terms])


@lru_cache(maxsize=16)
def _last_look(analysis: Analysis, looks: int) -> Analysis:
    """Equal waves carry equal errors, so the boundary does not depend on the outcomes."""
    so_far = np.arange(1.0, looks + 1)
    setting = Setting(analysis, so_far, looks)
    nominal = setting.boundary(np.sqrt(1 - 1 / so_far)).nominal(setting.risk)[-1, 0]
    confidence = 1 - (1 - analysis.confidence) * nominal / setting.risk
    return analysis.model_copy(update={"interval": "asymptotic", "confidence": confidence})
