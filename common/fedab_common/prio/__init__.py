"""Prio3, as in draft 20 of the CFRG's VDAF specification. It does no I/O."""

from fedab_common.prio.circuit import ONE, Circuit, Form, sum_vec
from fedab_common.prio.prio3 import NONCE_BYTES, Prio3, Queried, Shards

__all__ = ["NONCE_BYTES", "ONE", "Circuit", "Form", "Prio3", "Queried", "Shards", "sum_vec"]
