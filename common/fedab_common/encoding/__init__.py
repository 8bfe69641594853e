"""From a person's combined values to the numbers in [−1, 1] that a device's channels carry.

`docs/protocol/encoding.md` is the specification.
"""

import math
from collections.abc import Iterator, Mapping
from functools import lru_cache

import numpy as np

from fedab_common.encoding.block import Block, Floats, expand, from_unit, to_unit
from fedab_common.encoding.cells import Cells
from fedab_common.encoding.histogram import Histogram
from fedab_common.encoding.moments import Mean, Pair
from fedab_common.errors import InvalidInput
from fedab_common.plan import Term
from fedab_common.spec import Metric, Segment, Spec

__all__ = [
    "MAX_CHANNELS",
    "Block",
    "Cells",
    "Histogram",
    "Mean",
    "Pair",
    "blocks",
    "encode",
    "encode_many",
    "expand",
    "from_unit",
    "layout",
    "terms",
    "to_unit",
]

MAX_CHANNELS = 1_500  # an arm's plan and a device's report then fit one message, whatever the names


def blocks(spec: Spec) -> tuple[Block, ...]:
    """Returns a spec's blocks: each metric's own, then one for each segment and mean."""
    return _blocks(spec.metrics, spec.segments)


def terms(metric: Metric) -> tuple[Term, ...]:
    """Returns the names of a metric's own channels, in order, without those of segments."""
    return _declared(metric)(metric, 1.0, 0).terms


def layout(spec: Spec) -> list[tuple[str, Term]]:
    """The metric and term of every channel, in the order of a device's upload."""
    return [(block.metric.name, term) for block in blocks(spec) for term in block.terms]


def encode(spec: Spec, values: Mapping[str, float]) -> list[float] | None:
    """Every channel's value, or None if a value is absent and has no `missing` rule."""
    encoded: list[float] = []
    for block in blocks(spec):
        clipped = [v.reported(values.get(v.key, math.nan)) for v in block.variables]
        if any(map(math.isnan, clipped)) and not block.metric.skips:
            return None
        label = values.get(block.segment.name, math.nan) if block.segment else math.nan
        encoded.extend(block.carry(clipped, label))
    return encoded


def encode_many(spec: Spec, values: Mapping[str, Floats]) -> Iterator[Floats]:
    """Encodes many devices' values at once, and yields an array for each channel.

    The arrays have one shape. The caller leaves out devices for which `encode` would give None.
    """
    for block in blocks(spec):
        clipped = [v.reported_by_all(values[v.key]) for v in block.variables]
        none = np.broadcast_to(math.nan, clipped[0].shape)
        label = values.get(block.segment.name, none) if block.segment else none
        yield from block.carry(clipped, label)


def _declared(metric: Metric) -> type[Block]:
    moments = Cells if metric.skips else Mean
    by_name: dict[str, type[Block]] = {"moments": moments, "pair": Pair, "histogram": Histogram}
    return by_name[metric.kind.sends]


@lru_cache(maxsize=64)
def _blocks(metrics: tuple[Metric, ...], segments: tuple[Segment, ...]) -> tuple[Block, ...]:
    split = [metric for metric in metrics if metric.kind.is_average]
    total = sum(m.weight for m in metrics) + sum(s.weight for s in segments)
    found: list[Block] = []

    def start() -> int:
        return found[-1].place.stop if found else 0

    for metric in metrics:
        found.append(_declared(metric)(metric, metric.weight / total, start()))
    for number, segment in enumerate(segments):
        for metric in split:
            share = segment.weight / total * metric.weight / sum(m.weight for m in split)
            found.append(Cells(metric, share, start(), segment, number))
    if start() > MAX_CHANNELS:
        raise InvalidInput(
            f"The spec needs {start():,} channels, and the limit is {MAX_CHANNELS:,}. A quantile "
            "takes about 100, and a segment's value 3 for each mean. Use fewer of them."
        )
    return tuple(found)
