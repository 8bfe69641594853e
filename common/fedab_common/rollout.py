"""The public rule by which a device's admission and arm follow from its credential's hash.

The two come from separate bits of one hash. So admission says nothing of the arm, and raising the
traffic only adds devices.
"""

import hashlib
from collections.abc import Sequence
from itertools import accumulate


def admits(salt: str, credential_hash: bytes, traffic: float) -> bool:
    """Whether a device falls within the share of traffic that the experiment admits."""
    return _uniform(salt, credential_hash, 0) < traffic


def arm(salt: str, credential_hash: bytes, weights: Sequence[float]) -> int:
    """Returns the index of a device's arm. Each arm's chance follows its weight."""
    edges = list(accumulate(weights))
    point = _uniform(salt, credential_hash, 4) * edges[-1]
    return sum(edge <= point for edge in edges[:-1])


def _uniform(salt: str, credential_hash: bytes, offset: int) -> float:
    digest = hashlib.sha256(b"fedab/1/rollout\0" + salt.encode() + credential_hash).digest()
    return int.from_bytes(digest[offset : offset + 4], "big") / 2**32
