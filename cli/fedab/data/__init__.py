"""Reads an experiment's rows from files or data frames. `docs/data-files.md` has the rules."""

from fedab.data.rows import Rows, read_rows
from fedab.data.survey import Survey, survey
from fedab.data.table import ReadOptions

__all__ = ["ReadOptions", "Rows", "Survey", "read_rows", "survey"]
