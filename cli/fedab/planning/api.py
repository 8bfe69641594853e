"""`plan`: from a spec, and arm sizes or an effect, to the whole sheet."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from functools import partial
from os import PathLike
from typing import Any

from fedab.data import ReadOptions, Rows, TimeColumns, Where, load_spec, read_rows
from fedab.planning import assumptions, named_options, reported_values, schedule, sizes
from fedab.planning.assumptions import Assumptions
from fedab.planning.comparisons import Comparisons
from fedab.planning.design import Design
from fedab.planning.named_options import Named
from fedab.planning.question import Question
from fedab.planning.records import PlannedArm, PlannedChannel, Saving
from fedab.planning.savings import savings
from fedab.planning.schedule import Sizes
from fedab.planning.turnout import Visits, counted_share, proposal, turnouts
from fedab.printable import Sizing
from fedab_common.errors import InvalidInput
from fedab_common.plan import ArmPlan
from fedab_common.prose import listed
from fedab_common.spec import Masks, Spec
from fedab_server.statistics import about_method, guarantee, idle_guardrail, noisy

_HOPELESS = 0.02  # of the devices counted
_COSTLY_WAVES = 0.1  # the saving from which fewer waves deserve a warning


def plan(
    spec: str | PathLike[str] | Mapping[str, Any] | Spec,
    devices: Sequence[int] | None = None,
    *,
    effect: Named = None,
    power: float = 0.8,
    mean: Named = None,
    sd: Named = None,
    correlation: Named = None,
    skipped: Named = None,
    dropout: float | str = 0.0,
    waves: int | None = None,
    masks: Masks | None = None,
    session: float | None = None,
    away: float | None = None,
    returning: float | None = None,
    missing_at_random: bool | None = None,
    data: object = None,
    arm_column: str | None = None,
    id_column: str | None = None,
    time_column: TimeColumns = None,
    where: Where = None,
    event_id_column: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Sizing:
    """What these arm sizes can detect, or how many devices an effect needs, or both.

    `effect` (in the metric's unit, or text such as "5%"), `correlation` and `skipped` map metrics
    to values; the control's `mean` and `sd` map columns to values. A bare value serves where there
    is one name to choose from. What is not given is taken from the control's rows of `data`, or
    from all its rows without `arm_column`. `dropout` is the fraction of devices that is never
    counted, and `waves` the number of equal waves, where the spec has no `looks`.
    `session`, `away` and `returning` describe the
    devices' visits, from which follows the share that each mode would count.
    `missing_at_random` replaces the spec's.
    """
    written, waves = (
        named_options.with_masks(load_spec(spec).assuming(missing_at_random), masks),
        schedule.checked(waves),
    )
    loaded, parts = schedule.arranged(written, waves)
    spec = schedule.with_waves(loaded, 1) if waves and not loaded.waves else loaded
    power, dropout = named_options.number("power", power), sizes.checked_dropout(spec, dropout)
    if not 0.5 <= power < 1:
        raise InvalidInput(
            f"The power must be at least 0.5 and below 1, such as 0.8, not {power:g}."
        )
    chosen = None if devices is None else sizes.checked(spec, devices)
    visits = Visits.checked(session, away, returning)
    options = ReadOptions.parse(
        encoding, decimal, sheet, id_column, time_column, where, event_id_column
    )
    if data is None:
        options.check_without_data(arm_column)
    rows = None if data is None else read_rows(data, spec, arm_column, options)
    with reported_values.explained(rows.warnings if rows else ()):
        assume = partial(
            assumptions.assume,
            rows=rows,
            mean=mean,
            sd=sd,
            correlation=correlation,
            skipped=skipped,
        )
        turnout = tuple(turnouts(spec, visits, len(parts))) if visits else ()
        present = counted_share(spec, turnout) * _with_outcome(spec, rows)
        # Where hardly anybody is counted, the tables show what it would be like if all were.
        hopeless = present < _HOPELESS
        assumed = assume(spec)
        design = Design(spec, parts, dropout, absent=0.0 if hopeless else 1 - present)
        effects = assumptions.effects(spec, effect, assumed.outcomes)
        comparisons = Comparisons(design, assumed, effects, power)
        asked = Question(design, assumed, effects, power)
        needs = asked.needs() if asked.has_verdict and not asked.lacks_effect else None
        usual = None if chosen or effects else _usual(loaded, rows if arm_column else None)
        arms = chosen or usual or comparisons.enough(needs) or _ask(spec)
        cut = design.waves(arms)
        planned = schedule.smallest_plan(spec, cut)
    expected, counted = tuple(comparisons.of_metrics(arms)), sum(schedule.total(cut))
    need, cheaper = None, []
    if question := asked.with_plain_effect(arms):
        needs = needs or question.needs()
        need = question.answer(needs, arms)
        if hopeless:
            none = dict.fromkeys(("devices", "arms", "chance", "devices_at_random"))
            need = need.model_copy(update=none | {"chance_as_planned": 0.0})
        elif need.plain_devices:
            cheaper = savings(question, need.devices, assume)
    planned_total = sum(arms) if spec.looks else counted
    return Sizing(
        experiment=spec.name,
        privacy=guarantee(spec, planned),
        analysis=spec.analysis,
        arms=tuple(map(_describe, planned.arms, arms)),
        power=power,
        dropout=dropout,
        counted=present * (1 - dropout),
        proposal=proposal(spec, turnout),
        waves=len(cut),
        planned=planned_total if spec.waves else 0,
        verdict=need if asked.has_verdict else None,
        detection=None if asked.has_verdict else need,
        savings=tuple(cheaper),
        assumptions=tuple(comparisons.assumptions()),
        effects=expected,
        segments=tuple(comparisons.of_segments(arms)),
        turnout=turnout,
        warnings=(
            *(rows.warnings if rows else _guesses(spec, assumed, skipped)),
            *schedule.warnings(spec, waves, cut, arms),
            *schedule.replaced_looks(written, waves),
            *_costly_waves(len(cut), cheaper),
            *_to_change(loaded, waves, planned_total),
            *_idle_guardrails(assumed),
            *about_method(spec, planned, spec.analysis),
            *noisy((o.metric, o.arm) for o in expected if o.privacy_error > o.sampling_error),
        ),
    )


def _usual(spec: Spec, rows: Rows | None) -> Sizes | None:
    """Where neither sizes nor an effect are given: the file's arms, or the spec's planned total."""
    if rows:
        sizes_with_outcome = (
            reported_values.members(spec, rows, arm).sum() for arm in range(len(spec.arms))
        )
        return tuple(round(size / _with_outcome(spec, rows)) for size in sizes_with_outcome)
    return sizes.split(spec, spec.waves.devices) if spec.waves else None


def _with_outcome(spec: Spec, rows: Rows | None) -> float:
    """Among peers, the share of the control's rows that a wave could count."""
    if rows is None or not spec.mode.among_peers:
        return 1.0
    return float(reported_values.members(spec, rows, 0).sum() / (rows.arms == 0).sum())


def _ask(spec: Spec) -> Sizes:
    raise InvalidInput(
        f"Give the arms' sizes (--arm-sizes {','.join(['5000'] * len(spec.arms))}), "
        "or the effect to detect (--effect), or both."
    )


def _describe(arm: ArmPlan, devices: int) -> PlannedArm:
    return PlannedArm(
        name=arm.name,
        devices=devices,
        roster=arm.devices,
        colluders=arm.min_survivors - arm.min_honest if arm.min_honest else 0,
        min_survivors=arm.min_survivors,
        min_honest=arm.min_honest,
        neighbours=arm.neighbours,
        threshold=arm.threshold,
        modulus=arm.noise.modulus,
        accountant=arm.noise.accountant,
        channels=tuple(PlannedChannel(moment=c.moment, **asdict(c)) for c in arm.noise.channels),
    )


def _guesses(spec: Spec, assumed: Assumptions, skipped: Named) -> Iterator[str]:
    unknown = {
        variable.label: outcome.points is None
        for outcome in assumed.outcomes.values()
        for variable, column in zip(outcome.metric.variables, outcome.columns, strict=True)
        if column.given_mean is None and column.given_sd is None
    }
    if means := [column for column, is_mean in unknown.items() if is_mean]:
        yield (
            f"The figures assume a mean in the middle of the bounds, and the largest spread, for "
            f"{listed(means)}. Give --mean and --sd, or --data, for closer ones."
        )
    if quantiles := [metric.name for metric in spec.metrics if metric.quantile]:
        yield (
            f"The figures assume a smooth distribution for {listed(quantiles)}. A "
            "quantile's precision depends on the shape around it, so give --data for closer ones."
        )
    stated = named_options.skipped(spec, skipped)
    if full := [m.name for m in spec.metrics if m.skips and m.name not in stated]:
        yield (
            f"The figures assume that every device has a value for {listed(full)}. "
            "Give the share that has none, with --skipped."
        )


def _to_change(spec: Spec, waves: int | None, counted: int) -> Iterator[str]:
    """What the spec lacks before it can run as it was planned."""
    if spec.waves and abs(spec.waves.devices - counted) > 0.01 * counted + len(spec.arms):
        yield (
            f"The figures hold with [waves] devices = {counted}, and the spec has "
            f"{spec.waves.devices}. Change it before the experiment starts."
        )
    if spec.waves and spec.mode.takes_reports and not spec.waves.window_seconds:
        yield (
            "Without [waves] window_seconds, a wave can take a device's first report, which holds "
            "no outcome yet. Give devices as long as the outcome takes."
        )
    if spec.without_missing and (waves or spec.mode.takes_reports):
        yield (
            f"To run this way, the spec needs a `missing` rule for "
            f"{listed(spec.without_missing)}, such as missing = 0."
        )


def _costly_waves(waves: int, cheaper: Sequence[Saving]) -> Iterator[str]:
    for each in cheaper:
        if each.change == "looks" and (each.saving or 0) >= _COSTLY_WAVES:
            yield (
                f"Each of the {waves:,} waves adds the full noise, and that costs much: with "
                f"[waves] {each.lines[0]}, {each.saving:.0%} fewer devices would do."
            )


def _idle_guardrails(assumed: Assumptions) -> Iterator[str]:
    located = (outcome for outcome in assumed.outcomes.values() if outcome.is_located)
    return filter(None, (idle_guardrail(o.metric, o.level) for o in located))
