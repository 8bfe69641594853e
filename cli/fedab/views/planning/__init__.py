"""The output of `plan` and `simulate`, for the terminal and for notebooks."""

from fedab.views.planning.sections import html, show, text
from fedab.views.planning.simulation import of_simulation
from fedab.views.planning.sizing import of_sizing

__all__ = ["html", "of_simulation", "of_sizing", "show", "text"]
