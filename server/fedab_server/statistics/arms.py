"""All arms' waves, and the comparison of each treatment arm with the control within them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, cached_property

import numpy as np

from fedab_common.encoding import Block, Histogram, blocks
from fedab_common.spec import Analysis, Spec
from fedab_server.statistics.asymptotic import Asymptotic
from fedab_server.statistics.channels import Channels, Floats, pool, wave_weights
from fedab_server.statistics.comparison import Comparison, Setting
from fedab_server.statistics.finite import FiniteSample
from fedab_server.statistics.moments import moments_of
from fedab_server.statistics.quantiles import Quantiles

Pair = tuple[Channels, Channels, Setting]  # the control, and a treatment arm


def compare(block: Block, pair: Pair, cell: int = 0) -> Comparison:
    """The comparison that the analysis asks for; in a segment's block, for one of its values."""
    control, treated, setting = pair
    if isinstance(block, Histogram):
        return Quantiles(block, control, treated, setting)
    metric = block.metric.without_covariate() if block.segment else block.metric
    kind = FiniteSample if setting.analysis.interval == "finite-sample" else Asymptotic
    return kind(metric, moments_of(block, control, cell), moments_of(block, treated, cell), setting)


class Arms:
    """Every arm's waves, from which any comparison follows at every look.

    Both arms of a comparison give a wave the same weight. So a baseline that drifts from wave to
    wave cancels, however the split changes between them.
    """

    def __init__(
        self,
        spec: Spec,
        analysis: Analysis,
        waves: Sequence[Channels | None],
        final: bool,
        since: int = 0,
    ) -> None:
        """`waves` holds each arm's, stacked; None for an arm in which nobody is counted.

        The waves before `since` get no weight.
        """
        self._since = since
        self.spec, self.analysis, self._final = spec, analysis, final
        self.waves = {name: own for name, own in zip(spec.arms, waves, strict=True) if own}
        enough = [name for name, own in self.waves.items() if np.sum(own.n) > 1]
        self.treated = enough[1:] if spec.arms[0] in enough else []
        self._everyone = np.array([own.n for own in self.waves.values()]).sum(axis=0)
        self.pair = cache(self._pair)

    @cached_property
    def metrics(self) -> dict[str, Block]:
        """Each metric's own block, by name."""
        return {block.metric.name: block for block in blocks(self.spec) if not block.segment}

    @cached_property
    def compared(self) -> dict[tuple[str, str], Comparison]:
        """By metric and treatment arm, among all devices."""
        own = self.metrics.items()
        return {
            (name, arm): self.compare(block, arm) for name, block in own for arm in self.treated
        }

    def since(self, wave: int) -> "Arms":
        """The same arms, with no weight on the waves before this place."""
        waves = [self.waves.get(arm) for arm in self.spec.arms]
        return Arms(self.spec, self.analysis, waves, self._final, wave)

    def weights(self, arm: str) -> Floats:
        """Of the waves, where this arm is compared with the control."""
        control, treated = self.waves[self.spec.arms[0]].n, self.waves[arm].n
        weights = wave_weights(control, treated)
        weights[: self._since] = 0
        return weights

    def compare(self, block: Block, arm: str, cell: int = 0) -> Comparison:
        """One arm against the control, as of each look."""
        return compare(block, self.pair(arm, self.analysis), cell)

    def compare_each_wave(self, block: Block, arm: str) -> Comparison:
        """One arm against the control, in each wave by itself."""
        setting = Setting(self.analysis, np.maximum(self._everyone, 1))
        return compare(block, (self.waves[self.spec.arms[0]], self.waves[arm], setting))

    def _pair(self, arm: str, analysis: Analysis) -> Pair:
        sides = self.waves[self.spec.arms[0]], self.waves[arm]
        weights, finite = self.weights(arm), analysis.interval == "finite-sample"
        control, treated = (pool(side, weights, by_heaviest=finite) for side in sides)
        planned = self.spec.waves.devices if self.spec.waves else 0
        setting = Setting(analysis, self._everyone.cumsum(axis=0), planned, self._final)
        weight = weights.cumsum(axis=0)
        each = weight / np.maximum(control.n, 1), weight / np.maximum(treated.n, 1)
        return control, treated, replace(setting, weight=weight, weights_each=each)
