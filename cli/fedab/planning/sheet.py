"""`plan`: from a spec, and arm sizes or an effect, to the whole sheet."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from os import PathLike
from typing import Any

from fedab.data.specfile import load_spec
from fedab.planning import assumptions, search, sizes
from fedab.planning.assumptions import Effects, Named, Outcome
from fedab.planning.forecast import Arm, Forecast
from fedab.planning.records import Assumed, Outlook, PlannedArm, PlannedChannel, Precision
from fedab.printable import Sizing
from fedab_common import limits
from fedab_common.errors import InvalidInput
from fedab_common.plan import ArmPlan, Plan
from fedab_common.plan.rules import make_plan
from fedab_common.spec import Spec
from fedab_server.estimator import caveats
from fedab_server.estimator.estimate import guarantee

Needs = Mapping[tuple[str, int, bool], tuple[int, ...] | None]  # by metric, arm and privacy


def plan(
    spec: str | PathLike[str] | Mapping[str, Any] | Spec,
    devices: Sequence[int] | None = None,
    *,
    effect: Effects = None,
    power: float = 0.8,
    mean: Named = None,
    sd: Named = None,
    correlation: Named = None,
    dropout: float = 0.0,
) -> Sizing:
    """What these arm sizes can detect, or how many devices an effect needs, or both.

    `effect` (in the metric's unit, or text such as "5%") and `correlation` map metrics to
    values; the control's `mean` and `sd` map columns to values. A bare value serves where there
    is one name to choose from. `dropout` is the fraction of devices expected not to report.
    """
    spec = load_spec(spec)
    power, dropout = assumptions.number("power", power), sizes.checked_dropout(spec, dropout)
    if not 0.5 <= power < 1:
        raise InvalidInput(
            f"The power must be at least 0.5 and below 1, such as 0.8, not {power:g}."
        )
    outcomes = assumptions.outcomes(spec, mean, sd, correlation)
    effects = assumptions.effects(effect, outcomes)
    _check_directions(spec, effects)
    needs = {
        (name, arm, noisy): search.for_power(spec, outcomes[name], arm, size, power, dropout, noisy)
        for name, size in effects.items()
        for arm in range(1, len(spec.arms))
        for noisy in (True, False)
    }
    planned = make_plan(
        spec, _enough(spec, needs) if devices is None else sizes.checked(spec, devices)
    )
    outlooks = tuple(
        _outlook(spec, planned, outcome, arm, effects.get(name), power, dropout, needs)
        for name, outcome in outcomes.items()
        for arm in range(1, len(spec.arms))
    )
    return Sizing(
        experiment=spec.name,
        privacy=guarantee(spec, planned),
        analysis=spec.analysis,
        arms=tuple(_describe(arm) for arm in planned.arms),
        power=power,
        dropout=dropout,
        assumptions=tuple(_assumed(spec, outcome, dropout) for outcome in outcomes.values()),
        effects=outlooks,
        warnings=tuple(_warnings(spec, planned, outcomes, outlooks)),
    )


def _check_directions(spec: Spec, effects: Mapping[str, float]) -> None:
    alternative = spec.analysis.alternative
    for name, effect in effects.items():
        if alternative == ("less" if effect > 0 else "greater"):
            raise InvalidInput(
                f"A test with alternative = {alternative!r} cannot detect an effect of "
                f"{effect:+g} on {name!r}. Change the effect's sign, or the alternative."
            )


def _enough(spec: Spec, needs: Needs) -> tuple[int, ...]:
    if not needs:
        raise InvalidInput(
            f"Give the arms' sizes (--devices {','.join(['5000'] * len(spec.arms))}), "
            "or the effect to detect (--effect), or both."
        )
    largest: tuple[int, ...] = ()
    for (name, _, _), need in needs.items():
        if need is None:
            raise InvalidInput(
                f"No experiment of up to {limits.MAX_DEVICES:,} devices detects that effect on "
                f"{name!r}. Ask for a larger effect or less power, or narrow the bounds."
            )
        largest = max(largest, need)
    return largest


def _outlook(
    spec: Spec,
    planned: Plan,
    outcome: Outcome,
    arm: int,
    effect: float | None,
    power: float,
    dropout: float,
    needs: Needs,
) -> Outlook:
    pair = [
        (p.noise, sizes.reporters(p.devices, dropout)) for p in (planned.arms[0], planned.arms[arm])
    ]
    control, treated = (Arm(n, noise, n) for noise, n in pair)
    everyone = sum(sizes.reporters(p.devices, dropout) for p in planned.arms)
    private = Forecast(spec, outcome, control, treated, everyone)
    clear = Forecast(spec, outcome, Arm(control.reporters), Arm(treated.reporters), everyone)

    def precision(forecast: Forecast, noisy: bool) -> Precision:
        return Precision(
            margin=forecast.margin(),
            detectable=forecast.detectable(power),
            power=None if effect is None else forecast.power(effect),
            devices_needed=needs.get((outcome.metric.name, arm, noisy)),
        )

    comparison = private.comparison()
    return Outlook(
        metric=outcome.metric.name,
        arm=spec.arms[arm],
        kind=outcome.metric.kind,
        effect=effect,
        sampling_error=math.sqrt(comparison.sampling_variance[0]),
        privacy_error=math.sqrt(comparison.privacy_variance[0]),
        private=precision(private, noisy=True),
        non_private=precision(clear, noisy=False),
    )


def _describe(arm: ArmPlan) -> PlannedArm:
    return PlannedArm(
        name=arm.name,
        devices=arm.devices,
        min_survivors=arm.min_survivors,
        min_honest=arm.min_honest,
        neighbours=arm.neighbours,
        threshold=arm.threshold,
        modulus=arm.noise.modulus,
        accountant=arm.noise.accountant,
        channels=tuple(PlannedChannel(moment=c.moment, **asdict(c)) for c in arm.noise.channels),
    )


def _assumed(spec: Spec, outcome: Outcome, dropout: float) -> Assumed:
    metric = outcome.metric
    adjusts = metric.covariate and spec.analysis.interval == "asymptotic"
    return Assumed(
        metric=metric.name,
        mean=outcome.columns[0].mean,
        sd=outcome.columns[0].sd,
        correlation=None if metric.kind == "mean" else outcome.correlation,
        cuped_pays_from=search.for_cuped(spec, outcome, dropout) if adjusts else None,
    )


def _warnings(
    spec: Spec, planned: Plan, outcomes: Mapping[str, Outcome], outlooks: Sequence[Outlook]
) -> Iterator[str]:
    yield from caveats.about_method(spec, planned, spec.analysis)
    unknown = {
        variable.column: None
        for outcome in outcomes.values()
        for variable, column in zip(outcome.metric.variables, outcome.columns, strict=True)
        if column.given_mean is None and column.given_sd is None
    }
    if unknown:
        yield (
            f"The figures assume a mean in the middle of the bounds, and the largest spread, for "
            f"{caveats.listed(list(unknown))}. Give --mean and --sd for closer ones."
        )
    for name in outcomes:
        if noisy := [
            o.arm for o in outlooks if o.metric == name and o.privacy_error > o.sampling_error
        ]:
            yield caveats.noisy(name, noisy)
