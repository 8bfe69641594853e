"""Recomputes every table of the paper and draws width against ε: `make paper`.

Exits with status 1 if a width is further than 3% from the printed one, or if the tight accountant
is not both below the paper's width and within 5% of a trusted server's.
"""

import argparse
import math
import re
import sys
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fedab.simulation import baselines, noise
from fedab.simulation.drawn import Drawn
from fedab.simulation.records import Performance
from fedab.simulation.sate import Counterfactuals
from fedab.simulation.scoring import score
from fedab_common.encoding import blocks
from fedab_common.privacy import calibrate, gaussian
from fedab_common.spec import Analysis, Spec
from fedab_fleet.synthetic import Synthetic
from fedab_server.statistics import comparison
from fedab_server.statistics.arms import compare
from fedab_server.statistics.channels import Channels, decode

ROOT = Path(__file__).resolve().parent.parent
PRINTED = tomllib.loads((ROOT / "benchmarks/paper_tables.toml").read_text(encoding="utf-8"))
EPSILONS: list[float] = PRINTED["epsilons"]
DELTA, EFFECT, MEAN_SHARE = 1e-6, 0.2, 0.99
SETTINGS = {
    "gaussian": (500, "normal(-0.1,0.01);normal(0.1,0.01)"),
    "constant": (500, "uniform(-1,0.8);uniform(-0.8,1)"),
    "constant-large": (5_000, "uniform(-1,0.8);uniform(-0.8,1)"),
}
Table = Mapping[str, Any]
Measured = dict[str, list[Performance]]  # by row, one entry for each ε


def _spec(epsilon: float, **privacy: object) -> Spec:
    return Spec.parse(
        {
            "name": "paper",
            "arms": ["control", "treated"],
            "privacy": {"epsilon": epsilon, "delta": DELTA, **privacy},
            "aggregation": {"max_dropout": 0, "max_colluding": 0},
            "metrics": [{"name": "y", "bounds": [-1, 1]}],
        }
    )


class Setting:
    """One setting's samples, drawn once and shared by all its tables and baselines."""

    def __init__(self, name: str, repeats: int, rng: np.random.Generator) -> None:
        (self._n, laws), spec, self._rng = SETTINGS[name], _spec(1.0), rng
        population = Drawn(spec, Synthetic.parse(spec, [f"y={laws}"]))
        (self._block,) = blocks(spec)
        self._samples = [population.sample(arm, self._n, repeats, rng) for arm in (0, 1)]
        self._clear = [baselines.non_private(spec, sample) for sample in self._samples]
        self._truth: dict[str, Any] = {"pate": EFFECT, "sate": EFFECT}
        if name == "gaussian":
            samplers = [[partial(population.sample, arm)] for arm in (0, 1)]
            own = Counterfactuals(samplers, [[sample] for sample in self._samples], rng)
            self._truth["sate"] = np.diff(
                [own.level(self._block, arm, np.ones(1)) for arm in (0, 1)], axis=0
            )[0]

    def measure(self, table: Table) -> Measured:
        estimand, measured = table["estimand"], Measured()
        analysis = Analysis(confidence=0.9, estimand=estimand)
        trials = [int(row) for row in table["widths"] if row.isdigit()]
        rows = [row for epsilon in EPSILONS for row in self._rows(epsilon, trials)]
        for row, (control, treated) in [("non-private", self._clear), *rows]:
            compared = compare(
                self._block, (control, treated, comparison.Setting(analysis, 2 * self._n))
            )
            tally = score(compared.effect(), self._truth[estimand])
            measured.setdefault(row, []).append(tally.performance)
        return measured

    def _rows(self, epsilon: float, trials: Sequence[int]) -> Iterator[tuple[str, list[Channels]]]:
        spec, rng = _spec(epsilon), self._rng
        order = gaussian.best_order(epsilon, DELTA)
        budget = MEAN_SHARE * (epsilon - gaussian.conversion_cost(order, DELTA))
        shift = math.sqrt(2 * budget / order)
        yield "central", [baselines.gaussian(spec, sample, rng, shift) for sample in self._samples]
        for m in trials:
            arms = self._distributed(_spec(epsilon, accountant="renyi", m=m, mean_share=MEAN_SHARE))
            yield str(m), [replace(a, clear=c) for a, c in zip(arms, self._clear, strict=True)]
            if m == trials[0]:
                yield "estimated", arms
        yield "tight", self._distributed(spec)
        yield "laplace", self._distributed(_spec(epsilon, mechanism="laplace"))
        yield "trusted", [baselines.central(spec, sample, rng) for sample in self._samples]

    def _distributed(self, spec: Spec) -> list[Channels]:
        planned = calibrate(spec, devices=self._n, min_honest=self._n)
        released = (noise.sums(spec, planned, sample, self._rng) for sample in self._samples)
        return [decode(spec, planned, self._n, sums) for sums in released]


def widths(row: Sequence[Performance]) -> list[float]:
    return [cell.mean_width or math.nan for cell in row]


def largest_gap(table: Table, measured: Measured) -> float:
    """The largest relative distance of a measured PBM width from the printed one."""
    return max(
        abs(ours / float(printed) - 1)
        for row, printed_row in table["widths"].items()
        if row.isdigit()
        for ours, printed in zip(widths(measured[row]), printed_row, strict=True)
    )


