"""Reads an experiment's rows from a file or a data frame. `docs/data-files.md` has the rules."""

from fedab_client.fleet.datafile.rows import Rows, read_rows
from fedab_client.fleet.datafile.survey import Survey, survey
from fedab_client.fleet.datafile.table import ReadOptions

__all__ = ["ReadOptions", "Rows", "Survey", "read_rows", "survey"]
