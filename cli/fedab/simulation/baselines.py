"""One arm's channels in one wave as the three methods that fedab is set beside would see them."""

import numpy as np

from fedab.planning.design import rounding
from fedab.simulation.population import Sample
from fedab_common.encoding import blocks
from fedab_common.encoding.block import Floats
from fedab_common.privacy.gaussian import largest_shift
from fedab_common.spec import Spec
from fedab_server.estimator.channels import Channels


def non_private(spec: Spec, sample: Sample) -> Channels:
    trace = np.concatenate([rounding(block) for block in blocks(spec)])
    return Channels(sample.n, sample.mean, trace / sample.n)


def central(spec: Spec, sample: Sample, rng: np.random.Generator) -> Channels:
    """A trusted server's exactly calibrated Gaussian noise, with the whole budget on the means."""
    return gaussian(spec, sample, rng, largest_shift(spec.privacy.epsilon, spec.privacy.delta))


def gaussian(spec: Spec, sample: Sample, rng: np.random.Generator, shift: float) -> Channels:
    """Noise in which one device moves the means by at most `shift` standard deviations."""
    return _with_noise(sample, (2 / shift / sample.n) ** 2 / _shares(spec), rng)


def local(spec: Spec, sample: Sample, rng: np.random.Generator) -> Channels:
    """Each device sends ±B for each value, with mean u and its part of ε, in the normal limit."""
    square = np.tanh(_shares(spec) * spec.privacy.epsilon / 2) ** -2
    return _with_noise(sample, np.maximum(square - sample.square.mean(axis=0), 0) / sample.n, rng)


def _shares(spec: Spec) -> Floats:
    return np.array([b.share * weight for b in blocks(spec) for weight in b.free_weights])


def _with_noise(sample: Sample, variance: Floats, rng: np.random.Generator) -> Channels:
    """Beside the sample's exact variances, which no private method really has."""
    mean = rng.normal(sample.mean, np.sqrt(variance))
    return Channels(sample.n, mean, variance, clear=Channels(sample.n, sample.mean, 0 * variance))
