"""How far one device can move all the channels at once, and how the budget is shared out.

A channel's weight w says that moving its value by Δ is a Gaussian shift of √w·Δ.
"""

import math
from collections.abc import Sequence

from fedab_common.encoding import blocks
from fedab_common.spec import Spec

_DEFAULT_MEAN_SHARE = 0.99
_ROUNDING = 1 + 2.0**-30  # covers floating point in the channel values and in the weights


def joint(spec: Spec, weights: Sequence[float]) -> float:
    """Bounds μ, the Gaussian shift of all channels together, over any two inputs of a device."""
    total = sum(block.squared_shift(weights[block.place]) for block in blocks(spec))
    return math.sqrt(total) * _ROUNDING


def free_shares(spec: Spec) -> list[float]:
    """Each channel's part of the budget, when the channels of a block are priced together."""
    return [block.share * weight for block in blocks(spec) for weight in block.free_weights]


def split_shares(spec: Spec) -> list[float]:
    """Each channel's part of the budget, when `mean_share` splits it between the moments."""
    means = spec.privacy.mean_share or _DEFAULT_MEAN_SHARE
    return [block.share * weight for block in blocks(spec) for weight in block.split_weights(means)]
