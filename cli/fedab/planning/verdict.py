"""The chance of "ship": the estimator's own rule, applied to seeded draws of the estimates.

Every size gets the same draws, so that a search over sizes is smooth.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import lru_cache

import numpy as np

from fedab.planning.assumptions import Assumptions
from fedab.planning.design import Design, Totals
from fedab.planning.forecast import Forecast, QuantileForecast, forecast
from fedab.planning.outcome import ExpectedOutcome
from fedab.planning.schedule import Sizes
from fedab_common.encoding import Histogram
from fedab_common.encoding.block import Floats
from fedab_server.statistics import (
    Bounded,
    Channels,
    Comparison,
    Evidence,
    Flags,
    Setting,
    Weight,
    bounded,
    compare,
    judge,
    stack,
)

_DRAWS = 8_000
_HISTOGRAMS = 2_000  # a quantile's draws are dearer, so each serves several times
# Further looks move the chance by under a point. The noise of every wave still counts.
_MOST_LOOKS, _MOST_LOOKS_AT_HISTOGRAMS = 14, 7
_NEAR = 7.0  # standard errors beyond which an edge cannot be taken for the quantile


def chance(
    design: Design, assumed: Assumptions, effects: Mapping[str, float], sizes: Sizes
) -> float:
    """The chance of "ship", for the arm that has the least.

    An effect is every treatment arm's, and 0 if it is not given.
    """
    spec = design.spec
    outcomes = [assumed.outcomes[metric.name] for metric in spec.metrics if metric.goal]
    dear = design.noisy and any(outcome.points is not None for outcome in outcomes)
    looks = _looks(design, sizes, _MOST_LOOKS_AT_HISTOGRAMS if dear else _MOST_LOOKS)
    everyone = np.array([[sum(look.counted)] for look in looks], np.float64)
    shares = tuple(Fraction(round(1000 * n / everyone[-1, 0]) or 1, 1000) for n in everyone[:, 0])
    setting = replace(design.setting(shares, everyone), weight=everyone)
    # Metrics are measured on the same people, so their sampling errors go together.
    mixing = assumed.mixing([outcome.metric.name for outcome in outcomes])
    normals = [_normals(arm, len(outcomes), len(looks), _DRAWS) for arm in range(len(sizes))]
    sampling = [np.tensordot(mixing, own[0], 1) for own in normals]
    evidence: dict[tuple[str, str], Evidence] = {}
    for place, outcome in enumerate(outcomes):
        effect = effects.get(outcome.metric.name, 0.0)
        share = design.counted_share if spec.mode.among_peers else 1.0
        counted = share if design.bounds_missing(outcome.metric) else None
        for arm in range(1, len(sizes)):
            expected = forecast(spec, outcome, looks[-1], arm)
            if isinstance(expected, QuantileForecast):
                found = _of_histograms(expected, looks, setting, effect, place, counted)
            else:
                errors = [(sampling[side][place], normals[side][1, place]) for side in (0, arm)]
                found = _of_moments(expected, looks, setting, effect, errors, counted)
            evidence[outcome.metric.name, spec.arms[arm]] = found
    return min(float(findings.shipped[-1].mean()) for findings in judge(spec, evidence).values())


class _Drawn(Comparison):
    """A comparison with the given estimates, whose draws take turns at another's margins."""

    def __init__(self, own: Comparison, difference: Floats) -> None:
        self.metric, self.setting, self.enough = own.metric, own.setting, own.enough
        self.control, self.treated, self._own = own.control, own.treated, own
        self.difference = _spread_out(difference)

    def margins(self, risk: Weight) -> tuple[Floats, Floats]:
        below, above = map(_spread_out, self._own.margins(risk))
        return below, above

    def scaled(self, factor: float) -> "_Drawn":
        pair = self._own, self._own.scaled(factor)
        before, after = (_spread_out(x.sampling_variance + x.privacy_variance) for x in pair)
        error = self.difference - _spread_out(self._own.difference)
        centre = _spread_out(pair[1].difference)
        return _Drawn(pair[1], centre + error * np.sqrt(after / (before + 1e-300)))

    @property
    def known(self) -> Flags:
        return _spread_out(self._own.known) > 0

    @property
    def hides_harm(self) -> Flags:
        return _spread_out(self._own.hides_harm) > 0

    def _quotient(self) -> tuple[Floats, Floats, Flags]:
        raise NotImplementedError("No verdict rests on a lift.")