def tight_against(measured: Measured, others: Sequence[float]) -> list[float]:
    return [ours / other for ours, other in zip(widths(measured["tight"]), others, strict=True)]


def _markdown(table: Table, measured: Measured) -> Iterator[str]:
    def line(label: str, source: str, row: Sequence[str], coverages: Sequence[float]) -> str:
        span = f"{min(coverages):.1%}–{max(coverages):.1%}".replace("%", "", 1)
        return f"| {label} | {source} | {' | '.join(row)} | {span} |"

    def ours(label: str, row: str) -> str:
        cells = [f"{width:.4f}" for width in widths(measured[row])]
        return line(label, "measured", cells, [cell.coverage or 0 for cell in measured[row]])

    clear = measured["non-private"][0]
    yield f"### {table['title']}\n"
    yield (
        f"Without privacy: printed width {table['widths']['non-private'][0]} and coverage "
        f"{table['coverages']['non-private'][0]:.1%}; measured {clear.mean_width:.3g} and "
        f"{clear.coverage:.1%}.\n"
    )
    yield f"| method | | ε = {' | '.join(map(str, EPSILONS))} | coverage |"
    yield "|---" * (len(EPSILONS) + 3) + "|"
    for row, printed in table["widths"].items():
        if row != "non-private":
            label = "central Gaussian" if row == "central" else f"PBM, m = {row}"
            yield line(label, "printed", [f"{x:.3f}" for x in printed], table["coverages"][row])
            yield ours("", row)
    yield ours("PBM, m = 256, private variance", "estimated")
    yield ours("**fedab's default**", "tight")
    yield ours("**fedab with Laplace noise**", "laplace")
    yield ours("trusted server", "trusted")
    yield ""


def _draw(table: Table, measured: Measured, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    absolute, relative = figure.subplots(1, 2)
    trusted = np.array(widths(measured["trusted"]))
    for label, row, style, colour in (
        ("paper's method, private variance", widths(measured["estimated"]), "s-", "#cc79a7"),
        ("paper's method, exact variance", widths(measured["256"]), "-", "#d55e00"),
        ("paper, printed", table["widths"]["256"], "x", "#d55e00"),
        ("fedab's default, private variance", widths(measured["tight"]), "o-", "#0072b2"),
        ("fedab with Laplace noise", widths(measured["laplace"]), "^-", "#009e73"),
        ("trusted server, exact variance", trusted, "--", "#444444"),
    ):
        absolute.semilogy(EPSILONS, row, style, color=colour, label=label, markersize=5)
        relative.plot(EPSILONS, row / trusted, style, color=colour, markersize=5)
    ticks = [0.02, 0.05, 0.1, 0.2, 0.4, 0.8]
    absolute.set_yticks(ticks, [str(tick) for tick in ticks])
    absolute.minorticks_off()
    absolute.set_ylabel("mean width of the 90% interval")
    absolute.legend(frameon=False, fontsize=9)
    relative.set_ylabel("width ÷ the trusted server's")
    for axes in (absolute, relative):
        axes.set(xlabel="ε", xticks=EPSILONS)
        axes.spines[["top", "right"]].set_visible(False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=120, metadata={"Software": None})


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=10_000)
    parser.add_argument(
        "--docs", action="store_true", help="rewrite docs/protocol/paper.md and its picture"
    )
    options = parser.parse_args()
    rng = np.random.default_rng(0)
    settings = {name: Setting(name, options.repeats, rng) for name in SETTINGS}
    results = [(table, settings[table["setting"]].measure(table)) for table in PRINTED["tables"]]

    first, measured = results[0]
    gap = max(largest_gap(*result) for result in results if not result[0].get("misprinted"))
    paper = tight_against(measured, first["widths"]["256"])
    trusted = tight_against(measured, widths(measured["trusted"]))
    laplace = np.divide(widths(measured["laplace"]), widths(measured["trusted"]))
    summary = (
        f"The measured PBM widths are within {gap:.1%} of the printed ones, the misprinted table "
        f"aside.\nIn the main table, fedab's default is {min(paper):.2f} to {max(paper):.2f} times "
        f"the printed PBM width,\nand {min(trusted):.3f} to {max(trusted):.3f} times the trusted "
        f"server's. With Laplace noise it is {laplace.min():.2f} to {laplace.max():.2f} "
        "times that.\n"
    )
    report = "\n".join([summary, *(line for result in results for line in _markdown(*result))])
    picture = ROOT / ("docs/img/paper.png" if options.docs else "build/paper.png")
    _draw(first, measured, picture)
    print(f"{report}\n{summary}Width against ε: {picture.relative_to(ROOT)}")
    if options.docs:
        page = ROOT / "docs/protocol/paper.md"
        head = re.split(r"(?m)(?<=^## Tables\n)", page.read_text(encoding="utf-8"))[0]
        page.write_text(f"{head}\n{report}", encoding="utf-8")
    return 0 if gap <= 0.03 and max(paper) < 1 and max(trusted) <= 1.05 and max(laplace) < 1 else 1


if __name__ == "__main__":
    sys.exit(main())
