"""What Laplace noise costs, and how it is chosen. docs/protocol/laplace.md has the proofs."""

import math
from collections.abc import Sequence
from fractions import Fraction

from fedab_common.encoding import blocks, layout
from fedab_common.plan import Channel
from fedab_common.privacy.mechanisms import MAX_SCALE, Laplace, PeersLaplace, report_bits
from fedab_common.privacy.search import MARGIN
from fedab_common.spec import Spec

_MOST_MOVED = 6  # channels of one block that differ between two inputs: those of two cells
_ROUNDING = 1 + 2.0**-30  # covers floating point in the channel values and in the weights


def loss(spec: Spec, randomiser: Laplace, channels: Sequence[Channel], honest: int) -> float:
    """The ε of Theorem G; ∞ if the honest devices' parts make less than one whole draw."""
    if spec.mode.among_peers and any(Fraction(c.noise) * honest < 1 for c in channels):
        return math.inf
    scales = [randomiser.scale(channel) for channel in channels]
    weights = [channel.m / (2 * scale) for channel, scale in zip(channels, scales, strict=True)]
    shift = math.fsum(block.l1_shift(weights[block.place]) for block in blocks(spec))
    return (shift + _rounding_loss(spec, scales)) * _ROUNDING


def peers_channels(spec: Spec, randomiser: PeersLaplace, honest: int) -> tuple[Channel, ...] | None:
    """Chooses each channel's m among peers; None if ε is too small for a channel to have any."""
    names, scale, shape = layout(spec), randomiser.common_scale, 1 / honest
    if Fraction(shape) * honest < 1:
        shape = math.nextafter(shape, 1)
    budget = spec.privacy.epsilon * MARGIN - _rounding_loss(spec, [scale] * len(names))
    steps = [math.floor(2 * scale * weight) for weight in _weights(spec, budget)]
    if min(steps) < 1:
        return None
    return tuple(Channel(*name, m, 0.5, shape) for name, m in zip(names, steps, strict=True))


def report_channels(spec: Spec) -> tuple[Channel, ...] | None:
    """Chooses each channel's scale for reports; None if ε is too small for the largest allowed."""
    m, budget = 2 ** report_bits(spec) - 1, spec.privacy.epsilon * MARGIN

    def scales(budget: float) -> list[float]:
        return [m / (2 * weight) for weight in _weights(spec, budget)]

    if 2 * min(_weights(spec, budget)) * MAX_SCALE < 2 * m:  # with room for the rounding's part
        return None
    # Less budget makes the scales larger, and so the rounding cheaper than was allowed for.
    chosen = scales(budget - _rounding_loss(spec, scales(budget)))
    return tuple(Channel(*name, m, 0.5, t) for name, t in zip(layout(spec), chosen, strict=True))


def _weights(spec: Spec, budget: float) -> list[float]:
    """The channels' weights for which the blocks' L1 shifts add up to this budget."""
    return [budget * block.share * w / 2 for block in blocks(spec) for w in block.l1_weights]


def _rounding_loss(spec: Spec, scales: Sequence[float]) -> float:
    """The ε that pays for one more count in every channel that moves."""
    moved = (sorted(scales[block.place])[:_MOST_MOVED] for block in blocks(spec))
    return math.fsum(1 / scale for smallest in moved for scale in smallest)
