"""Lan and DeMets's boundary: the risk that each look may take, so that all together keep one.

At each look the standardised error is normal, and is the last look's times their correlation,
plus fresh error. The recursion carries the chance that no look has erred so far, as a function of
how deep below the boundary the error now lies. A look's boundary depends on no later look.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr, ndtri

from fedab_server.statistics.channels import Floats

LEAST_RISK = 1e-300
# The boundary is integrated for these risks of one end, and interpolated between them.
_RISKS = np.array([1e-13, 1e-7, 1e-4, 0.005, 0.025, 0.05, 0.2, 0.5])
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

        If the last look is `final`, which was fixed beforehand, it takes all the risk that is left.
        """
        total = np.maximum(spent(np.ravel(shares)), 1e-100)
        if final:
            total[-1] = 1
        fresh = np.maximum(np.diff(total, prepend=0), 1e-12 * total)
        nominal = ndtr(-_integrate(total, fresh, np.ravel(correlations)))
        # The table ends in Bonferroni's bound, which the boundary nears as the risk vanishes.
        self._risks = np.log([LEAST_RISK, *_RISKS, 1])
        self._nominal = np.column_stack(
            [self._risks[0] + np.log(fresh), np.log(nominal), np.zeros_like(total)]
        )

    def nominal(self, risk: float) -> Floats:
        logs = [np.interp(np.log(risk), self._risks, look) for look in self._nominal]
        return np.maximum(np.exp(logs), LEAST_RISK)[:, None]

    def overall(self, nominal: Floats) -> Floats:
        """The least risk over all looks at which each look may take this nominal one."""
        logs = np.log(np.maximum(nominal, LEAST_RISK))
        pairs = zip(logs, self._nominal, strict=True)
        return np.exp([np.interp(values, look, self._risks) for values, look in pairs])


def _integrate(total: Floats, fresh: Floats, correlations: Floats) -> Floats:
    """The boundary in standard errors: one row a look, one column for each of `_RISKS`."""
    # A look errs first at most as often as it errs, and errs no more often than any so far does.
    lowest, highest = (-ndtri(np.outer(part, _RISKS)) for part in (total, fresh))
    steps = np.sqrt(np.clip(1 - np.clip(correlations, 0, 1) ** 2, _LEAST_STEP**2, 1))
    boundary: Floats = highest.copy()
    unerring = np.ones((len(_RISKS), len(_DEPTHS)))
    for look in range(1, len(total)):
        last, step = boundary[look - 1], steps[look]
        limits = (lowest[look], np.clip(last + 8 * step, lowest[look], highest[look]))
        boundary[look] = _crossed_with(fresh[look] * _RISKS, unerring, last, step, limits)
        unerring = _advance(unerring, last, step, boundary[look])
    return boundary


def _crossed_with(
    chance: Floats, unerring: Floats, last: Floats, step: float, limits: tuple[Floats, Floats]
) -> Floats:
    """The boundary that is crossed, for the first time, with this chance; by Newton's method."""
    before = last[:, None] - _DEPTHS[_PANELS]
    mass = unerring[:, _PANELS] * _density(before) * _WIDTHS
    expected = np.sqrt(1 - step**2) * before
    boundary = np.clip(last, *limits)
    for _ in range(20):
        lead = (expected - boundary[:, None]) / step
        crossing = (mass * ndtr(lead)).sum(axis=1) + LEAST_RISK
        falling = (mass * _density(lead)).sum(axis=1) / step + LEAST_RISK
        previous = boundary
        boundary = np.clip(boundary + np.log(crossing / chance) * crossing / falling, *limits)
        if np.abs(boundary - previous).max() < 0.02 * step:
            break
    return boundary


def _advance(unerring: Floats, last: Floats, step: float, boundary: Floats) -> Floats:
    """The table one look later. Backwards in time the error moves by the same law."""
    depth = last[:, None] - np.sqrt(1 - step**2) * (boundary[:, None] - _DEPTHS[_KNOTS])
    start = np.clip(-depth / step, -_REACH, _REACH - 1)[..., None]
    moves = start + (_REACH - start) * (_NODES + 1) / 2
    weights = _WEIGHTS * _density(moves)
    place = np.arcsinh(np.clip(depth[..., None] + step * moves, 0, _DEPTHS[-1]) / _LEAST_STEP)
    # All risks' tables lie end to end, for one call to interpolate in.
    offsets = 2 * _FINE[-1] * np.arange(len(_RISKS))[:, None]
    values = np.interp(place + offsets[..., None], (_FINE + offsets).ravel(), unerring.ravel())
    mean = (weights * values).sum(axis=-1) / weights.sum(axis=-1)
    table: Floats = np.clip((mean * ndtr(depth / step)) @ _REFINE, 0, 1)
    return table


def _density(z: Floats) -> Floats:
    density: Floats = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    return density
