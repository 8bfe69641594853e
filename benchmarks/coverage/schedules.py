"""How the devices arrive: each part's size in each arm."""

from collections.abc import Sequence

import numpy as np

from benchmarks.coverage.measuring import Schedule
from fedab.planning.schedule import Sizes, in_parts


def equal(sizes: Sizes, waves: int) -> Schedule:
    name = f"{waves}, of {' and '.join(f'{size // waves:,}' for size in sizes)}"
    return Schedule(name, [in_parts(sizes, waves)])


def _uneven(name: str, sizes: Sequence[int]) -> Schedule:
    return Schedule(name, [[(size, size) for size in sizes]])


def _by_chance(waves: int, size: int, share: float, ways: int) -> Schedule:
    """As real assignment would have it: the split differs from wave to wave."""
    treated = np.random.default_rng(0).binomial(size, share, (ways, waves)).tolist()
    name = f"{waves}, of {size:,} split {100 - 100 * share:.0f}:{100 * share:.0f} by chance"
    return Schedule(name, [[(size - n, n) for n in way] for way in treated])


ONE_WAVE = [
    equal(sizes, 1)
    for sizes in ((200, 200), (200, 2_000), (2_000, 200), (1_000, 1_000), (5_000, 1_000))
]
HARDEST = [
    equal((13_300, 700), 14),
    Schedule("30, of 500 and 500: three times the plan", [in_parts((15_000, 15_000), 30)], 3),
]
WAVES = [
    equal((1_000, 1_000), 2),
    equal((7_000, 7_000), 14),
    HARDEST[0],
    equal((700, 13_300), 14),
    equal((50_000, 50_000), 100),
    equal((38_000, 2_000), 100),
    _uneven("8, doubling from 25 to 3,200", [25 << wave for wave in range(8)]),
    _uneven("8, halving from 3,200 to 25", [3_200 >> wave for wave in range(8)]),
    _uneven("14, of 900 on weekdays and 150 at weekends", ([900] * 5 + [150] * 2) * 2),
    HARDEST[1],
]
BY_CHANCE = _by_chance(14, 1_000, 0.05, 100)
# A segment or a bucket holds only a part of the devices.
LARGE_ONCE = [equal(sizes, 1) for sizes in ((1_000, 1_000), (19_000, 1_000), (20_000, 20_000))]
LARGE = [
    equal((20_000, 20_000), 10),
    equal((38_000, 2_000), 10),
    Schedule("30, of 1,000 and 1,000: three times the plan", [in_parts((30_000, 30_000), 30)], 3),
]
