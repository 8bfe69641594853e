"""The output of `plan`."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from fedab.views import figures
from fedab.views.planning import answer, phrases, protocol
from fedab.views.planning.phrases import ABSENT, maybe, share
from fedab.views.sections import Section, Table
from fedab.views.terminal import number
from fedab.views.units import Unit

if TYPE_CHECKING:
    from fedab.planning.records import Assumed, Outlook, Precision, Sizing


def of_sizing(sizing: "Sizing", parameters: bool = False) -> list[Section]:
    """The sections that `plan` prints; with `parameters`, also the protocol's."""
    sections = list(answer.sections(sizing))
    title = "Settings" if sections else sizing.experiment
    sections.append(phrases.opening(title, sizing.privacy, sizing.analysis))
    assumptions = {assumed.metric: assumed for assumed in sizing.assumptions}
    for outlook in sizing.effects:
        unit = Unit.of(outlook.bounds, outlook.kind)
        notes = list(_guardrail(outlook, unit, sizing.power))
        if outlook.arm == sizing.arms[-1].name:
            notes += _assumed(assumptions[outlook.metric], outlook, unit, sizing.dropout)
        heading = f"{outlook.metric}: {outlook.arm} against {sizing.arms[0].name}"
        sections.append(Section(heading, Table(*_outlook(outlook, unit, sizing.power)), *notes))
        sections += [*_waves(outlook, unit, sizing.waves), *_segments(sizing, outlook, unit)]
    sections += [protocol.arms(sizing), *protocol.turnout(sizing)]
    sections += protocol.parameters(sizing) if parameters else ()
    return [*sections, *phrases.closing(sizing.warnings)]


def _outlook(outlook: "Outlook", unit: Unit, power: float) -> Iterator[list[str]]:
    private, clear = outlook.private, outlook.non_private
    wanted = f"{figures.percent(power)} power"
    yield ["", "private", "non-private", "price"]
    for label, form, pair in (
        ("margin of the interval", unit.amount, (private.margin, clear.margin)),
        (f"detectable with {wanted}", unit.change, (private.detectable, clear.detectable)),
    ):
        yield [label, *(maybe(form, x) for x in pair), _price(*pair)]
    if outlook.effect is None:
        return
    yield [f"power for {unit.change(outlook.effect)}", share(private.power), share(clear.power), ""]
    totals = _needed(private), _needed(clear)
    yield [f"devices in all for {wanted}", *(maybe(number, n) for n in totals), _price(*totals)]


def _waves(outlook: "Outlook", unit: Unit, waves: int) -> Iterator[Section]:
    if not (cost := outlook.waves):
        return
    base = cost.one_wave
    rows = [["what waves cost", "margin", "price", "devices needed", "price"]]
    for label, precision in (
        ("1 wave, 1 look", base),
        (f"{figures.count(waves, 'wave')}, 1 look", cost.one_look),
        (f"{figures.count(waves, 'wave')}, a look at each", outlook.private),
    ):
        margin, needed = precision.margin, _needed(precision)
        prices = _price(margin, base.margin), _price(needed, _needed(base))
        rows.append(
            [label, maybe(unit.amount, margin), prices[0], maybe(number, needed), prices[1]]
        )
    if waves > 1:
        yield Section("", Table(*(row[:3] if outlook.effect is None else row for row in rows)))


def _segments(sizing: "Sizing", outlook: "Outlook", unit: Unit) -> Iterator[Section]:
    for segment, margin in outlook.margin_without.items():
        rows = [
            [
                s.value,
                share(s.share),
                maybe(unit.amount, s.margin),
                maybe(unit.change, s.detectable),
            ]
            for s in sizing.segments
            if (s.segment, s.metric, s.arm) == (segment, outlook.metric, outlook.arm) and s.share
        ]
        lines = [f"{ABSENT} is too small to tell from the noise."] * any(ABSENT in r for r in rows)
        if margin and (ours := outlook.private.margin):
            lines.append(
                f"Splitting by {segment} widens the overall margin from {unit.amount(margin)} "
                f"to {unit.amount(ours)} ({_price(ours, margin)})."
            )
        heads = [f"by {segment}", "devices", "margin", "detectable"]
        yield Section("", Table(heads, *rows) if rows else "", *lines)


def _guardrail(outlook: "Outlook", unit: Unit, power: float) -> Iterator[str]:
    if guardrail := outlook.guardrail:
        needed = guardrail.devices_needed
        size = f"{sum(needed):,} devices in all give" if needed else "no size gives"
        tolerated = unit.tolerance(guardrail.tolerated, guardrail.relative)
        yield (
            f"With no true effect, the guardrail of {tolerated} is shown to "
            f"hold with a chance of {share(guardrail.power)}; {size} {figures.percent(power)}."
        )


def _assumed(assumed: "Assumed", outlook: "Outlook", unit: Unit, dropout: float) -> Iterator[str]:
    parts = [f"mean {unit.level(assumed.mean)}", f"sd {unit.amount(assumed.sd)}"]
    if assumed.quantile is not None:
        parts.append(f"the quantile at {unit.level(assumed.quantile)}")
    if assumed.correlation is not None:
        parts.append(f"correlation {number(assumed.correlation)}")
    if assumed.skipped:
        parts.append(f"{share(assumed.skipped)} skipped")
    if dropout:
        parts.append(f"{figures.percent(dropout)} dropout")
    yield f"Assumes {', '.join(parts)}."
    if assumed.cuped_pays_from:
        yield f"CUPED pays for its noise from {sum(assumed.cuped_pays_from):,} devices in all."
    elif outlook.kind == "cuped":
        yield "CUPED does not pay for its noise at any size. Leave the covariate out."


def _needed(precision: "Precision") -> int | None:
    return sum(precision.devices_needed) if precision.devices_needed else None


def _price(ours: float | None, base: float | None) -> str:
    return f"× {ours / base:,.2f}" if ours and base else ABSENT
