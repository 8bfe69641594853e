"""Intervals against the truth."""

from collections.abc import Sequence

import numpy as np

from fedab.simulation.population import Population, Sample
from fedab.simulation.records import Performance
from fedab_common.encoding import layout
from fedab_common.spec import Metric, Spec
from fedab_server.estimator.comparison import Interval
from fedab_server.estimator.levels import from_unit
from fedab_server.estimator.moments import Floats


def score(interval: Interval, truth: Floats | float, slack: float = 0.0) -> Performance:
    """`slack` forgives rounding, which is all that a constant outcome's interval has."""
    estimate, lower, upper, known = interval
    covers = (lower - slack <= truth) & (truth <= upper + slack)

    def average(values: Floats) -> float | None:
        return float(values[known].mean()) if known.any() else None

    return Performance(
        coverage=average(covers.astype(np.float64)),
        mean_width=average(np.where(known, upper, 0) - np.where(known, lower, 0)),
        mean_estimate=average(estimate),
        power=float((known & ((lower > slack) | (upper < -slack))).mean()),
        withheld=float((~known).mean()),
    )


def sample_levels(
    spec: Spec, population: Population, samples: Sequence[Sample], rng: np.random.Generator
) -> list[dict[str, Floats]]:
    """What SATE speaks of: each metric's level, had every reporter been in that arm.

    The outcomes that a device would have had in the other arms are drawn independently, but for
    the part that its covariate predicts: a covariate is the same in every arm.
    """
    everyone, levels = sum(sample.n for sample in samples), []
    actual = np.sum([sample.n * sample.mean for sample in samples], axis=0) / everyone
    for arm, seen in enumerate(samples):
        unseen = population.sample(arm, everyone - seen.n, len(seen.mean), rng)
        means = (seen.n * seen.mean + unseen.n * unseen.mean) / everyone
        levels.append({metric.name: _level(spec, metric, means, actual) for metric in spec.metrics})
    return levels


def _level(spec: Spec, metric: Metric, means: Floats, actual: Floats) -> Floats:
    at = {term: place for place, (name, term) in enumerate(layout(spec)) if name == metric.name}
    u = means[:, at["x"]]
    if metric.covariate:
        x, y, yy, xy = (means[:, at[term]].mean() for term in ("x", "y", "yy", "xy"))
        slope = (xy - x * y) / max((yy + 1) / 2 - y**2, 1e-12)
        u = u + slope * (actual[:, at["y"]] - means[:, at["y"]])
    level = from_unit(u, metric.bounds)
    if not metric.denominator:
        return level
    below = from_unit(means[:, at["y"]], metric.denominator.bounds)
    return level / np.where(below > 0, below, np.nan)
