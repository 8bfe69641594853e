"""From noisy sums to intervals, findings and verdicts, with no I/O.

`estimate` gives a real experiment's whole result. Planning and simulation run its parts on many
repeats at once: `decode` and `stack` make an arm's `Channels`, `Arms` or `compare` makes a
`Comparison` of those, and `Judgement` or `judge` gives the findings. Others import only this.
"""

from fedab_server.statistics.arms import Arms, compare
from fedab_server.statistics.attrition import attrition_differs
from fedab_server.statistics.channels import (
    Channels,
    Flags,
    Weight,
    decode,
    noise_of,
    pool,
    stack,
    wave_weights,
)
from fedab_server.statistics.comparison import Comparison, Interval, Setting
from fedab_server.statistics.experiment_warnings import about_method
from fedab_server.statistics.findings import Evidence, judge
from fedab_server.statistics.history import Opened, open_wave
from fedab_server.statistics.judging import Judgement
from fedab_server.statistics.levels import Level
from fedab_server.statistics.membership import cell_sizes
from fedab_server.statistics.metric_warnings import idle_guardrail, noisy
from fedab_server.statistics.missing import Bounded, bounded
from fedab_server.statistics.results import estimate, estimate_in_parts, guarantee
from fedab_server.statistics.segments import segments_differ
from fedab_server.statistics.sequential import Boundary
from fedab_server.statistics.split import moved_reason, split_moves

__all__ = [
    "Arms",
    "Boundary",
    "Bounded",
    "Channels",
    "Comparison",
    "Evidence",
    "Flags",
    "Interval",
    "Judgement",
    "Level",
    "Opened",
    "Setting",
    "Weight",
    "about_method",
    "attrition_differs",
    "bounded",
    "cell_sizes",
    "compare",
    "decode",
    "estimate",
    "estimate_in_parts",
    "guarantee",
    "idle_guardrail",
    "judge",
    "moved_reason",
    "noise_of",
    "noisy",
    "open_wave",
    "pool",
    "segments_differ",
    "split_moves",
    "stack",
    "wave_weights",
]
