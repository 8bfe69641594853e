"""The difference of two quantiles, from the arms' private histograms.

Each bucket is tested for holding the arm's quantile, and the interval spans the pairs of buckets
that the two arms' tests together do not reject. Nothing is assumed of where in a bucket the values
lie, so it holds with ties. The derivation is under "Quantiles" in docs/protocol/statistics.md.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr

from fedab_common.encoding import Histogram
from fedab_common.spec import Metric
from fedab_server.statistics.channels import Channels, Flags, Floats, Weight
from fedab_server.statistics.comparison import Comparison, Setting
from fedab_server.statistics.levels import Level
from fedab_server.statistics.moments import least_size
from fedab_server.statistics.tails import as_normal

_CONCLUSIVE = 64.0  # evidence beyond the radius of any risk
_RADII = np.linspace(0, _CONCLUSIVE - 1, 8_192)

# With the missing at a bound: its side, −1 or 1, and the share that is present in the emptier arm.
Fill = tuple[int, Weight]


class Buckets:
    """One arm's histogram. The last axis counts buckets, or the edges between them."""

    def __init__(
        self, block: Histogram, arm: Channels, finite: bool, filled: Fill | None = None
    ) -> None:
        assert block.metric.quantile
        self._q: Weight = block.metric.quantile
        if filled:  # the same rank among those present, once the missing stand below or above them
            side, present = filled
            self._q = present * self._q + (1 - present) * (side < 0)
        q = np.asarray(self._q)[..., None]
        self.edges = np.array(block.edges)
        self.counts, self.noise, scales = arm.tallies(block.place)
        (below, above), (below_noise, above_noise) = _sides(self.counts), _sides(self.noise)
        n = np.asarray(arm.n, np.float64)[..., None]
        # An edge's excess estimates how many more devices lie below it than the share q.
        if block.metric.skips and not filled:
            size, least = (
                self.counts.sum(axis=-1),
                least_size(self.noise.sum(axis=-1), arm.kurtosis),
            )
            self.size, self.enough, lean = np.maximum(size, least), size >= least, q
        else:  # the known total lets each edge lean on its less noisy side
            self.size, self.enough = np.maximum(n[..., 0], 2), n[..., 0] > 1
            lean = below_noise / (below_noise + above_noise + 1e-300)
            if block.metric.skips and filled:  # the skipped are known only as what the rest leave
                lean = np.array(float(side < 0))
        self._excess = (1 - lean) * below - lean * above + (lean - q) * n
        self._privacy = (1 - lean) ** 2 * below_noise + lean**2 * above_noise
        self.kurtosis, (below_4, above_4) = arm.kurtosis, _sides(self.noise**2)
        mixed = ((1 - lean) ** 4 * below_4 + lean**4 * above_4) / (self._privacy**2 + 1e-300)
        self._edge_kurtosis = np.asarray(arm.kurtosis)[..., None] * mixed
        self._sampling = q * (1 - q) * (np.maximum(n, 2) if finite else self.size[..., None])
        self._heavy = 1 / 3 + scales.max(axis=-1, keepdims=True) if finite else None

    @cached_property
    def against_higher(self) -> Floats:
        """In standard errors, the evidence that the quantile is not in a bucket or a higher one."""
        least = np.minimum.accumulate(self._evidence(1)[..., ::-1], axis=-1)[..., ::-1]
        return np.insert(least, 0, 0, axis=-1)

    @cached_property
    def against_lower(self) -> Floats:
        least = np.minimum.accumulate(self._evidence(-1), axis=-1)
        return np.insert(least, least.shape[-1], 0, axis=-1)

    @cached_property
    def cumulative(self) -> Floats:
        """The distribution function at each edge, made to rise from 0 to 1."""
        raw = np.clip(np.asarray(self._q)[..., None] + self._excess / self.size[..., None], 0, 1)
        # The two outer edges have the least noise, so the others yield to them.
        raw = np.clip(raw, raw[..., :1], np.maximum(raw[..., :1], raw[..., -1:]))
        from_above = np.minimum.accumulate(raw[..., ::-1], axis=-1)[..., ::-1]
        rising = (np.maximum.accumulate(raw, axis=-1) + from_above) / 2
        whole: Floats = np.insert(rising, [0, rising.shape[-1]], [0, 1], axis=-1)
        return whole

    @property
    def variance(self) -> Floats:
        """Of the distribution function, near the quantile."""
        variance: Floats = (self._sampling[..., 0] + self._privacy.mean(axis=-1)) / self.size**2
        return variance

    def level(self) -> Level:
        """The quantile, with errors to first order. The interval uses neither."""
        value, step = self._inverse(self._q), 2 * np.sqrt(self.variance)
        stretch = (self._inverse(self._q + step) - self._inverse(self._q - step)) / (2 * step)
        edge = np.abs(self._excess).argmin(axis=-1)
        privacy = _at(np.broadcast_to(self._privacy, self._excess.shape), edge)
        each, zero = (stretch / self.size) ** 2, np.zeros_like(value)
        sampling = each * self._sampling[..., 0]
        return Level(self.size, self.size + zero, value, sampling, each * privacy, zero, zero)

    def limit(self, side: int, room: Floats) -> Floats:
        """The furthest that the quantile can lie to one side, for each amount of evidence."""
        evidence = self.against_higher if side > 0 else self.against_lower[..., ::-1]
        # The rows lie end to end, for one search to serve them all.
        rows = np.arange(evidence[..., 0].size).reshape(*evidence.shape[:-1], 1)
        offsets = 2 * _CONCLUSIVE * rows
        found = np.searchsorted((evidence + offsets).ravel(), room + offsets, side="right")
        limit: Floats = self.edges[::side][found - rows * evidence.shape[-1]]
        return limit

    def _evidence(self, side: int) -> Floats:
        """The z for which the excess is z·σ + heavy·z²/2, after a correction for whole numbers."""
        variance = self._sampling + self._privacy + 1e-300
        heavy, q = self._heavy, np.asarray(self._q)[..., None]
        if heavy is None:  # a binomial's skew, on its long side only
            heavy = np.maximum(side * (1 - 2 * q), 0) * self._sampling / variance / 3
        excess = np.maximum(side * self._excess - 0.5, 0)
        z = 2 * excess / (np.sqrt(variance) + np.sqrt(variance + 2 * heavy * excess))
        if self._heavy is None:  # Bernstein's inequality allows for the noise's tails itself
            z = as_normal(z, self._privacy / variance, self._edge_kurtosis)
        evidence: Floats = np.minimum(z, _CONCLUSIVE)
        return evidence

    def _inverse(self, share: Weight) -> Floats:
        share = np.clip(share, 1e-12, 1 - 1e-12)
        bucket = (self.cumulative[..., 1:] < np.asarray(share)[..., None]).sum(axis=-1)
        start, end = _at(self.cumulative, bucket), _at(self.cumulative, bucket + 1)
        left, right = self.edges[bucket], self.edges[bucket + 1]
        value: Floats = left + (right - left) * (share - start) / (end - start)
        return value


