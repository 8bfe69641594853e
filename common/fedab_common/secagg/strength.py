"""The degree k and the threshold t, from exact hypergeometric tails.

The bounds are derived under "The graph" in `docs/protocol/threat-model.md`.
"""

from bisect import bisect_left
from collections.abc import Iterator
from fractions import Fraction
from math import comb

from fedab_common.limits import MAX_NEIGHBOURS
from fedab_common.secagg.ring import Ring

LARGEST_COMPLETE = 64  # up to here the complete graph costs no more than a large arm's ring
LOSS_RISK = Fraction(1, 2**20)


def _ways(population: int, marked: int, draws: int) -> Iterator[tuple[int, int]]:
    """For each possible number of marked draws, from the largest down: the ways to get as many
    or more."""
    hits, unmarked = min(marked, draws), population - marked
    ways, total = comb(marked, hits) * comb(unmarked, draws - hits), 0
    while ways:
        total += ways
        yield hits, total
        misses = draws - hits
        ways = ways * hits * (unmarked - misses) // ((marked - hits + 1) * (misses + 1))
        hits -= 1


def _anyone_has(ring: Ring, marked: int, at_least: int) -> Fraction:
    """Bounds the chance that some device has `at_least` marked neighbours."""
    ways = 0
    for hits, total in _ways(ring.size - 1, marked, ring.degree):
        if hits < at_least:
            break
        ways = total
    return Fraction(ring.size * ways, comb(ring.size - 1, ring.degree))


def _falls_apart(ring: Ring, removed: int) -> Fraction:
    """Bounds the chance of two disjoint runs of k/2 removed devices."""
    if ring.complete:
        return Fraction(0)
    return Fraction(comb(ring.size, 2) * comb(removed, ring.degree), comb(ring.size, ring.degree))


def exposure_risk(ring: Ring, threshold: int, dropouts: int, colluders: int) -> Fraction:
    """Bounds the chance that colluders hold t shares of anyone, or the honest fall apart."""
    return _anyone_has(ring, colluders, threshold) + _falls_apart(ring, dropouts + colluders)


def loss_risk(ring: Ring, threshold: int, dropouts: int) -> Fraction:
    """Bounds the chance that some secret is left with fewer than t shares."""
    return _anyone_has(ring, dropouts, ring.degree - threshold + 1)


def _threshold(ring: Ring, dropouts: int, colluders: int, risk: float) -> int | None:
    """The lowest safe t, which is the one that survives the most dropouts, if that is enough."""
    left = Fraction(risk) - _falls_apart(ring, dropouts + colluders)
    if left <= 0:
        return None
    too_many = left * comb(ring.size - 1, ring.degree) // ring.size
    ways = _ways(ring.size - 1, colluders, ring.degree)
    threshold = 1 + next(hits for hits, total in ways if total >= too_many)
    return threshold if loss_risk(ring, threshold, dropouts) < LOSS_RISK else None


def choose(size: int, dropouts: int, colluders: int, risk: float) -> tuple[int, int] | None:
    """Chooses a small degree and threshold with exposure below `risk`; None if k is too large.

    At least two devices must be neither dropouts nor colluders.
    """

    def threshold(degree: int) -> int | None:
        return _threshold(Ring(size, degree), dropouts, colluders, risk)

    if size > LARGEST_COMPLETE:
        degrees = range(2, min(size - 1, MAX_NEIGHBOURS + 1), 2)
        found = bisect_left(degrees, True, key=lambda degree: threshold(degree) is not None)
        # t moves in whole steps, so a few degrees just below the bisection's may work too.
        for degree in degrees[max(found - 8, 0) : found + 1]:
            if enough := threshold(degree):
                return degree, enough
    if size - 1 > MAX_NEIGHBOURS:
        return None
    # With no chance involved, t can also be a majority wherever the dropouts leave one.
    return size - 1, min(max(colluders + 1, (size + 1) // 2), size - 1 - dropouts)
