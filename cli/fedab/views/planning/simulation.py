"""The output of `simulate`."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

from fedab.views import figures
from fedab.views.planning import phrases
from fedab.views.planning.phrases import maybe, share
from fedab.views.sections import Section, Table
from fedab.views.units import Unit

if TYPE_CHECKING:
    from fedab.simulation.records import Performance, SimulatedEffect, Simulation


def of_simulation(simulation: "Simulation") -> list[Section]:
    """The sections that `simulate` prints."""
    sections = [phrases.opening(simulation.experiment, simulation.privacy, simulation.analysis)]
    if simulation.verdicts:
        rows = [
            [v.arm, *map(share, (v.ship, v.do_not_ship, abs(1 - v.ship - v.do_not_ship)))]
            for v in simulation.verdicts
        ]
        sections.append(
            Section("Verdicts", Table(["arm", "ship", "do not ship", "not known"], *rows))
        )
    for effect in simulation.effects:
        unit, baselines = Unit.of(effect.bounds, effect.kind), effect.baselines
        rows = [
            ["method", "coverage", "mean width", "power"],
            ["fedab", *_performance(effect, unit)],
            ["no privacy", *_performance(baselines.non_private, unit)],
            ["trusted server", *_performance(baselines.central, unit)],
            ["local DP", *_performance(baselines.local, unit)],
        ]
        heading = f"{effect.metric}: {effect.arm} against {simulation.arms[0].name}"
        sections.append(Section(heading, Table(*rows), *_notes(effect, unit, simulation.waves)))
        sections += _segments(simulation, effect, unit)
    return [
        *sections,
        Section("", *_method(simulation)),
        *phrases.closing(simulation.warnings),
    ]


def _performance(result: "Performance", unit: Unit) -> list[str]:
    return [share(result.coverage), maybe(unit.amount, result.mean_width), share(result.power)]


def _notes(effect: "SimulatedEffect", unit: Unit, looks: int) -> Iterator[str]:
    yield f"The true effect is {unit.change(effect.truth)}."
    if (lift := effect.lift) and lift.coverage is not None:
        given = f" (given in {1 - lift.withheld:.1%} of repeats)" if lift.withheld else ""
        yield f"The true lift is {lift.truth:+.2%}, covered in {lift.coverage:.1%}{given}."
    if looks > 1:
        yield f"Some look left out 0 in {effect.power_any_look:.1%} of repeats."
    if guardrail := effect.guardrail:
        tolerated = unit.tolerance(guardrail.tolerated, guardrail.relative)
        yield (
            f"The guardrail of {tolerated} was shown to hold in "
            f"{guardrail.held:.1%} of repeats, and to be broken in {guardrail.broken:.1%}."
        )
    if effect.withheld:
        yield f"fedab withheld the effect in {effect.withheld:.1%} of repeats."
    if effect.warned:
        yield f"fedab called the interval approximate in {effect.warned:.1%} of repeats."


def _segments(simulation: "Simulation", effect: "SimulatedEffect", unit: Unit) -> Iterator[Section]:
    for test in simulation.segment_tests:
        if (test.metric, test.arm) != (effect.metric, effect.arm):
            continue
        rows = [[test.segment, "true effect", "shown", "coverage", "mean width", "power"]]
        rows += (
            [s.value, maybe(unit.change, s.truth), share(1 - s.withheld), *_performance(s, unit)]
            for s in simulation.segments
            if (s.segment, s.metric, s.arm) == (test.segment, test.metric, test.arm)
        )
        found = f"The effects were found to differ in {test.power:.1%} of repeats."
        yield Section(f"{effect.metric} by {test.segment}: {effect.arm}", Table(*rows), found)


def _method(simulation: "Simulation") -> Iterator[str]:
    level = simulation.analysis.confidence
    error = math.sqrt(level * (1 - level) / simulation.repeats)
    yield f"Counted: {', '.join(f'{arm.reported:,} in {arm.name}' for arm in simulation.arms)}."
    if simulation.planned:
        yield (
            f"{figures.count(simulation.waves, 'wave')}, with {simulation.planned:,} devices "
            "planned. Coverage is that of all looks together; width and power are the last look's."
        )
    yield (
        f"{simulation.repeats:,} repeats with seed {simulation.seed}; "
        f"a coverage has a standard error of about {error:.1%}."
    )
