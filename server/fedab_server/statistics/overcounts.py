"""Whether full reports count their devices in several buckets or segments at once."""

from collections.abc import Iterator, Sequence

import numpy as np

from fedab_common.encoding import Block, Cells, Histogram, blocks
from fedab_common.prose import listed
from fedab_common.spec import Spec
from fedab_server.statistics.channels import Channels, tail

FALSE_ALARMS = 0.001  # bounds the chance that a result of honest reports has the warning


def warnings(spec: Spec, arms: Sequence[Channels | None]) -> Iterator[str]:
    """A warning if reports count too many devices, from each arm's stacked waves.

    The other modes set such a wave aside.
    """
    if not spec.mode.takes_reports or spec.is_compact:
        return
    tests = [
        (block, name, waves)
        for block in blocks(spec)
        if isinstance(block, Cells | Histogram)
        for name, waves in zip(spec.arms, arms, strict=True)
        if waves
    ]
    found = [
        (block.segment.name if block.segment else block.metric.name, name)
        for block, name, waves in tests
        if _counts_too_many(block, waves, FALSE_ALARMS / len(tests))
    ]
    if found:
        what, where = (listed(list(dict.fromkeys(names))) for names in zip(*found, strict=True))
        yield (
            f"The totals of {what} count more devices than there are in {where}. Some reports fill "
            "several buckets or segments, as no honest device does, so do not trust these figures. "
            'In a new experiment, reports = "compact" rules such reports out.'
        )


def _counts_too_many(block: Block, waves: Channels, risk: float) -> bool:
    """An honest device adds at most 1 to these channels together, and each has its own noise."""
    cells = range(block.cells if isinstance(block, Cells) else 1)
    counts, noise, scale = waves.tallies([place for cell in cells for place in block.members(cell)])
    return bool(counts.sum() - np.sum(waves.n) > tail(noise.sum(), scale.max(), risk))
