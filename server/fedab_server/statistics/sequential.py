"""Lan and DeMets's boundary: the risk that each look may take, so that all together keep one.

At each look the standardised error is normal, and is the last look's times their correlation,
plus fresh error. The recursion carries the chance that no look has erred so far, as a function of
how deep below the boundary the error now lies. A look's boundary depends on no later look,
so the recursion is remembered, and a new look takes one step of it.
"""

from collections.abc import Sequence
from hashlib import sha256
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from fedab_common.caches import Cache
from fedab_server.statistics.channels import Floats

LEAST_RISK = 1e-300
# The boundary is integrated for these risks of one end, and interpolated between them.
_RISKS = np.array([1e-13, 1e-7, 1e-4, 0.005, 0.025, 0.05, 0.2, 0.5])
_LOG_RISKS = np.log([LEAST_RISK, *_RISKS, 1])
_REMEMBERED_BYTES = 128 << 20
_LEAST_STEP = 0.01  # a look with less fresh error is taken to have this, which errs wide
_REACH = 5.0  # standard deviations of one step that are integrated over

# Depths are spaced evenly in arsinh(depth / _LEAST_STEP), so any step is resolved at the boundary.
_FINE = np.linspace(0, np.arcsinh(10 / _LEAST_STEP), 241)
_DEPTHS = _LEAST_STEP * np.sinh(_FINE)
_KNOTS = slice(None, None, 12)
_SPLINES = np.vstack([np.vander(_FINE, 4).T, np.maximum(_FINE - _FINE[_KNOTS][2:-2, None], 0) ** 3])
_REFINE = np.linalg.solve(_SPLINES[:, _KNOTS], _SPLINES)  # from the knots to all depths
_PANELS = slice(None, None, 3)
_WIDTHS = _LEAST_STEP * np.cosh(_FINE[_PANELS]) * _FINE[_PANELS][1]
_WIDTHS[0] /= 2
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)


def spent(share: Floats) -> Floats:
    """The part of the risk that is used up once this share of the planned devices is counted."""
    return np.where(share <= 1, 0.9 * share**3, 1 - 0.1 / np.maximum(share, 1))


class Boundary:
    """Between the risk over all looks and each look's nominal one. Rows are looks."""

    def __init__(
        self,
        shares: Sequence[float] | Floats,
        correlations: Sequence[float] | Floats,
        final: bool = False,
    ) -> None:
        """`shares` of the planned devices; `correlations` of each look with the one before.

        With a column of correlations for each of several cells, each has its own boundary. If the
        last look is `final`, which was fixed beforehand, it takes all the risk that is left.
        """
        total = np.maximum(spent(np.ravel(shares)), 1e-100)
        if final:
            total[-1] = 1
        fresh = np.maximum(np.diff(total, prepend=0), 1e-12 * total)
        kept = np.clip(np.reshape(correlations, (len(total), -1)), 0, 1)
        # To a part in a thousand, so that the last digits of its arithmetic make no look a new one.
        steps = np.exp((np.log(np.clip(1 - kept**2, _LEAST_STEP**2, 1)) / 2).round(3))
        nominal = _integrate(total, fresh, steps).reshape(*steps.shape, -1)
        # The table ends in Bonferroni's bound, which the boundary nears as the risk vanishes.
        least = np.broadcast_to((_LOG_RISKS[0] + np.log(fresh))[:, None, None], (*steps.shape, 1))
        self._nominal = np.concatenate([least, nominal, np.zeros_like(least)], axis=-1)

    def nominal(self, risk: float) -> Floats:
        """Each look's risk, with a column for each cell."""
        place = np.interp(np.log(risk), _LOG_RISKS, np.arange(len(_LOG_RISKS)))
        left = min(int(place), len(_LOG_RISKS) - 2)
        low, high = self._nominal[..., left], self._nominal[..., left + 1]
        risks: Floats = np.maximum(np.exp(low + (place - left) * (high - low)), LEAST_RISK)
        return risks

    def overall(self, nominal: Floats) -> Floats:
        """The least risk over all looks at which each look may take this nominal one."""
        logs = np.log(np.maximum(nominal, LEAST_RISK)).reshape(*self._nominal.shape[:2], -1)
        left = (self._nominal[..., None, 1:-1] <= logs[..., None]).sum(axis=-1)
        low, high = (np.take_along_axis(self._nominal, at, -1) for at in (left, left + 1))
        part = np.clip((logs - low) / (high - low + 1e-300), 0, 1)
        risks: Floats = np.exp(_LOG_RISKS[left] + part * np.diff(_LOG_RISKS)[left])
        return risks.reshape(np.shape(nominal))


