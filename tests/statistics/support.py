"""Builds a collection's totals from plain rows, with seeded noise."""

from pathlib import Path

import numpy as np
import pytest

from fedab.simulation import noise
from fedab.simulation.population import Sample, channel_values
from fedab_common.plan.rules import make_plan
from fedab_common.release import ArmTotals, Release, Wave
from fedab_common.spec import Spec
from fedab_server.estimator.estimate import estimate

DATA = Path(__file__).resolve().parents[3] / "shared/data"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the real data files are not here")

MEAN = {"name": "x", "bounds": [0, 1]}
RATIO = {"name": "x", "bounds": [0, 10], "denominator": {"column": "y", "bounds": [0, 15]}}
CUPED = {"name": "x", "bounds": [0, 16], "covariate": {"column": "y", "bounds": [0, 10]}}


def spec_of(*metrics, epsilon=1.0, arms=("a", "b"), privacy=None, **tables):
    return Spec.parse(
        {
            "name": "test",
            "arms": list(arms),
            "privacy": {"epsilon": epsilon, "delta": 1e-6, **(privacy or {})},
            "metrics": list(metrics or [MEAN]),
            **tables,
        }
    )


def binary(ones, size):
    return {"x": (np.arange(size) < ones).astype(float)}


def paired(kind, size, rate, rng):
    """Rows for RATIO or CUPED."""
    if kind is RATIO:
        y = rng.integers(1, 10, size)
        x = rng.binomial(y, rate)
    else:
        y = rng.binomial(10, 0.4, size)
        x = y + rng.binomial(6, rate, size)
    return {"x": x.astype(float), "y": y.astype(float)}


def sample_of(spec, rows, repeats=1):
    values = np.column_stack(channel_values(spec, rows))
    mean, square = (np.tile(x.mean(axis=0), (repeats, 1)) for x in (values, values**2))
    return Sample(len(values), mean, square)


def collect(spec, arms, enrolled=None, seed=0):
    """The plan and totals for each arm's columns; None is an arm that nobody joined."""
    rng = np.random.default_rng(seed)
    samples = [rows and sample_of(spec, rows) for rows in arms]
    sizes = [sample.n if sample else 0 for sample in samples]
    plan, totals = make_plan(spec, sizes), []
    for name, sample, n, joined in zip(spec.arms, samples, sizes, enrolled or sizes, strict=True):
        sums = noise.sums(spec, plan.arm(name).noise, sample, rng)[0].tolist() if n else ()
        totals.append(ArmTotals(name, joined, n, n, n, n, tuple(sums)))
    return plan, totals


def one_wave(plan, totals):
    return Release((Wave(1, plan, tuple(totals)),), tuple(arm.enrolled for arm in totals), True)


def analyse(spec, arms, enrolled=None, seed=0, **analysis):
    release = one_wave(*collect(spec, arms, enrolled, seed))
    return estimate(spec, release, spec.analysis.changed(**analysis))


def warns(result, words):
    return any(words in warning for warning in result.warnings)
