"""How often "ship" and "held" are false when an arm loses chosen people, and what that costs.

python -m benchmarks.missing [--repeats 10000]
"""

import argparse
from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

import fedab
from fedab.data import Rows
from fedab.planning import schedule
from fedab.planning.schedule import PlannedWave
from fedab.simulation.resampled import Resampled
from fedab.simulation.trial import Trial
from fedab_common.spec import Metric, Spec
from fedab_server.statistics import Judgement

ROWS = 200
THREE = (0.1, 0.5, 1)
_RANKS = (np.arange(ROWS) + 0.5) / ROWS
_TIMES = np.minimum(np.round(np.exp(6.7 + 0.65 * ndtri(_RANKS)), -2), 4_000)
_OTHER = np.arange(ROWS) * 7 % 5 + 1.0  # a second variable that does not follow the ranks
_LOAD = {"bounds": (0, 5_000)}


class Kind(NamedTuple):
    """A metric for which lower is better, and its people from best to worst."""

    keys: dict[str, Any]
    values: Any
    harmed: Any  # the same people, where the harm is just what is tolerated
    guardrail: float
    second: Any = _OTHER


_BUCKETS = {"quantile": 0.75, "buckets": list(range(950, 2_900, 100))}
KINDS = {
    "rate": Kind({"bounds": (0, 1)}, _RANKS > 0.7, _RANKS > 0.67, 0.03),
    "mean": Kind(_LOAD, _TIMES, _TIMES + 100, 100),
    "threshold": Kind({"above": 0.92}, _RANKS, _RANKS + 0.03, 0.03),
    "ratio": Kind(
        {"bounds": (0, 6), "denominator": {"column": "y", "bounds": (1, 5)}},
        np.round(_RANKS * _OTHER),
        np.round(_RANKS * _OTHER) + 0.05 * _OTHER,
        0.05,
    ),
    "CUPED": Kind(
        _LOAD | {"covariate": {"column": "y", **_LOAD}},
        _TIMES,
        _TIMES + 100,
        100,
        np.round(_TIMES * (0.6 + _OTHER / 10), -2),
    ),
    "quantile": Kind(_LOAD | _BUCKETS, _TIMES, _TIMES + 200, 200),
}


class Loss(NamedTuple):
    arm: int
    worst: bool
    share: float


# The first two directions flatter the treatment, and the last two the control.
LOSSES = [Loss(arm, bool(arm), share) for arm in (1, 0) for share in (0.01, 0.05, 0.2)]
LOSSES += [Loss(1, False, 0.1), Loss(0, True, 0.1)]


class _Selected(Resampled):
    def _evening(self, metric: Metric, waves: Sequence[PlannedWave]) -> Any:
        """The arms' covariates differ because of who is lost, so they must stay uneven."""
        return np.zeros((len(waves), 2))


def false_passes(
    kind: Kind,
    loss: Loss,
    *,
    skip: bool,
    guardrail: bool,
    looks: Any,
    sizes: tuple[int, int] = (4_000, 4_000),
    repeats: int,
    rng: np.random.Generator,
    at_random: bool = False,
) -> float:
    """The share of repeats in which some look ships, with no gain or with the tolerated harm.

    With `skip` the lost have no value, and a trustee counts them. Otherwise peers never count them.
    """
    metric = {"name": "x", "goal": "lower", **kind.keys}
    metric |= {"guardrail": kind.guardrail} if guardrail else {}
    spec = Spec.parse(
        {
            "name": "missing",
            "arms": ["a", "b"],
            "privacy": {"epsilon": 1.0, "delta": 1e-6},
            "aggregation": {"masks": "trustee" if skip else "peers"},
            "analysis": {"missing_at_random": at_random},
            "metrics": [metric | {"missing": "skip"} if skip else metric],
        }
    )
    values = np.array([kind.values, kind.harmed if guardrail else kind.values], np.float64)
    values[loss.arm, (loss.share > (1 - _RANKS if loss.worst else _RANKS))] = np.nan
    rows = Rows(np.repeat([0, 1], ROWS), {"x": values.ravel(), "y": np.tile(kind.second, 2)}, ())
    population = _Selected(spec, rows)
    sizes = tuple(round(n * population.with_outcome(arm)) for arm, n in enumerate(sizes))
    spec = schedule.with_looks(schedule.with_waves(spec, sum(sizes)), looks)
    trial = Trial(spec, population, schedule.cut(spec, schedule.in_parts(sizes, spec.looks)))
    shipped = 0
    for samples in trial.batches(repeats, rng):
        due = trial.due(len(samples[0][0].mean), rng)
        arms = trial.decoded(spec, trial.release(spec, samples, rng), due)
        shipped += Judgement(arms).findings["b"].shipped.any(axis=0).sum()
    return shipped / repeats


def cost(metric: dict[str, Any], share: float, **options: Any) -> float:
    """The people that `plan` asks for with this share never counted, over those with none."""
    spec = {
        "name": "missing",
        "arms": ["a", "b"],
        "privacy": {"epsilon": 1.0, "delta": 1e-6},
        "aggregation": {"max_dropout": 0.55},
        "metrics": [{"name": "x", "missing": 0, **metric}],
    }
    with_loss, without = (fedab.plan(spec, dropout=x, **options).verdict for x in (share, 0))
    return with_loss.devices / without.devices


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=10_000)
    repeats, rng = parser.parse_args().repeats, np.random.default_rng(0)
    print(
        "## The highest percentage of false passes: ship with 1 look, with 3; held with 1, with 3"
    )
    for (name, kind), skip in product(KINDS.items(), (False, True)):
        if skip and {"denominator", "covariate"} & kind.keys.keys():
            continue
        options = {"skip": skip, "repeats": repeats, "rng": rng}
        cells = [
            max(false_passes(kind, x, guardrail=guard, looks=looks, **options) for x in LOSSES)
            for guard, looks in product((False, True), (1, THREE))
        ]
        assumed = false_passes(kind, LOSSES[1], guardrail=False, looks=1, at_random=True, **options)
        row = " | ".join(f"{100 * x:.1f}" for x in (*cells, assumed))
        print(f"| {name} | {'no value' if skip else 'not counted'} | {row} |", flush=True)
    print("\n## People needed with 1%, 10% and half never counted, over those with all counted")
    rate, load = {"bounds": (0, 1), "goal": "higher"}, {**_LOAD, "goal": "lower"}
    for name, metric, options in (
        ("a rate of 50%, +2 points", rate, {"mean": 0.5, "effect": 0.02}),
        ("a rate of 10%, +1.2 points", rate, {"mean": 0.1, "effect": 0.012}),
        ("a time of 1,000 ± 700, bounds 0 to 5,000", load, {"mean": 1e3, "sd": 700, "effect": -30}),
        ("a crash rate of 1%", rate | {"goal": "lower", "guardrail": 0.005}, {"mean": 0.01}),
    ):
        row = " | ".join(f"{cost(metric, share, **options):.2f}" for share in (0.01, 0.1, 0.5))
        print(f"| {name} | {row} |", flush=True)


if __name__ == "__main__":
    main()
