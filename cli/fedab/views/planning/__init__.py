"""The sections that `plan` and `simulate` print."""

from fedab.views.planning.simulation import of_simulation
from fedab.views.planning.sizing import of_sizing

__all__ = ["of_simulation", "of_sizing"]
