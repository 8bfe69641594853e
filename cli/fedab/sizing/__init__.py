"""Planning without a server: the parameters, the precision and the devices needed."""

from fedab.sizing.records import Sizing
from fedab.sizing.sheet import plan

__all__ = ["Sizing", "plan"]
