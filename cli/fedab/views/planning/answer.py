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
        yield Section(sizing.experiment, *_answer(sizing, need))
    if sizing.savings:
        lines = [line for saving in sizing.savings for line in _saving(saving)]
        more = "Each figure is for that change alone. Make one, and plan again."
        yield Section("What would save most", *lines, more)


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
    if total != need.devices:
        yield f"With the {total:,} people below, the chance is {share(need.chance_as_planned)}."


def _saving(saving: "Saving") -> Iterator[str]:
    fewer = f", {saving.saving:.0%} fewer" if saving.saving else ""
    clipped = f"up to {figures.share(saving.clipped)}" if saving.clipped else "none"
    change = _CHANGES[saving.change].format(name=saving.name, clipped=clipped)
    yield f"{saving.devices:,} people{fewer}: {change}{':' if saving.lines else '.'}"
    yield from (f"    {line}" for line in saving.lines)
