"""How `plan` opens: the people needed, beside a plain test's, and what would save most."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from fedab.views import figures
from fedab.views.planning.phrases import share
from fedab.views.sections import Section
from fedab.views.units import Unit
from fedab_common.prose import listed

if TYPE_CHECKING:
    from fedab.planning.records import Need, Saving, Sizing

_CHANGES = {
    "mechanism": "Use another kind of noise, with the same privacy. Under [privacy], write",
    "looks": "Look three times. Leave --waves out, and under [waves] write",
    "weight": "Give {name} more of the privacy budget. Write",
    "bounds": "Narrow the bounds of {name}, which clips {clipped} of its total. Write",
    "buckets": "Fit the buckets of {name} to where you expect its quantile. In its table, write",
    "above": "Make {name} the share above a threshold. Take out quantile and buckets, and write",
    "metric": "Take out the metric {name}",
    "segment": "Take out the segment {name}",
}


def sections(sizing: "Sizing") -> Iterator[Section]:
    """The answer to what the analyst asked, and the changes that would save most people."""
    if need := sizing.verdict or sizing.detection:
        yield Section(sizing.experiment, *_who_is_counted(sizing), *_answer(sizing, need))
    if sizing.savings:
        lines = [line for saving in sizing.savings for line in _saving(saving)]
        more = "Each figure is for that change alone. Make one, and plan again."
        yield Section("What would save most", *lines, more)


def _who_is_counted(sizing: "Sizing") -> Iterator[str]:
    if sizing.counted == 1 and not sizing.turnout:
        return
    yield f"About {sizing.counted:.1%} of the people who enrol would be counted."
    if better := sizing.proposal:
        yield (
            f"Peers count most, {better.counted:.1%}, with step_seconds = "
            f"{better.step_seconds:.10g} and max_dropout = {better.max_dropout:g}."
        )
    if sizing.privacy.mode.among_peers and sizing.counted < 1:
        yield 'With masks = "trustee" all would be, also those who never come back.'


def _answer(sizing: "Sizing", need: "Need") -> Iterator[str]:
    aim = 'the verdict "ship"' if sizing.verdict else "finding the effect"
    wanted = f"a chance of {figures.percent(sizing.power)} of {aim}"
    if not need.devices:
        yield f"No experiment within the limits has {wanted}."
        if need.plain_devices:
            yield f"A plain test needs {need.plain_devices:,} people."
    elif need.plain_devices:
        price = need.devices / need.plain_devices
        yield (
            f"You need {need.devices:,} people for {wanted}: {price:,.2f} times the "
            f"{need.plain_devices:,} of a plain test, with no privacy and one look."
        )
    else:
        yield f"You need {need.devices:,} people for {wanted}."
    if need.devices_at_random:
        yield (
            "A gain must hold whatever the missing people's outcomes are. If you can assume that "
            f"they are like the rest (missing_at_random), {need.devices_at_random:,} are enough."
        )
    units = {outlook.metric: Unit.of(outlook.bounds, outlook.kind) for outlook in sizing.effects}
    given = {outlook.metric for outlook in sizing.effects if outlook.effect is not None}
    effects = [f"{units[name].change(x)} on {name}" for name, x in need.effects.items()]
    others = "and none on the rest" if sizing.verdict and len(units) > len(effects) else ""
    total = sum(arm.devices for arm in sizing.arms)
    assumed = f"an effect of {listed(effects)} {others}".strip() if effects else "no effect"
    yield f"That assumes {assumed}." + (
        f" Without --effect, it is the least that a plain test of {total:,} finds."
        if need.effects.keys() - given
        else ""
    )
    if total != need.devices and (need.devices or need.chance_as_planned):
        yield f"With the {total:,} people below, the chance is {share(need.chance_as_planned)}."


def _saving(saving: "Saving") -> Iterator[str]:
    fewer = f", {saving.saving:.0%} fewer" if saving.saving else ""
    clipped = f"up to {figures.share(saving.clipped)}" if saving.clipped else "none"
    change = _CHANGES[saving.change].format(name=saving.name, clipped=clipped)
    yield f"{saving.devices:,} people{fewer}: {change}{':' if saving.lines else '.'}"
    yield from (f"    {line}" for line in saving.lines)
