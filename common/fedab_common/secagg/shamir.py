"""Shamir sharing over GF(65521), as matrix products.

A secret is a vector of field elements, each shared with its own polynomial. The holder in slot
s gets the value at x = s + 1. The field is small enough that a dot product of a thousand terms
is exact in float64, where BLAS does the work.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

PRIME = 65521
_GENERATOR = 17
ELEMENT = np.dtype("<u2")

Elements = NDArray[np.uint16]
Random = Callable[[int], bytes]


def _powers(base: int, count: int) -> NDArray[np.int64]:
    return np.array([pow(base, exponent, PRIME) for exponent in range(count)])


_EXP = (
    np.outer(_powers(_GENERATOR**256, 256), _powers(_GENERATOR, 256)).ravel()[: PRIME - 1] % PRIME
)
_LOG = np.zeros(PRIME, np.int64)
_LOG[_EXP] = np.arange(PRIME - 1)


def random_elements(count: int, random: Random) -> Elements:
    """Exactly uniform elements: 16-bit words, skipping those outside the field."""
    elements = np.empty(0, ELEMENT)
    while len(elements) < count:
        words = np.frombuffer(random(2 * (count - len(elements))), ELEMENT)
        elements = np.concatenate([elements, words[words < PRIME]])
    return elements


def split(secret: Elements, holders: int, threshold: int, random: Random) -> Elements:
    """Shares a secret, with a row for each holder.

    Any `threshold` rows give the secret; fewer say nothing.
    """
    coefficients = np.concatenate([secret, random_elements((threshold - 1) * len(secret), random)])
    vandermonde = _EXP[np.outer(_LOG[1 : holders + 1], np.arange(threshold)) % (PRIME - 1)]
    values = vandermonde.astype(float) @ coefficients.reshape(threshold, -1).astype(float)
    shares: Elements = (values.astype(np.int64) % PRIME).astype(ELEMENT)
    return shares


def combine(shares: Elements, held: NDArray[np.bool_]) -> Elements:
    """Recovers many secrets at once, from shares[secret, slot, element] where `held`."""
    x = np.arange(1, held.shape[1] + 1)
    # Lagrange's weight for slot i is the product of x_j / (x_j − x_i) over the other holders.
    logs = (_LOG[x][:, None] - _LOG[(x[:, None] - x) % PRIME]).astype(float)
    np.fill_diagonal(logs, 0)
    weights = _EXP[(held.astype(float) @ logs).astype(np.int64) % (PRIME - 1)] * held
    values = (weights.astype(float)[:, None, :] @ shares.astype(float))[:, 0]
    secrets: Elements = (values.astype(np.int64) % PRIME).astype(ELEMENT)
    return secrets


def find_corrupt(shares: Elements, held: NDArray[np.bool_], threshold: int) -> NDArray[np.bool_]:
    """Which shares of one secret are wrong, if at most (holders − threshold)/2 are.

    Shares form a Reed-Solomon codeword, so its syndromes depend on the errors alone. With more
    errors the answer is arbitrary: the caller checks what it then reconstructs.
    """
    x = np.flatnonzero(held) + 1
    corrupt = np.zeros_like(held)
    for syndromes in _syndromes(shares, held, threshold).T:
        locator = np.zeros_like(x)
        for coefficient in _shortest_recurrence(syndromes.tolist()):
            locator = (locator * x + coefficient) % PRIME
        corrupt[x[locator == 0] - 1] = True
    return corrupt


def agree(shares: Elements, held: NDArray[np.bool_], threshold: int) -> bool:
    """Whether every `threshold` of one secret's shares give the same secret."""
    return not _syndromes(shares, held, threshold).any()


def _syndromes(shares: Elements, held: NDArray[np.bool_], threshold: int) -> NDArray[np.int64]:
    x = np.flatnonzero(held) + 1
    scale = -_LOG[(x[:, None] - x) % PRIME].sum(axis=1)
    checks = _EXP[(np.outer(np.arange(len(x) - threshold), _LOG[x]) + scale) % (PRIME - 1)]
    syndromes: NDArray[np.int64] = checks @ shares[held].astype(np.int64) % PRIME
    return syndromes


def _shortest_recurrence(sequence: list[int]) -> list[int]:
    """Berlekamp-Massey: the recurrence's characteristic polynomial, highest power first."""
    current = [1] + [0] * len(sequence)
    previous, previous_error, shift, length = current, 1, 1, 0
    for index in range(len(sequence)):
        error = sum(current[i] * sequence[index - i] for i in range(length + 1)) % PRIME
        if error:
            factor = error * pow(previous_error, -1, PRIME)
            shifted = [0] * shift + previous
            mended = [(a - factor * b) % PRIME for a, b in zip(current, shifted, strict=False)]
            if 2 * length <= index:
                previous, previous_error, shift, length = current, error, 0, index + 1 - length
            current = mended
        shift += 1
    return current[: length + 1]
