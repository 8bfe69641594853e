"""A quantile as an ordinary test has it: from the values themselves, with no buckets or noise."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from fedab_common.encoding.block import Floats
from fedab_common.spec import Metric
from fedab_server.statistics import Comparison, Flags, Level, Setting, Weight


def plain_level(
    inverse: Callable[[Floats], Floats], q: float, n: Floats, error: Weight, smoothing: float = 0.0
) -> Level:
    """The sample quantile whose rank is off by `error` standard errors, with Woodruff's variance.

    `inverse` is the quantile function. Its slope is taken over at least `smoothing` to each side.
    """
    spread = np.sqrt(q * (1 - q) / n)
    rank, reach = q + spread * error, np.maximum(2 * spread, smoothing)
    low, value, high = (
        inverse(np.clip(rank + side * reach, 1e-9, 1 - 1e-9)) for side in (-1, 0, 1)
    )
    zero = np.zeros_like(value)
    return Level(n, n + zero, value, ((high - low) / (2 * reach) * spread) ** 2, zero, zero, zero)


class PlainQuantiles(Comparison):
    """The difference of two sample quantiles, with a normal interval."""

    def __init__(self, metric: Metric, control: Level, treated: Level, setting: Setting) -> None:
        self.metric, self.setting, self.control, self.treated = metric, setting, control, treated
        self.enough = np.minimum(control.size, treated.size) > 1

    def margins(self, risk: Weight) -> tuple[Floats, Floats]:
        """The normal margin at this risk, which is the same on both sides."""
        margin = -ndtri(risk) * np.sqrt(self.sampling_variance)
        return margin, margin

    def scaled(self, factor: float) -> "PlainQuantiles":
        """The treated quantile against this multiple of the control's."""
        return PlainQuantiles(self.metric, self.control.times(factor), self.treated, self.setting)

    def _quotient(self) -> tuple[Floats, Floats, Flags]:
        """No baseline shows a lift."""
        return self.difference, self.difference, np.zeros_like(self.enough)
