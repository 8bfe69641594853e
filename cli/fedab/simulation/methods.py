"""One arm's moments as each method would see them: fedab, and the three baselines."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from fedab.simulation import noise
from fedab.simulation.population import Sample
from fedab_common.encoding import layout, terms
from fedab_common.plan import Noise, Term
from fedab_common.privacy.gaussian import largest_shift
from fedab_common.spec import Spec
from fedab_server.estimator.moments import Floats, Moments, Weight, decode

ByMetric = dict[str, Moments]


@dataclass(frozen=True)
class KnownSpread(Moments):
    """Noisy means beside the sample's exact variances, which no private method really has."""

    clear: Moments

    def covariance(self, term: Term) -> Floats:
        return self.clear.covariance(term)

    def covariance_noise(self, xx: Weight = 0.0, xy: Weight = 0.0, yy: Weight = 0.0) -> Floats:
        return np.zeros_like(self.mean["x"])


def distributed(spec: Spec, planned: Noise, sample: Sample, rng: np.random.Generator) -> ByMetric:
    """The product: its plan's noise, decoded by its estimator."""
    return decode(spec, planned, sample.n, noise.sums(spec, planned, sample, rng))


def non_private(spec: Spec, sample: Sample) -> ByMetric:
    means = dict(zip(layout(spec), sample.mean.T, strict=True))
    return {
        metric.name: Moments(
            n=sample.n,
            mean={term: means[metric.name, term] for term in terms(metric)},
            noise=dict.fromkeys(terms(metric), 0.0),
            tail=lambda term, probability: 0.0,
        )
        for metric in spec.metrics
    }


def central(spec: Spec, sample: Sample, rng: np.random.Generator) -> ByMetric:
    """A trusted server's exactly calibrated Gaussian noise, with the whole budget on the means."""
    return gaussian(spec, sample, rng, largest_shift(spec.privacy.epsilon, spec.privacy.delta))


def gaussian(spec: Spec, sample: Sample, rng: np.random.Generator, shift: float) -> ByMetric:
    """Noise in which one device moves the means by at most `shift` standard deviations."""
    return _noisy_means(spec, sample, rng, lambda share, _: (2 / shift / sample.n) ** 2 / share)


def local(spec: Spec, sample: Sample, rng: np.random.Generator) -> ByMetric:
    """Each device sends ±B for each value, with mean u and pure ε-DP, in the normal limit."""

    def variance(share: float, square: float) -> float:
        return max(math.tanh(share * spec.privacy.epsilon / 2) ** -2 - square, 0) / sample.n

    return _noisy_means(spec, sample, rng, variance)


def with_known_spread(noisy: ByMetric, clear: ByMetric) -> ByMetric:
    return {
        name: KnownSpread(arm.n, arm.mean, arm.noise, arm.tail, clear[name])
        for name, arm in noisy.items()
    }


def _noisy_means(
    spec: Spec, sample: Sample, rng: np.random.Generator, variance: Callable[[float, float], float]
) -> ByMetric:
    """`variance` takes a value's share of the budget and its mean square."""
    clear, noisy = non_private(spec, sample), {}
    squares = dict(zip(layout(spec), sample.square.mean(axis=0), strict=True))
    whole = sum(metric.weight for metric in spec.metrics)
    for metric in spec.metrics:
        arm, share = clear[metric.name], metric.weight / whole / len(metric.variables)
        added = {
            t: variance(share, squares[metric.name, t]) if len(t) == 1 else 0.0 for t in arm.mean
        }
        mean = {term: rng.normal(x, math.sqrt(added[term])) for term, x in arm.mean.items()}
        noisy[metric.name] = Moments(arm.n, mean, added, _gaussian_tail(added))
    return with_known_spread(noisy, clear)


def _gaussian_tail(variances: Mapping[Term, float]) -> Callable[[Term, float], float]:
    return lambda term, probability: math.sqrt(-2 * variances[term] * math.log(probability))
