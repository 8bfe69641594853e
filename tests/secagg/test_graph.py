from fractions import Fraction
from itertools import combinations

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components
from scipy.stats import hypergeom

from fedab_common.secagg import strength
from fedab_common.secagg.ring import Ring

RINGS = [Ring(2, 1), Ring(7, 6), Ring(8, 7), Ring(8, 6), Ring(11, 4), Ring(12, 2)]


def adjacency(ring):
    matrix = np.zeros((ring.size, ring.size), int)
    np.put_along_axis(matrix, ring.neighbours(np.arange(ring.size)), 1, axis=1)
    return matrix


@pytest.mark.parametrize("ring", RINGS)
def test_neighbours_are_distinct_and_face_each_other(ring):
    table = ring.neighbours(np.arange(ring.size))
    for position, row in enumerate(table):
        assert len({position, *row}) == ring.degree + 1
        assert [table[n, ring.degree - 1 - slot] for slot, n in enumerate(row)] == [position] * len(
            row
        )


@pytest.mark.parametrize("ring", RINGS)
def test_ring_shortcuts_agree_with_general_graph_algorithms(ring):
    matrix = adjacency(ring)
    for marked in np.random.default_rng(1).random((150, ring.size)) < 0.5:
        assert ring.count_neighbours(marked).tolist() == (matrix @ marked).tolist()
        if marked.any():
            assert ring.connects(marked) == (
                connected_components(matrix[marked][:, marked])[0] == 1
            )


@pytest.mark.slow
@pytest.mark.parametrize(("dropouts", "colluders", "threshold"), [(4, 0, 1), (0, 3, 3), (2, 2, 3)])
def test_exposure_bound_holds_over_all_placements(dropouts, colluders, threshold):
    ring, bad, total = Ring(16, 4), 0, 0
    for removed in combinations(range(16), dropouts + colluders):
        honest = ~np.isin(range(16), removed)
        for colluding in combinations(removed, colluders):
            holds = ring.count_neighbours(np.isin(range(16), colluding))
            bad += not ring.connects(honest) or bool((holds >= threshold).any())
            total += 1
    assert (
        0 < Fraction(bad, total) <= strength.exposure_risk(ring, threshold, dropouts, colluders) < 1
    )


@pytest.mark.parametrize("size", [65, 1_000, 10_000, 1_000_000])
@pytest.mark.parametrize("dropout", [0.0, 0.1, 0.2, 0.5])
def test_chosen_parameters_meet_both_bounds_by_scipys_tails(size, dropout):
    dropouts, colluders = int(size * dropout), size // 20
    k, t = strength.choose(size, dropouts, colluders, 2**-40)
    assert size * hypergeom.sf(t - 1, size - 1, colluders, k) < 2**-40
    assert size * hypergeom.sf(t - 2, size - 1, colluders, k) > 2**-41 or k == size - 1
    assert size * hypergeom.sf(k - t, size - 1, dropouts, k) < 2**-20
    assert strength.exposure_risk(Ring(size, k), t, dropouts, colluders) < 2**-40


def test_degree_grows_with_the_logarithm_of_the_size():
    degrees = [strength.choose(n, n // 5, n // 20, 2**-40)[0] for n in (10**3, 10**5, 10**7)]
    assert degrees == sorted(degrees)
    assert degrees[-1] < 2 * degrees[0]


def test_allowances_that_no_graph_can_meet_are_reported():
    assert strength.choose(10**6, 490_000, 490_000, 2**-40) is None
