"""Reads an experiment's rows from files or data frames. `docs/data-files.md` has the rules."""

from fedab.data.profile import Profile, read_profile
from fedab.data.rows import Rows, read_rows
from fedab.data.table import ReadOptions

__all__ = ["Profile", "ReadOptions", "Rows", "read_profile", "read_rows"]
