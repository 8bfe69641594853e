"""Reads an experiment's rows from files or frames. `docs/analysts/data-files.md` has the rules.

The rest of `fedab` imports only these names, and the module `row_order`, which loads the
statistics and so is left out here.
"""

from fedab.data.checks.strays import Strays
from fedab.data.profiling import proposal
from fedab.data.profiling.profile import Profile, read_profile
from fedab.data.profiling.proposal import PERCENTILE, ProposedMetric, propose_bounds, round_up
from fedab.data.rows import Rows, read_rows
from fedab.data.specfile import load_spec
from fedab.data.tables.layout import ReadOptions, TimeColumns, Where

__all__ = [
    "PERCENTILE",
    "Profile",
    "ProposedMetric",
    "ReadOptions",
    "Rows",
    "Strays",
    "TimeColumns",
    "Where",
    "load_spec",
    "proposal",
    "propose_bounds",
    "read_profile",
    "read_rows",
    "round_up",
]
