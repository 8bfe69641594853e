"""With reports = "compact": the few numbers that a device shares, and the channels made of them.

`measure` and `circuit` go through a spec in the same order. `docs/protocol/compact-reports.md` has
the argument.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from fedab_common import encoding
from fedab_common.encoding import Block, Histogram, Pair
from fedab_common.prio import ONE, Circuit, Form
from fedab_common.spec import Spec


def measure(spec: Spec, values: Mapping[str, float], count: Callable[[float], int]) -> list[int]:
    """Returns the numbers of a compact report, which are valid whatever the values.

    `count` rounds a number in [−1, 1] to a count.
    """
    numbers: list[int] = []
    for block in _own_blocks(spec):
        clipped = [v.reported(values.get(v.key, math.nan)) for v in block.variables]
        skipped = block.metric.skips and math.isnan(clipped[0])
        if isinstance(block, Histogram):
            bucket = int(block.bucket(clipped[0]))  # also if skipped, so that it takes as long
            numbers.append(len(block.terms) if skipped else bucket)
            continue
        pairs = zip(clipped, block.variables, strict=True)
        units = [-1.0 if skipped else encoding.to_unit(value, v.bounds) for value, v in pairs]
        if block.metric.above is None:
            numbers += map(count, encoding.expand(*units))
        else:
            numbers.append(int(units[0] > 0))
        if block.metric.skips:
            numbers.append(int(not skipped))
    for segment in spec.segments:
        label, other = values.get(segment.name, math.nan), len(segment.values)
        numbers.append(int(label) if label in range(other) else other)
    return numbers


class _Group(NamedTuple):
    """What a device adds to a mean among some of the devices: all 0 unless it is one of them."""

    member: Form
    moments: Sequence[Form]  # the counts x and xx; or a threshold's one bit

    def counts(self, m: int) -> Sequence[Form]:
        """The counts x and xx. A threshold's u is ±1, so its xx is always m."""
        return self.moments if len(self.moments) == 2 else (m * self.moments[0], m * self.member)

    def cell(self, m: int) -> Sequence[Form]:
        x, xx = self.counts(m)
        return x, m * self.member - x, m * self.member - xx


def circuit(spec: Spec, m: int) -> Circuit:
    """Builds a compact report's circuit. Its outputs are the spec's channels, from 0 to m."""
    built, split = Circuit(), []
    for block in _own_blocks(spec):
        metric = block.metric
        if isinstance(block, Histogram):
            # Unless a value can be skipped, the last bucket takes whoever is in no other.
            size = len(block.terms)
            bits = built.at_most_one(size if metric.skips else size - 1)
            built.outputs += [m * bucket for bucket in _with_rest(bits, ONE)[:size]]
            continue
        if metric.above is None:
            counts = [built.count(m) for _ in range(5 if isinstance(block, Pair) else 2)]
        else:
            counts = [built.count(1)]
        if metric.skips:
            present = built.count(1)
            group = _Group(present, [built.product(present, count) for count in counts])
            built.outputs += group.cell(m)
        else:
            group = _Group(ONE, counts[:2])
            built.outputs += [*group.counts(m), *counts[2:]]
        if metric.kind.is_average:
            split.append(group)
    for segment in spec.segments:
        labels = built.at_most_one(len(segment.values))
        for group in split:
            by_label = [_by_label(built, labels, part) for part in (group.member, *group.moments)]
            for member, *moments in zip(*by_label, strict=True):
                built.outputs += _Group(member, moments).cell(m)
    return built


def _own_blocks(spec: Spec) -> Sequence[Block]:
    return encoding.blocks(spec)[: len(spec.metrics)]


def _by_label(built: Circuit, labels: list[Form], whole: Form) -> list[Form]:
    """`whole` under the device's own label and 0 under each other. The last label is "other"."""
    listed = labels if whole == ONE else [built.product(label, whole) for label in labels]
    return _with_rest(listed, whole)


def _with_rest(parts: list[Form], whole: Form) -> list[Form]:
    return [*parts, whole - sum(parts, Form())]
