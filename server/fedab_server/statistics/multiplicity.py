"""Many tests at once."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from fedab_server.statistics.channels import Flags
from fedab_server.statistics.comparison import Comparison


def holm(p_values: Sequence[float]) -> list[float]:
    """Holm's step-down adjustment, which holds whatever the dependence between the tests."""
    adjusted, floor = list(p_values), 0.0
    for rank, index in enumerate(sorted(range(len(p_values)), key=p_values.__getitem__)):
        adjusted[index] = floor = max(floor, min(1.0, (len(p_values) - rank) * p_values[index]))
    return adjusted


def changed(family: Sequence[Comparison]) -> list[Flags]:
    """Holm's method at every look and repeat at once: where each effect is shown not to be 0."""

    @cache
    def shown(tests: int) -> Flags:
        risk = family[0].setting.risk / tests
        return np.array([np.logical_or(*each.beyond(0.0, risk)) for each in family])

    known = np.array([each.known for each in family])
    found = np.zeros_like(known)
    while True:
        left, before = (known & ~found).sum(axis=0), found.sum()
        for tests in np.unique(left[left > 0]).tolist():
            found |= shown(tests) & (left == tests)
        if found.sum() == before:
            return list(found)
