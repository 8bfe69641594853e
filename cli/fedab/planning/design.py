"""A way to run the experiment, and the devices and noise that its last look would hold."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import numpy as np

from fedab.planning import schedule
from fedab.planning.schedule import PlannedWave, Shares, Sizes, equal_parts
from fedab.planning.sizes import counted
from fedab_common.encoding import Block, layout
from fedab_common.encoding.block import Floats
from fedab_common.spec import Analysis, MechanismName, Metric, Segment, Spec
from fedab_server.statistics import (
    Boundary,
    Channels,
    Setting,
    Weight,
    noise_of,
    pool,
    stack,
    wave_weights,
)


@dataclass(frozen=True)
class Totals:
    """The counted devices and the noise of all waves together.

    The noise in a sum hardly depends on the arm's size, so a search over sizes can move `counted`
    without calibrating at every step.
    """

    counted: Sizes
    # Each arm's noise with the waves weighted, as if its mean were a sum. Its `n` is the share of
    # the counted that unequal weights leave it worth.
    sums: tuple[Channels, ...]
    analysis: Analysis  # for a single look, with the risk that the last one may take
    noisy: bool

    def channels(self, block: Block, arm: int, means: Floats) -> Channels:
        """One arm's channels of this block alone, with these means and the planned noise."""
        n, own = self.counted[arm], self.sums[arm]
        noise = own.noise[block.place] / n**2 + rounding(block) / n
        return Channels(
            n * own.n, means, noise, np.asarray(own.scale)[block.place] / n, own.kurtosis
        )


