"""Prints the tables of docs/protocol/coverage.md.

Exits with status 1 if a cell is below its target by more than Monte Carlo error explains, or if an
honest wave is set aside.
"""

import argparse
import sys
from collections.abc import Iterable, Iterator, Sequence
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.coverage import cases, schedules
from benchmarks.coverage.cases import Case
from benchmarks.coverage.measuring import (
    Cells,
    Schedule,
    Setting,
    coverage,
    failures,
    measure,
    target,
)
from benchmarks.coverage.tables import by_looks, span, table, verdict, widths

SEQUENTIAL, FIXED = ("sequential", "pate"), ("asymptotic", "pate")
AFRESH = 4  # times the repeats, to measure a low cell again
MODES = ("both", "trustee")


class Grid:
    def __init__(self, options: argparse.Namespace) -> None:
        self._options, self.judged, self.again = options, Cells(), Cells()

    def one_look(self) -> Iterator[str]:
        settings = [Setting(e, accountant=self._options.accountant) for e in (0.1, 0.5, 1, 2, 4)]
        runs = list(product(cases.ONE_LOOK, schedules.ONE_WAVE))
        for case, sizes in cases.files(self._options.data) if self._options.data else ():
            runs.append((case, schedules.equal(sizes, 1)))
        analyses = list(product(("asymptotic", "finite-sample"), ("pate", "sate")))
        columns = {
            "PATE": span("effect", interval="asymptotic", estimand="pate"),
            "SATE": span("effect", interval="asymptotic", estimand="sate"),
            "lift": span("lift", interval="asymptotic", estimand="pate"),
            "finite-sample": span("effect", "lift", interval="finite-sample"),
        }
        yield from table("case", self._run(runs, settings, analyses), columns)

    def waves(self) -> Iterator[str]:
        runs = [*product(cases.MEANS, schedules.WAVES), (cases.DRIFTING, schedules.BY_CHANCE)]
        found = self._run(runs, [Setting(0.1), Setting(2)], [SEQUENTIAL, FIXED])
        columns = {
            "effect": span("effect", interval="sequential"),
            "lift": span("lift", interval="sequential"),
            "fixed intervals": span("effect", interval="asymptotic"),
        }
        yield from table("case", found, columns)
        yield from table("schedule", found, columns | {"width ÷ fixed": widths})

    def modes(self) -> Iterator[str]:
        settings = [Setting(epsilon, masks) for masks in MODES for epsilon in (0.1, 2)]
        once = self._run(product(cases.MEANS, schedules.ONE_WAVE[1::2]), settings, [FIXED])
        watched = self._run(product(cases.MEANS, schedules.HARDEST), settings, [SEQUENTIAL])
        columns = {
            f"{masks}, {label}": span("effect", "lift", masks=masks, interval=interval)
            for masks in MODES
            for label, interval in (("one look", "asymptotic"), ("all looks", "sequential"))
        }
        yield from table("case", once | watched, columns)

    def segments(self) -> Iterator[str]:
        found = self._private(cases.SEGMENTS)
        yield from table("case", found, by_looks("segment", "empty segment", "differs"))

    def skipped(self) -> Iterator[str]:
        yield from table("case", self._private(cases.SKIPPED), by_looks("effect", "lift"))

    def quantiles(self) -> Iterator[str]:
        found = self._private(cases.QUANTILES, schedules.LARGE[:1])
        yield from table("case", found, by_looks("effect", "lift"))

    def guardrails(self) -> Iterator[str]:
        steady = [cases.MEANS[0], *cases.MEANS[3:8], *cases.SKIPPED[:2], cases.QUANTILES[0]]
        found = self._private(map(cases.guarded, [cases.DRIFTING, *steady]), schedules.LARGE[:1])
        yield from table("case", found, by_looks("guardrail"))

    def looks(self) -> Iterator[str]:
        settings = [Setting(2), Setting(1, "trustee")]
        found = self._run(
            product(cases.EVERY_KIND, schedules.PLANNED), settings, [SEQUENTIAL, FIXED]
        )
        columns = {
            "effect": span("effect", "segment", interval="sequential"),
            "lift": span("lift", interval="sequential"),
        }
        yield from table("case", found, columns)
        yield from table("schedule", found, columns | {"width ÷ fixed": widths})

    def ramps(self) -> Iterator[str]:
        settings = [Setting(4), Setting(1, "trustee")]
        found = self._run(product(cases.NO_EFFECT, schedules.RAMPS), settings, [SEQUENTIAL])
        columns = {"effect": span("effect"), 'no "ship"': span("ship")}
        yield from table("case", found, columns)
        yield from table("schedule", found, columns)

    def laplace(self) -> Iterator[str]:
        settings = [
            Setting(e, m, "tight", "laplace") for m in ("peers", "trustee") for e in (0.02, 1)
        ]
        outcomes = [*cases.EVERY_KIND, *cases.SEGMENTS[1:2]]
        once = self._run(product(outcomes, schedules.ONE_WAVE[1::2]), settings, [FIXED])
        watched = self._run(product(outcomes, schedules.PLANNED[:2]), settings, [SEQUENTIAL])
        columns = by_looks("effect", "end") | {"segments": span("segment", "differs")}
        yield from table("case", once | watched, columns)

    def _private(
        self, outcomes: Iterable[Case], timings: Sequence[Schedule] = schedules.LARGE
    ) -> Cells:
        settings, outcomes = (
            [Setting(0.5), Setting(4), Setting(1, "both"), Setting(1, "trustee")],
            list(outcomes),
        )
        once = self._run(product(outcomes, schedules.LARGE_ONCE), settings, [FIXED])
        return once | self._run(product(outcomes, timings), settings[1::2], [SEQUENTIAL])

    def _run(
        self,
        runs: Iterable[tuple[Case, Schedule]],
        settings: Sequence[Setting],
        analyses: Sequence[tuple[str, str]],
    ) -> Cells:
        found, repeats = Cells(), self._options.repeats
        # Beside sequential intervals, fixed ones are there to be seen failing.
        contrast = "asymptotic" if SEQUENTIAL in analyses else None
        for case, timing in runs:
            names = f"{case.name} {timing.name}".encode()
            rng = np.random.default_rng([self._options.seed, *names])
            own = measure(case, timing, settings, analyses, repeats, rng)
            found |= own
            judged = {key: tally for key, tally in own.items() if key.interval != contrast}
            self.judged |= judged
            if low := [key for key, tally in judged.items() if coverage(key, tally) < target(key)]:
                suspects = list(dict.fromkeys(key.setting for key in low))
                again = measure(case, timing, suspects, analyses, AFRESH * repeats, rng)
                self.again |= {key: again[key] for key in low}
        return found


def main() -> int:
    names = ("one-look", "waves", "looks", "ramps", "modes")
    names += ("segments", "skipped", "quantiles", "guardrails", "laplace")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--grid", choices=names, action="append", help="by default, all")
    parser.add_argument("--repeats", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--accountant", choices=("tight", "renyi"), default="tight")
    parser.add_argument("--data", type=Path, help="a folder with the four real experiments")
    options, failed = parser.parse_args(), False
    for name in options.grid or names:
        grid = Grid(options)
        print(f"\n## {name}", *getattr(grid, name.replace("-", "_"))(), sep="\n")
        print(*verdict(grid.judged, grid.again), sep="\n", flush=True)
        failed |= bool(failures(grid.judged) or failures(grid.again))
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
