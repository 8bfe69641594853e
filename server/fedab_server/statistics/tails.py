"""Between a normal error and one of which a part is Laplace noise, whose tails are heavier.

The error has variance 1. A share f of it is the sum of R equal Laplace draws, and the rest is
normal. That noise's excess kurtosis is 3/R. The tail is the saddlepoint approximation r* of
Barndorff-Nielsen, worked out once on a grid.
"""

from functools import cache

import numpy as np
from scipy.ndimage import map_coordinates

from fedab_server.statistics.channels import Floats, Weight

_SHARES, _KURTOSES = np.linspace(0, 1, 21), np.linspace(0, 3, 19)
_PLACES = np.linspace(0, np.arcsinh(64), 97)
_DEVIATIONS = np.sinh(_PLACES)


def heavier(z: Weight, share: Weight, kurtosis: Weight) -> Weight:
    """The deviation that such an error passes as seldom as a normal one passes z; at least z."""
    return z * _looked_up(0, z, share, kurtosis) if np.any(kurtosis) else z


def as_normal(x: Floats, share: Weight, kurtosis: Weight) -> Floats:
    """The inverse of `heavier`: the normal deviation that is passed as seldom as this one."""
    return x * _looked_up(1, x, share, kurtosis) if np.any(kurtosis) else x


def _looked_up(table: int, z: Weight, share: Weight, kurtosis: Weight) -> Floats:
    places = [
        np.asarray(value) / grid[1]
        for value, grid in ((share, _SHARES), (kurtosis, _KURTOSES), (np.arcsinh(z), _PLACES))
    ]
    at = np.broadcast_arrays(*map(np.atleast_1d, places))
    factor: Floats = map_coordinates(_factors()[table], at, order=1, mode="nearest")
    return factor


@cache
def _factors() -> Floats:
    """What `heavier` and `as_normal` multiply by, over the shares, kurtoses and deviations."""
    tables = np.ones((2, len(_SHARES), len(_KURTOSES), len(_DEVIATIONS)))
    nearness = 1 / (1 + np.exp(-np.linspace(-8, 12, 400)))  # of the tilt to its pole
    for i, j in np.ndindex(len(_SHARES) - 1, len(_KURTOSES) - 1):
        share, draws = _SHARES[i + 1], 3 / _KURTOSES[j + 1]
        tilt, room = nearness * np.sqrt(2 * draws / share), 1 - nearness**2
        generating = (1 - share) * tilt**2 / 2 - draws * np.log(room)
        x = tilt * (1 - share + share / room)
        curvature = 1 - share + share * (2 - room) / room**2
        w = np.sqrt(2 * (tilt * x - generating))
        z = w + np.log(tilt * np.sqrt(curvature) / w) / w
        tables[0, i + 1, j + 1] = np.maximum(np.interp(_DEVIATIONS, z, x / z), 1)
        tables[1, i + 1, j + 1] = np.minimum(np.interp(_DEVIATIONS, x, z / x), 1)
    return tables
