"""How the devices arrive: each part's size in each arm."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from benchmarks.coverage.measuring import Schedule
from fedab.planning.schedule import Sizes, equal_parts, in_parts


def equal(sizes: Sizes, waves: int) -> Schedule:
    name = f"{waves}, of {' and '.join(f'{size // waves:,}' for size in sizes)}"
    return Schedule(name, [in_parts(sizes, equal_parts(waves))])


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
    Schedule(
        "30, of 500 and 500: three times the plan", [in_parts((15_000, 15_000), equal_parts(30))], 3
    ),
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
    Schedule(
        "30, of 1,000 and 1,000: three times the plan",
        [in_parts((30_000, 30_000), equal_parts(30))],
        3,
    ),
]


def _ramp(name: str, size: int, shares: Sequence[float], planned_looks: bool = False) -> Schedule:
    arrivals = [(size - round(size * share), round(size * share)) for share in shares]
    return Schedule(name, [arrivals], planned_looks=planned_looks)


def _planned(name: str, sizes: Sizes) -> Schedule:
    shares = Fraction(1, 10), Fraction(1, 2), Fraction(1)
    return Schedule(name, [in_parts(sizes, shares)], planned_looks=True)


RAMPS = [
    _ramp("up, 10% to 50%, 2 million people", 400_000, [0.1, 0.2, 0.3, 0.4, 0.5]),
    _ramp("down, 50% to 10%, 2 million people", 400_000, [0.5, 0.4, 0.3, 0.2, 0.1]),
    _ramp("up, 20% to 80%, 4,000 people", 2_000, [0.2, 0.8]),
    _ramp("up, 5% to 50%, three planned looks", 20_000, [0.05, 0.25, 0.5], planned_looks=True),
    _ramp("down, 80% to 20%, three planned looks", 20_000, [0.8, 0.5, 0.2], planned_looks=True),
]
PLANNED = [
    _planned("at 10%, 50% and 100% of 20,000", (10_000, 10_000)),
    _planned("the same, of 40,000 at 95:5", (38_000, 2_000)),
    RAMPS[3],
]
