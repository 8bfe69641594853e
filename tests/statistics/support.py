"""Builds waves' totals from plain rows, with seeded noise."""

from dataclasses import asdict, replace

import numpy as np

from fedab.simulation import noise
from fedab.simulation.population import Sample
from fedab_common.encoding import blocks, encode_many
from fedab_common.plan.rules import make_plan
from fedab_common.privacy import calibrate
from fedab_common.release import ArmTotals, Release, WaveRelease
from fedab_common.spec import Spec
from fedab_common.wire import convert
from fedab_common.wire.v1 import release_pb2
from fedab_server.statistics import estimate
from fedab_server.statistics.arms import Arms
from fedab_server.statistics.channels import Channels, noise_of, stack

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
    values = np.column_stack(list(encode_many(spec, rows)))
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
    return Release(
        (WaveRelease(1, plan, tuple(totals)),), tuple(arm.enrolled for arm in totals), True
    )


def analyse(spec, arms, enrolled=None, seed=0, **analysis):
    release = one_wave(*collect(spec, arms, enrolled, seed))
    return estimate(spec, release, spec.analysis.changed(**analysis))


def release_of(spec, waves, *, finished=False, enrolled=None, seed=0, due=None):
    """`waves` holds each wave's arms, as `collect` takes them, and `due` their new devices.

    Those who are due and not counted are invited again, as by the aggregator.
    """
    made, carried, total = [], 0, 0
    for index, arms in enumerate(waves):
        invited = due and (carried + np.array(due[index])).tolist()
        plan, totals = collect(spec, arms, invited, seed=[seed, index])
        made.append(WaveRelease(index + 1, plan, tuple(totals)))
        counted = np.array([arm.reported for arm in totals])
        carried, total = invited - counted if due else 0, total + counted
    return Release(tuple(made), tuple(enrolled or (total + carried).tolist()), finished)


def on_the_wire(release):
    """The message that an aggregator would send for this release."""
    waves = [asdict(w) | {"plan": w.plan and convert.plan_to_wire(w.plan)} for w in release.waves]
    return release_pb2.Release(**asdict(replace(release, waves=())) | {"waves": waves})


def result_of(spec, release, **analysis):
    return estimate(spec, release, spec.analysis.changed(**analysis))


def repeated(spec, people, waves, rng, repeats):
    """Each arm's stacked waves in many repeats, with normal noise of the plan's variance.

    `people` holds the columns of each kind of person. `waves` holds, for each wave and arm, the
    number of devices and each kind's chance.
    """
    values = np.column_stack(list(encode_many(spec, people)))
    variances = noise_of(spec, calibrate(spec, devices=1_000, min_honest=750), 1_000)[0] * 1_000**2

    def wave(n, chances):
        mean = rng.multinomial(n, chances, repeats) @ values / n
        return Channels(n, rng.normal(mean, np.sqrt(variances) / n), variances / n**2)

    return [stack([wave(*arm) for arm in arms]) for arms in zip(*waves, strict=True)]


def compared(spec, arms, block=0, cell=0, **analysis):
    seen = Arms(spec, spec.analysis.changed(**analysis), arms, final=bool(spec.looks))
    return seen.compare(blocks(spec)[block], spec.arms[1], cell)


def coverage(interval, truth):
    """The share of repeats in which no look misses."""
    missed = interval.known & ((truth < interval.lower) | (truth > interval.upper))
    return 1 - missed.any(axis=0).mean()


def warns(result, words):
    return any(words in warning for warning in result.warnings)
