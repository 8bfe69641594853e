"""The one view of a result, which the terminal, notebook, report and dashboard all print."""

from collections.abc import Iterator

from fedab.views import effects, figures, findings, guarantee, segments, waves
from fedab.views.figures import Truth
from fedab.views.plots import Meter
from fedab.views.sections import Line, Row, Section, Sentence, Table
from fedab_common.result import Result


def of_result(result: Result, truth: Truth | None = None) -> list[Section]:
    """A result's sections. `truth` maps (metric, arm) to the effect, where that is known."""
    warnings = [Line(warning, "warning") for warning in result.warnings]
    sections = (
        Section("", *_headline(result), anchor="headline"),
        warnings and Section("Read before you decide", *warnings, anchor="warnings"),
        result.effects and effects.section(result, truth or {}),
        result.segments and segments.section(result),
        (result.planned or result.waves[1:]) and waves.section(result),
        result.effects and effects.uncertainty(result),
        _devices(result),
        guarantee.section(result),
    )
    return [section for section in sections if isinstance(section, Section)]


def _headline(result: Result) -> Iterator[Line | Table]:
    reasons = " ".join(decision.reason for decision in result.decisions)
    yield Line(Sentence("{}", (result.experiment,)), "title")
    yield Line(findings.headline(result), "headline")
    yield from (Line(caveat, "caveat") for caveat in result.caveats if caveat not in reasons)
    for decision in result.decisions:
        whose = Sentence("{}:", (decision.arm,)) if result.decisions[1:] else ""
        yield Line(decision.reason, f"reason {decision.verdict}", whose)
    if result.cancelled or result.show:
        how = "cancelled" if result.cancelled else "stopped"
        shown = result.show or result.arms[0].name
        yield Line(
            Sentence(f"The experiment was {how}: every device shows {{}}.", (shown,)), "reason"
        )
    rows = [
        Row(
            [
                Sentence("{}, {}" if result.arms[2:] else "{}", (metric.name, effect.arm)),
                metric.unit.change(effect.estimate),
                metric.interval(effect),
                findings.label(result, effect),
            ],
            effect.finding,
        )
        for metric in figures.by_metric(result)
        for effect in metric.effects
    ]
    if rows:
        yield Table(["metric", "effect", figures.interval_head(result), "finding"], *rows)
    counted, enrolled = (sum(getattr(a, n) for a in result.arms) for n in ("reported", "enrolled"))
    facts = [
        f"{counted:,} of {enrolled:,} devices counted",
        f"privacy ε = {figures.at_most(result.privacy.epsilon)}",
    ]
    if not result.finished:
        running = f"still running. {waves.stopping(result)[0]}"
        facts.append("its last wave is still to come" if result.show else running)
    yield Line("; ".join(filter(None, facts)), "facts")
    origin = [result.date and figures.date(result.date), result.source and "Source: {}"]
    if any(origin):
        yield Line(Sentence(". ".join(filter(None, origin)), (result.source,)), "facts")


def _devices(result: Result) -> Section:
    if result.privacy.mode.among_peers:
        steps = {"on the roster": "advertised", "sent shares": "shared"}
        columns = {
            "enrolled": "enrolled",
            **steps,
            "counted": "reported",
            "helped unmask": "revealed",
        }
        how = (
            "A device may go offline at any step. It is counted if its masked outcome is in a "
            "released total, even if it left afterwards. One that drops out before uploading is "
            "invited to the next wave, if there is one, and may be on several rosters."
        )
    else:
        steps = {"sent a report": "advertised", "invalid": "invalid"}
        columns = {"enrolled": "enrolled", **steps, "counted": "reported"}
        how = (
            "A device is counted with the last report that it sent. The two servers check together "
            "that each report is within the bounds, without reading it."
        )
    rows = (
        Row(
            [arm.name, *(f"{getattr(arm, field):,}" for field in columns.values())],
            picture=Meter(arm.reported, arm.enrolled, "counted"),
        )
        for arm in result.arms
    )
    card = Section("", Table(["devices", *columns], *rows), *_uncounted(result))
    return Section("Who was counted", Line(how, "help"), card, anchor="devices")


def _uncounted(result: Result) -> Iterator[str | Sentence]:
    enrolled = sum(arm.enrolled for arm in result.arms)
    if (left := enrolled - sum(arm.reported for arm in result.arms)) > 0:
        verb = ("was", "were") if result.finished else ("is", "are")
        fate = "never counted" if result.finished else "not counted so far"
        if not result.finished and (missed := sum(arm.missed for arm in result.arms)):
            fate += f"; {missed:,} of them missed a wave"
        yield (
            f"{left:,} of the {enrolled:,} enrolled devices ({figures.share(left / enrolled)}) "
            f"{verb[left > 1]} {fate}."
        )
    for shares in result.counted_shares:
        ends = (f"{100 * x:+.1f}" for x in (shares.estimate, shares.lower, shares.upper))
        yield Sentence(
            f"Of those who were due, {shares.arm_share:.1%} of {{}} and {shares.control_share:.1%} "
            "of {} are counted: " + "{} points [{}, {}].".format(*ends),
            (shares.arm, result.arms[0].name),
        )
    if invalid := sum(arm.invalid for arm in result.arms):
        reports = figures.count(invalid, "invalid report")
        yield f"{reports} {'were' if invalid > 1 else 'was'} dropped."
    for arm in (arm for arm in result.arms if not arm.reported):
        fate = "was counted in" if arm.enrolled else "joined"
        yield Sentence(f"No device {fate} {{}}, so it is not compared.", (arm.name,))