def _spread_out(values: Floats | Flags) -> Floats:
    return np.repeat(values, _DRAWS // values.shape[-1], axis=-1).astype(np.float64, copy=False)


def _looks(design: Design, sizes: Sizes, most: int) -> list[Totals]:
    waves = design.waves(sizes)
    count = min(len(waves), most) if design.is_watched else 1
    return [design.totals_of(waves[: len(waves) * (look + 1) // count]) for look in range(count)]


def _of_moments(
    expected: Forecast,
    looks: Sequence[Totals],
    setting: Setting,
    effect: float,
    normals: Sequence[tuple[Floats, Floats]],
    counted: float | None,
) -> Evidence:
    """`counted` is the share of the due that is; None if the missing need no bounds."""
    block, outcome = expected.block, expected.outcome
    control, treated = (
        stack([look.channels(block, arm, own.channel_means(block)[None]) for look in looks])
        for own, arm in ((outcome, 0), (outcome.moved(effect), expected.arm))
    )
    found = expected.compare(control, treated, setting, effect)
    errors = [
        _running(level.sampling, level.size, sampling) + _running(level.privacy, level.size, noise)
        for level, (sampling, noise) in zip((found.control, found.treated), normals, strict=True)
    ]
    error = errors[1] - errors[0]
    if counted is None:
        return Evidence(_Drawn(found, effect + error))
    *limits, sound = bounded(replace(block, start=0), (control, treated, setting), (counted,) * 2)
    # Each bound errs with the counted, and by who happens to be missing, in opposite directions.
    chance = _normals((expected.arm, block.start, 2), 1, len(looks), _DRAWS)[0, 0]
    own, lowest, highest = (x.sampling_variance + x.privacy_variance for x in (found, *limits))
    slopes: Sequence[Weight] = (1.0, 1.0)
    if outcome.metric.skips:
        # The counted's error is the bounds', mixed by where the mean lies. That fixes the slopes.
        high = np.clip(outcome.columns[0].place, 0.01, 0.99)
        apart = ((1 - high) * lowest + high * highest - own) / (high * (1 - high))
        lean = (lowest - own - high**2 * apart) / (2 * high * own)
        slopes = 1 + high * lean, 1 - (1 - high) * lean
    drawn = []
    for limit, variance, slope, side in zip(
        limits, (lowest, highest), slopes, (1, -1), strict=True
    ):
        rest = _running(np.maximum(variance - slope**2 * own, 0), found.control.size, chance)
        centre = effect + limit.difference - found.difference
        drawn.append(_Drawn(limit, centre + slope * error + side * rest))
    return Evidence(_Drawn(found, effect + error), Bounded(drawn[0], drawn[1], sound))


def _of_histograms(
    expected: Forecast,
    looks: Sequence[Totals],
    setting: Setting,
    effect: float,
    place: int,
    counted: float | None,
) -> Evidence:
    """Buckets far from the quantile are merged, with all of their noise, to save time."""
    block, outcome = expected.block, expected.outcome
    assert isinstance(block, Histogram)
    arms = {0: outcome, expected.arm: outcome.moved(effect)}
    edges = np.array(block.edges)
    near = [_near(block, own, looks[0], arm, counted or 1.0) for arm, own in arms.items()]
    kept = np.any(near, axis=0)
    metric = block.metric.model_copy(update={"buckets": tuple(edges[1:-1][kept])})
    merged = Histogram(metric, block.share, 0)
    merging = np.diff([0, *np.searchsorted(edges[1:], merged.edges[1:-1]) + 1, len(edges) - 1])
    sides, present = [], []
    for arm, own in arms.items():
        whole = stack([look.channels(block, arm, np.zeros((1, 1))) for look in looks])
        n, noise = np.asarray(whole.n)[..., None], whole.noise[..., :1] * merging
        shares = np.maximum(own.channel_means(merged) + 1, 0) / 2
        normals = _normals((arm, place), len(shares), len(looks), _HISTOGRAMS)
        sampling, privacy = np.moveaxis(normals, 1, -1)
        # A multinomial in the normal limit. With skipped values, their own bucket is left out.
        errors = _running(shares / n, n, sampling)
        errors -= shares * errors.sum(axis=-1, keepdims=True)
        mean = 2 * (shares + errors) - 1 + _running(noise, n, privacy)
        sides.append(
            Channels(whole.n, mean, noise, np.asarray(whole.scale)[..., :1], whole.kurtosis)
        )
        share, lost = counted or 1.0, _normals((arm, place, 1), 1, len(looks), _HISTOGRAMS)[0, 0]
        present.append(share + _running(share**2 * (1 - share) / n[..., 0], n[..., 0], lost))
    pair = sides[0], sides[1], setting
    found = compare(merged, pair)
    if counted is None:
        return Evidence(_Drawn(found, found.difference))
    *limits, sound = bounded(merged, pair, (present[0], present[1]))
    lowest, highest = (_Drawn(limit, limit.difference) for limit in limits)
    return Evidence(
        _Drawn(found, found.difference), Bounded(lowest, highest, _spread_out(sound) > 0)
    )


def _near(
    block: Histogram, outcome: ExpectedOutcome, first: Totals, arm: int, counted: float
) -> Flags:
    """Which of the edges between buckets matter, even at the first look."""
    q, n = block.metric.quantile or 0.5, first.counted[arm] * (1 - outcome.skipped)
    below = np.cumsum(outcome.channel_means(block) + 1)[:-1] / 2 / (1 - outcome.skipped)
    noise = first.sums[arm].noise[block.place].sum() / 4
    lacking = 1 - counted * (1 - outcome.skipped)
    reach = _NEAR * np.sqrt((q * (1 - q) + 2 * lacking) / n + noise / n**2)
    start, stop = np.searchsorted(below, [q - reach, q + reach])
    places = np.arange(len(below))
    near: Flags = (start - 1 <= places) & (places <= stop)
    return near


def _running(variance: Floats, size: Floats, normals: Floats) -> Floats:
    """The error of a running mean, which has this variance at each look."""
    fresh = np.maximum(np.diff(variance * size**2, axis=0, prepend=0), 0)
    errors: Floats = np.cumsum(np.sqrt(fresh) * normals, axis=0) / size
    return errors


@lru_cache(maxsize=16)
def _normals(seed: int | tuple[int, ...], rows: int, looks: int, draws: int) -> Floats:
    """For sampling and for noise. Half are the others' negatives, which steadies a share."""
    half = np.random.default_rng(seed).standard_normal((2, rows, looks, draws // 2))
    return np.concatenate([half, -half], axis=-1)
