"""Field128. Vectors are arrays of Python integers, so one NumPy call serves many reports."""

import math
from collections.abc import Sequence
from itertools import repeat
from typing import Literal

import numpy as np
from numpy.typing import NDArray

PRIME = 2**128 - 7 * 2**66 + 1
ELEMENT_BYTES = 16

Elements = NDArray[np.object_]

_ELEMENT = np.dtype((np.void, ELEMENT_BYTES))
_LITTLE: "repeat[Literal['little']]" = repeat("little")
_NEAR_THE_TOP = b"\xff" * 7  # how every encoding of PRIME or more ends


def decode(packed: bytes) -> Elements:
    """Unpacks little-endian elements of 16 bytes, without checking them against the prime."""
    pieces = np.frombuffer(packed, _ELEMENT).tolist()
    return np.fromiter(map(int.from_bytes, pieces, _LITTLE), np.object_, len(pieces))


def encode(elements: Elements) -> bytes:
    """Reduces the elements, and packs them row by row."""
    reduced = (elements % PRIME).ravel().tolist()
    return b"".join(map(int.to_bytes, reduced, repeat(ELEMENT_BYTES), _LITTLE))


def canonical(packed: bytes) -> bool:
    """Whether every element is below the prime."""
    return _NEAR_THE_TOP not in packed or max(decode(packed)) < PRIME


def total(vectors: Sequence[bytes], length: int) -> Elements:
    """The sum of packed vectors, not yet reduced. Only the sum becomes Python integers."""
    limbs = np.frombuffer(b"".join(vectors), "<u4").reshape(-1, length, 4)
    places = np.array([1, 2**32, 2**64, 2**96], object)
    summed: Elements = limbs.sum(axis=0, dtype=np.uint64).astype(object) @ places
    return summed


def roots(order: int) -> list[int]:
    """The powers of the principal root of unity of this order, a power of two."""
    root = pow(7, (PRIME - 1) // order, PRIME)
    return [pow(root, power, PRIME) for power in range(order)]


class Interpolation:
    """Evaluates polynomials that are given by their values at fixed nodes."""

    def __init__(self, nodes: Sequence[int]) -> None:
        self._nodes = np.array(nodes, object)
        spreads = (math.prod(node - other for other in nodes if other != node) for node in nodes)
        self._scales = np.array([pow(spread, -1, PRIME) for spread in spreads], object)

    def weights(self, points: Elements) -> Elements:
        """Returns each node's Lagrange weight at each point, with a row for each point."""
        gaps = points[:, None] - self._nodes
        before, after = np.ones_like(gaps), np.ones_like(gaps)
        for node in range(1, len(self._nodes)):
            before[:, node] = before[:, node - 1] * gaps[:, node - 1] % PRIME
            after[:, -node - 1] = after[:, -node] * gaps[:, -node] % PRIME
        weights: Elements = before * after * self._scales % PRIME
        return weights
