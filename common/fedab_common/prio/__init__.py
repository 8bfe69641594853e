"""Prio3SumVec, as in draft 20 of the CFRG's VDAF specification. It does no I/O."""

from fedab_common.prio.sumvec import NONCE_BYTES, Queried, Shards, SumVec

__all__ = ["NONCE_BYTES", "Queried", "Shards", "SumVec"]