@dataclass(frozen=True)
class Design:
    """A spec with its waves and expected dropout. Without `noisy`, it has no privacy noise."""

    spec: Spec
    parts: Shares  # the waves that are asked for
    dropout: float
    noisy: bool = True
    absent: float = 0.0  # the share of people who enrol and never reach a roster

    def totals(self, sizes: Sizes) -> Totals:
        """The totals at the last look, with the confidence that this look has by itself."""
        waves = self.waves(sizes)
        last = self.totals_of(waves)
        if not self.is_watched:
            return last
        setting = self.setting(self.parts if self.spec.looks else equal_parts(len(waves)))
        nominal = setting.boundary().nominal(setting.risk)[-1, 0]
        confidence = 1 - (1 - last.analysis.confidence) * nominal / setting.risk
        fixed = {"interval": "asymptotic", "confidence": confidence}
        return replace(last, analysis=last.analysis.model_copy(update=fixed))

    def waves(self, sizes: Sizes) -> list[PlannedWave]:
        """The waves that arms of these sizes would make."""
        return schedule.cut(
            self.spec, schedule.in_parts(self._present(sizes), self.parts), self.dropout
        )

    def totals_of(self, waves: Sequence[PlannedWave]) -> Totals:
        """The devices and noise of these waves together."""
        spec, counted = self.spec, schedule.total(waves)
        arms = [
            stack([_noise(spec, wave.roster[arm], wave.counted[arm], self.noisy) for wave in waves])
            for arm in range(len(spec.arms))
        ]
        weights, sums = wave_weights(spec, arms[0], arms[1]), []
        for n, own in zip(counted, (pool(arm, weights) for arm in arms), strict=True):
            worth, noise, scale, kurtosis = (
                np.asarray(x)[-1, 0] for x in (own.n, own.noise, own.scale, own.kurtosis)
            )
            sums.append(Channels(worth / n, 0 * noise, noise * n**2, scale * n, kurtosis))
        return Totals(counted, tuple(sums), spec.analysis, self.noisy)

    def setting(self, shares: Shares, everyone: Weight = 1.0) -> "PlannedSetting":
        """The setting of a comparison with looks at these shares of the devices."""
        final = bool(self.spec.looks)
        return PlannedSetting(self.spec.analysis, everyone, self.is_watched, final, shares=shares)

    def resized(self, totals: Totals, sizes: Sizes) -> Totals:
        """The same noise, with the devices that arms of these sizes would count."""
        return replace(
            totals, counted=tuple(counted(size, self.dropout) for size in self._present(sizes))
        )

    @property
    def counted_share(self) -> float:
        """The share of those who enrol that is counted."""
        return (1 - self.dropout) * (1 - self.absent)

    def bounds_missing(self, metric: Metric) -> bool:
        """Whether a gain in this metric must hold with the missing at both of its bounds."""
        lacking = metric.skips or (self.spec.mode.among_peers and self.counted_share < 1)
        return self.noisy and lacking and not self.spec.analysis.missing_at_random

    def _present(self, sizes: Sizes) -> Sizes:
        return tuple(max(round(size * (1 - self.absent)), 1) for size in sizes)

    @property
    def is_watched(self) -> bool:
        """Whether its intervals must hold over several looks."""
        return bool(self.spec.waves) and self.spec.analysis.interval == "sequential"

    def without_privacy(self) -> Self:
        """The same design with no privacy noise."""
        return replace(self, noisy=False)

    def with_one_look(self) -> Self:
        """The same waves, looked at only once, at the end."""
        if not self.is_watched:
            return self
        return self._with(analysis=self.spec.analysis.changed(interval="asymptotic"))

    def with_one_wave(self) -> Self:
        """The same devices in a single wave."""
        return replace(self.with_one_look()._with(waves=None), parts=equal_parts(1))

    def plain(self) -> Self:
        """An ordinary A/B test: no noise, no buckets, and one look at the end."""
        return replace(self.with_one_wave().without_privacy(), absent=0.0)

    def with_looks(self, looks: tuple[float, ...]) -> Self:
        """The same design with a wave and a look at each of these shares."""
        spec = schedule.with_looks(self.spec, looks)
        return replace(self, spec=spec, parts=spec.looks)

    def without_metric(self, metric: Metric) -> Self:
        """The design without this metric, and without segments if nothing is left to split."""
        metrics = tuple(m for m in self.spec.metrics if m != metric)
        split = any(m.kind.is_average for m in metrics)
        return self._with(metrics=metrics, segments=self.spec.segments if split else ())

    def deciding_on(self, metric: Metric) -> Self:
        """The design with no goal on any other metric."""
        aimless = {"goal": None, "guardrail": None, "relative_guardrail": None}
        others = (m if m == metric else m.model_copy(update=aimless) for m in self.spec.metrics)
        return self._with(metrics=tuple(others))

    def with_mechanism(self, mechanism: MechanismName) -> Self:
        """The same design with this kind of noise."""
        return self._with(privacy=self.spec.privacy.model_copy(update={"mechanism": mechanism}))

    def without_segment(self, segment: Segment) -> Self:
        """The design without this segmentation."""
        return self._with(segments=tuple(s for s in self.spec.segments if s != segment))

    def with_metric(self, metric: Metric) -> Self:
        """The design with this metric in place of the one that has its name."""
        metrics = (metric if m.name == metric.name else m for m in self.spec.metrics)
        return self._with(metrics=tuple(metrics))

    def _with(self, **changes: object) -> Self:
        return replace(self, spec=self.spec.model_copy(update=changes))


@lru_cache(maxsize=1024)
def _noise(spec: Spec, roster: int, counted: int, noisy: bool) -> Channels:
    """One arm's noise in one wave, around means of 0."""
    zero = np.zeros(len(layout(spec)))
    noise = noise_of(spec, schedule.noise_for(spec, roster), counted) if noisy else (zero, zero, 0)
    return Channels(counted, zero[None], *noise)


def rounding(block: Block) -> Floats:
    """The variance of each channel without privacy: 0, but for a trace on a covariate.

    CUPED would otherwise fit a constant covariate's rounding errors.
    """
    return np.array([1e-11 * bool(block.metric.covariate and term == "y") for term in block.terms])


@dataclass(frozen=True, kw_only=True)
class PlannedSetting(Setting):
    """A setting whose boundary follows from the looks' shares alone, as it does without drift."""

    shares: Shares

    def boundary(self, correlations: Floats | None = None) -> Boundary:
        """The boundary for these shares. It ignores any measured correlations."""
        return _boundary(self.shares, self.final)


@lru_cache(maxsize=32)
def _boundary(shares: Shares, final: bool) -> Boundary:
    so_far = np.array(shares, np.float64)
    return Boundary(so_far, np.sqrt(np.append(0, so_far[:-1]) / so_far), final)
