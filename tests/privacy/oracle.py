"""Specs, and exact distributions computed without the package under test."""

import numpy as np
from scipy import signal, stats

from fedab_common.encoding import layout
from fedab_common.plan import Channel, Noise
from fedab_common.spec import Spec

MECHANISMS = ["pbm", "discrete-gaussian", "skellam", "binomial"]
ADDITIVE = MECHANISMS[1:]
MEAN = {"name": "x", "bounds": [0, 1]}
RATIO = {"name": "r", "bounds": [0, 1], "denominator": {"column": "d", "bounds": [0, 1]}}
SKIP = {"name": "k", "bounds": [0, 1], "missing": "skip"}
QUANTILE = {"name": "q", "bounds": [0, 12], "quantile": 0.9}
MODES = ["peers", "both", "trustee"]


def make_spec(epsilon=1.0, delta=1e-6, metrics=(MEAN,), masks="peers", segments=(), **privacy):
    privacy |= {"epsilon": epsilon, "delta": delta}
    tables = {"privacy": privacy, "aggregation": {"masks": masks}, "segments": segments}
    return Spec.parse({"name": "t", "arms": ["a", "b"], "metrics": metrics, **tables})


def segment(labels, **keys):
    """With this many labels, "other" included."""
    return {"name": "s", "values": [f"v{i}" for i in range(labels - 1)], **keys}


def make_noise(spec, parameters, order=0.0):
    """From one (m, θ) or (m, θ, noise) for each channel."""
    channels = (Channel(*name, *p) for name, p in zip(layout(spec), parameters, strict=True))
    return Noise(tuple(channels), 2**62, "renyi" if order else "tight", order)


def binomial(trials, p):
    return stats.binom.pmf(np.arange(trials + 1), trials, p)


def split_trials(trials, high, theta):
    """The law of a sum of trials, `high` of them at ½ + θ and the rest at ½ − θ."""
    return np.convolve(binomial(high, 0.5 + theta), binomial(trials - high, 0.5 - theta))


def additive_noise(name, parameter, devices=1):
    """The law of the summed noise on −K, …, K, for a K that leaves out next to nothing."""
    reach = int(14 * np.sqrt(parameter * devices)) + 20
    values = np.arange(-reach, reach + 1)
    if name == "skellam":
        return stats.skellam.pmf(values, devices * parameter / 2, devices * parameter / 2)
    if name == "binomial":
        coins = devices * int(parameter)
        return stats.binom.pmf(values + coins // 2, coins, 0.5)
    one = np.exp(-(values**2) / (2 * parameter))
    total = one = one / one.sum()
    for _ in range(devices - 1):
        total = np.convolve(total, one, mode="same")
    return total


def hockey_stick(first, second, epsilon):
    """The exact δ(ε) between two products of independent channels, from first to second."""
    p, q = first[0], second[0]
    for a, b in zip(first[1:-1], second[1:-1], strict=True):
        p, q = np.outer(p, a).ravel(), np.outer(q, b).ravel()
    # Sorting the last channel by likelihood ratio turns its part of the sum into a look-up.
    a, b = first[-1], second[-1]
    with np.errstate(all="ignore"):
        ratio = np.nan_to_num(a / b)
        threshold = np.nan_to_num(np.exp(epsilon) * q / p)
    ranks = np.argsort(-ratio)
    above = np.searchsorted(-ratio[ranks], -threshold, side="right")
    mass_a, mass_b = (np.append(0, np.cumsum(x[ranks]))[above] for x in (a, b))
    return np.maximum(p * mass_a - np.exp(epsilon) * q * mass_b, 0).sum()


def composed_delta(first, second, epsilon, steps=20_000):
    """An upper bound on `hockey_stick` that scales to many channels.

    Each channel's privacy loss is rounded up to a multiple of ε/steps, and the losses' laws are
    convolved. Outcomes of next to no mass count as an infinite loss.
    """
    law, least, lost = np.ones(1), 0, 0.0
    for p, q in zip(first, second, strict=True):
        if np.array_equal(p, q):
            continue
        kept = (p > 1e-14) & (q > 0)
        lost += p[~kept].sum()
        loss = np.ceil(np.log(p[kept] / q[kept]) * steps / epsilon).astype(int)
        law = signal.fftconvolve(law, np.bincount(loss - loss.min(), p[kept]))
        least += loss.min()
    excess = (least + np.arange(len(law)) - steps).clip(0) * epsilon / steps
    return lost - law @ np.expm1(-excess)


def isoperimetric(lower, upper):
    """φ(Φ⁻¹(lower)), where upper = 1 − lower is given apart to keep its precision."""
    return stats.norm.pdf(stats.norm.ppf(np.minimum(lower, upper)))


def threshold_scores(mass):
    """Φ⁻¹ of the distribution function, at every point but the last."""
    lower, upper = np.cumsum(mass)[:-1], np.cumsum(mass[::-1])[::-1][1:]
    return np.where(lower < upper, stats.norm.ppf(lower), stats.norm.isf(upper))
