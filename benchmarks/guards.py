"""How often each guard of the verdict stops a wrong "ship", and how often it stops an honest test.

python -m benchmarks.guards [--repeats 10000]
"""

import argparse
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
from scipy.special import ndtri

from fedab.data import Rows
from fedab.planning import schedule
from fedab.planning.schedule import Sizes
from fedab.simulation.resampled import Resampled
from fedab.simulation.trial import Trial
from fedab_common.release import ARRIVAL_PARTS
from fedab_common.spec import Spec
from fedab_server.statistics import Judgement, membership, split
from fedab_server.statistics.arms import Arms
from fedab_server.statistics.channels import Channels, noise_of, stack

ROWS = 2_000
LOAD = {"name": "x", "bounds": (0, 5_000), "missing": "skip", "goal": "lower"}
KINDS = {"mean": {}, "share above 2,500": {"above": 2_500}, "p90": {"quantile": 0.9}}
_TIMES = np.round(np.exp(6.7 + 0.65 * ndtri((np.arange(ROWS // 2) + 0.5) / (ROWS // 2))), -1)


def spec_of(metric: Mapping[str, Any], devices: int, looks: Any = 1, **tables: Any) -> Spec:
    return Spec.parse(
        {
            "name": "guards",
            "arms": ["a", "b"],
            "privacy": {"epsilon": 1.0, "delta": 1e-6},
            "aggregation": {"masks": "trustee"},
            "waves": {"devices": devices, "looks": looks},
            "metrics": [metric],
            **tables,
        }
    )


def seen(
    spec: Spec, columns: Mapping[str, Any], sizes: Sizes, repeats: int, rng: np.random.Generator
) -> Iterator[Arms]:
    """`columns` hold the control's rows, then as many of the treated."""
    population = Resampled(spec, Rows(np.repeat([0, 1], ROWS), dict(columns), ()))
    trial = Trial(spec, population, schedule.cut(spec, schedule.in_parts(sizes, spec.looks)))
    for samples in trial.batches(repeats, rng):
        yield trial.decoded(spec, trial.release(spec, samples, rng))


def honest_values(
    spec: Spec, with_value: float, sizes: Sizes, repeats: int, rng: np.random.Generator
) -> float:
    values = np.append(_TIMES, _TIMES if with_value == 1 else _TIMES * np.nan)
    batches = seen(spec, {"x": np.tile(values, 2)}, sizes, repeats, rng)
    return sum(membership.with_value(arms)["x", "b"].differ[-1].sum() for arms in batches) / repeats


def honest_segments(
    shares: Sequence[float], sizes: Sizes, looks: Any, repeats: int, rng: np.random.Generator
) -> float:
    segment = {"name": "s", "values": list(map(str, range(len(shares))))}
    metric = {"name": "x", "bounds": (0, 1), "missing": 0}
    spec = spec_of(metric, sum(sizes), looks, segments=[segment])
    labels = np.searchsorted(np.cumsum(shares), (np.arange(ROWS) + 0.5) / ROWS)
    columns = {"s": np.tile(labels, 2) * 1.0, "x": np.tile(np.arange(ROWS) % 3 == 0, 2) * 1.0}
    fired = 0
    for arms in seen(spec, columns, sizes, repeats, rng):
        found = membership.in_segment(arms, spec.segments[0], "b")
        fired += found.differ[-1].reshape(len(shares) + 1, -1).any(axis=0).sum()
    return fired / repeats


def honest_split(
    size: int, share: float, waves: int, repeats: int, rng: np.random.Generator
) -> float:
    treated = rng.binomial(size // ARRIVAL_PARTS, share, (repeats, waves, ARRIVAL_PARTS))
    found = (_moved(size // ARRIVAL_PARTS, own) for own in treated)
    return sum(found) / repeats


def ramp_inside_a_wave(
    size: int,
    shares: Sequence[float],
    rates: Sequence[float],
    repeats: int,
    rng: np.random.Generator,
) -> float:
    """The share of A/A tests that ship, while the split and the baseline both move steadily."""
    spec = spec_of({"name": "x", "bounds": (0, 1), "missing": 0, "goal": "higher"}, size)
    noise, shipped = schedule.noise_for(spec, size), 0
    for treated in rng.binomial(
        size // ARRIVAL_PARTS, np.linspace(*shares, ARRIVAL_PARTS), (repeats, ARRIVAL_PARTS)
    ):
        if _moved(size // ARRIVAL_PARTS, [treated]):
            continue
        sides = []
        for parts in (size // ARRIVAL_PARTS - treated, treated):
            n, ones = parts.sum(), rng.binomial(parts, np.linspace(*rates, ARRIVAL_PARTS)).sum()
            variance, scale, _ = noise_of(spec, noise, n)
            mean = rng.normal([[2 * ones / n - 1, 1]], np.sqrt(variance))
            sides.append(stack([Channels(n, mean, variance, scale)]))
        arms = Arms(spec, spec.analysis, sides, final=True)
        shipped += Judgement(arms).findings["b"].shipped[-1, 0]
    return shipped / repeats


def _moved(part: int, treated: Any) -> bool:
    return split.moved_inside(split.largest_move(part - own, own) for own in treated) is not None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=10_000)
    repeats, rng, three = parser.parse_args().repeats, np.random.default_rng(0), (0.1, 0.5, 1)
    honest = [
        honest_values(spec_of(LOAD | keys, sum(sizes), looks), with_value, sizes, repeats, rng)
        for keys, with_value, looks in product(KINDS.values(), (1, 0.5), (1, three))
        for n in (200, 500, 1_000, 2_000, 5_000, 20_000, 100_000)
        for sizes in (((n, n), (19 * n // 10, n // 10)) if n >= 2_000 else ((n, n),))
    ]
    print(f"## Honest experiments in which a guard fires\nshares with a value: {_span(honest)}")
    cases = product(((0.5, 0.5), (0.7, 0.25, 0.05), [1 / 12] * 12), (1, three, 14))
    honest = [
        honest_segments(shares, sizes, looks, repeats, rng)
        for shares, looks in cases
        for sizes in ((1_000, 1_000), (19_000, 1_000), (100_000, 100_000))
    ]
    print(f"segments: {_span(honest)}", flush=True)
    cases = product((100, 2_000, 200_000), (0.5, 0.05), (1, 14))
    print(f"split inside a wave: {_span([honest_split(*case, repeats, rng) for case in cases])}")
    print("\n## Ship, in A/A tests with a ramp inside the wave")
    for size, (shares, rates) in product(
        (200, 1_000, 5_000, 2_000_000),
        (((0.1, 0.5), (0.03, 0.033)), ((0.5, 0.1), (0.033, 0.03)), ((0.4, 0.5), (0.2, 0.3))),
    ):
        share = ramp_inside_a_wave(size, shares, rates, repeats, rng)
        print(f"| {size:,} | {shares} | {rates} | {share:.1%} |", flush=True)


def _span(shares: Sequence[float]) -> str:
    return f"{min(shares):.2%} to {max(shares):.2%}, in {len(shares)} settings"


if __name__ == "__main__":
    main()