class Quantiles(Comparison):
    def __init__(
        self,
        metric: Metric,
        control: Buckets,
        treated: Buckets,
        setting: Setting,
        factor: float = 1.0,
    ) -> None:
        self.metric, self.setting, self.arms = metric, setting, (control, treated)
        self.control, self.treated = control.level().times(factor), treated.level()
        self.enough, self._factor = control.enough & treated.enough, factor

    def scaled(self, factor: float) -> "Quantiles":
        return Quantiles(self.metric, *self.arms, self.setting, factor)

    def margins(self, risk: Weight) -> tuple[Floats, Floats]:
        control, treated = self.arms
        margins = []
        for side, evidence, ends in (
            (-1, control.against_higher, self._factor * control.edges[1:]),
            (1, control.against_lower, self._factor * control.edges[:-1]),
        ):
            room, possible = self._room(evidence, risk)
            furthest = np.where(possible, side * (treated.limit(side, room) - ends), -np.inf)
            margins.append(np.maximum(furthest.max(axis=-1) - side * self.difference, 0))
        return margins[0], margins[1]

    @property
    def hides_harm(self) -> Flags:
        at_bound: Flags = self.treated.value == self.metric.bounds[self.metric.goal == "lower"]
        return at_bound

    def _quotient(self) -> tuple[Floats, Floats, Flags]:
        room, possible = self._control_room
        edges = self.arms[0].edges
        quotients = np.array(list(self._corners(room)))
        own = self.treated.value / self.control.value
        lower = np.where(possible, quotients.min(axis=0), np.inf).min(axis=-1)
        upper = np.where(possible, quotients.max(axis=0), -np.inf).max(axis=-1)
        signs = [(possible & side).any(axis=-1) for side in (edges[:-1] <= 0, edges[1:] >= 0)]
        return np.minimum(lower, own), np.maximum(upper, own), ~np.all(signs, axis=0)

    def _corners(self, room: Floats) -> Iterator[Floats]:
        control, treated = self.arms
        for side in (-1, 1):
            limit = treated.limit(side, room)
            yield from (limit / control.edges[:-1], limit / control.edges[1:])

    def _control_leeway(self) -> Floats:
        edges, possible = np.abs(self.arms[0].edges), self._control_room[1]
        nearest = np.where(possible, np.minimum(edges[:-1], edges[1:]), np.inf).min(axis=-1)
        leeway: Floats = np.abs(self.control.value) - nearest
        return leeway

    def _errors(self) -> list[tuple[Floats, Floats]]:
        zero = np.zeros_like(self.difference)
        return [(arm.size + zero, arm.variance + zero) for arm in self.arms]

    @cached_property
    def _control_room(self) -> tuple[Floats, Flags]:
        control = self.arms[0]
        return self._room(np.maximum(control.against_higher, control.against_lower), self.risk)

    def _room(self, evidence: Floats, risk: Weight) -> tuple[Floats, Flags]:
        """For each of the control's buckets, the evidence that may stand against the other's."""
        radius = np.interp(-np.log(risk), self._surprises, _RADII)
        left = np.asarray(radius)[..., None] ** 2 - evidence**2
        return np.sqrt(np.maximum(left, 0)), left >= 0

    @cached_property
    def _surprises(self) -> Floats:
        """−log of the chance that the evidence against the true pair passes each of `_RADII`."""
        half = _RADII**2 / 2
        if self.analysis.interval != "finite-sample":
            normal: Floats = -np.logaddexp(log_ndtr(-_RADII), -half - np.log(4))
            return normal
        return half - np.log1p(half) if self.analysis.estimand == "pate" else half / 2 - np.log(2)


def _sides(values: Floats) -> tuple[Floats, Floats]:
    """The totals below and above each inner edge."""
    running = np.cumsum(values, axis=-1)
    return running[..., :-1], running[..., -1:] - running[..., :-1]


def _at(values: Floats, places: NDArray[np.intp]) -> Floats:
    return np.take_along_axis(values, places[..., None], axis=-1)[..., 0]
