"""Reads an experiment's rows from files or frames. `docs/analysts/data-files.md` has the rules."""

from fedab.data.profile import Profile, read_profile
from fedab.data.read_options import ReadOptions
from fedab.data.rows import Rows, read_rows

__all__ = ["Profile", "ReadOptions", "Rows", "read_profile", "read_rows"]