class _Recursion(NamedTuple):
    """Where the integration stands. For each cell, it has a line for each of `_RISKS`."""

    nominal: Floats  # the logarithms of the nominal risks, by look and line
    last: Floats  # the last look's boundary in standard errors, by line
    unerring: Floats  # its table, by line and knot


_remembered: Cache[_Recursion] = Cache(_REMEMBERED_BYTES)


def _integrate(total: Floats, fresh: Floats, steps: Floats) -> Floats:
    """The `nominal` of the whole recursion, which goes on from the longest that is remembered."""
    looks, cells = steps.shape
    inputs = np.column_stack([total, steps])

    def key(first: int) -> bytes:
        return sha256(b"%d " % cells + inputs[:first].tobytes()).digest()

    known = next(filter(None, (_remembered.pop(key(first)) for first in range(looks, 1, -1))), None)
    risks = np.tile(_RISKS, cells)
    first = -ndtri(fresh[0] * risks)
    unerring = np.ones((len(risks), len(_REFINE)))
    begun, last, unerring = known or (log_ndtr(-first)[None], first, unerring)
    nominal = np.concatenate([begun, np.empty((looks - len(begun), len(risks)))])
    for look in range(len(begun), looks):
        step, table = steps[look].repeat(len(_RISKS)), np.clip(unerring @ _REFINE, 0, 1)
        # A look errs first at most as often as it errs, and no more often than any so far does.
        lowest, highest = -ndtri(total[look] * risks), -ndtri(fresh[look] * risks)
        limits = (lowest, np.clip(last + 8 * step, lowest, highest))
        boundary = _crossed_with(fresh[look] * risks, table, last, step, limits)
        last, unerring = boundary, _advance(table, last, step, boundary)
        nominal[look] = log_ndtr(-boundary)
    if looks > 1:
        found = _Recursion(nominal, last, unerring)
        _remembered.put(key(looks), found, 500 + sum(part.nbytes for part in found))
    return nominal


def _crossed_with(
    chance: Floats, unerring: Floats, last: Floats, step: Floats, limits: tuple[Floats, Floats]
) -> Floats:
    """The boundary that is crossed, for the first time, with this chance; by Newton's method."""
    before = last[:, None] - _DEPTHS[_PANELS]
    mass = unerring[:, _PANELS] * _density(before) * _WIDTHS
    expected = np.sqrt(1 - step**2)[:, None] * before
    boundary = np.clip(last, *limits)
    for _ in range(20):
        lead = (expected - boundary[:, None]) / step[:, None]
        crossing = (mass * ndtr(lead)).sum(axis=1) + LEAST_RISK
        falling = (mass * _density(lead)).sum(axis=1) / step + LEAST_RISK
        previous = boundary
        boundary = np.clip(boundary + np.log(crossing / chance) * crossing / falling, *limits)
        if np.all(np.abs(boundary - previous) < 0.02 * step):
            break
    return boundary


def _advance(unerring: Floats, last: Floats, step: Floats, boundary: Floats) -> Floats:
    """The table's knots one look later. Backwards in time the error moves by the same law."""
    step = step[:, None]
    depth = last[:, None] - np.sqrt(1 - step**2) * (boundary[:, None] - _DEPTHS[_KNOTS])
    start = np.clip(-depth / step, -_REACH, _REACH - 1)[..., None]
    moves = start + (_REACH - start) * (_NODES + 1) / 2
    weights = _WEIGHTS * _density(moves)
    reached = np.clip(depth[..., None] + step[..., None] * moves, 0, _DEPTHS[-1])
    place = np.arcsinh(reached / _LEAST_STEP)
    # All lines' tables lie end to end, for one call to interpolate in.
    offsets = 2 * _FINE[-1] * np.arange(len(step))[:, None]
    values = np.interp(place + offsets[..., None], (_FINE + offsets).ravel(), unerring.ravel())
    knots: Floats = (weights * values).sum(axis=-1) / weights.sum(axis=-1) * ndtr(depth / step)
    return knots


def _density(z: Floats) -> Floats:
    density: Floats = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    return density
