"""Spec and release in, result out. This is post-processing: repeating it costs no privacy."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime

from fedab_common.encoding import Histogram, blocks
from fedab_common.plan import Plan
from fedab_common.privacy import mechanism
from fedab_common.release import Release
from fedab_common.result import (
    Effect,
    Guarantee,
    Result,
    WaveEffect,
    WaveResult,
)
from fedab_common.spec import Analysis, Spec
from fedab_server.statistics import (
    attrition,
    effects,
    experiment_warnings,
    membership,
    metric_warnings,
    overcounts,
    segments,
    validation,
)
from fedab_server.statistics.arms import Arms
from fedab_server.statistics.doubts import Doubts
from fedab_server.statistics.history import History, counted
from fedab_server.statistics.verdicts import verdicts


def estimate(spec: Spec, release: Release, analysis: Analysis) -> Result:
    """Every arm against the control on every metric, as of every wave."""
    validation.check(spec, release)
    history = History(spec, release)
    history.require_a_look()
    waves = [history.channels(index) for index in range(len(spec.arms))]
    arms, doubts = Arms(spec, analysis, waves, history.final), Doubts(history, analysis)
    own = {(b.metric.name, arm): b for b in blocks(spec) if not b.segment for arm in arms.treated}
    compared = {key: arms.compare(block, key[1]) for key, block in own.items()}
    alone = {key: arms.compare_each_wave(block, key[1]) for key, block in own.items()}
    shares = membership.with_value(arms)
    looks = effects.by_look(spec, compared, shares, len(history.looks))
    latest = []
    for effect in looks[-1]:
        block, worst = own[effect.metric, effect.arm], None
        if effect.arm in doubts.uneven and not isinstance(block, Histogram):
            # CUPED takes the arms' counted devices to be alike, which is just what is in doubt.
            plain = arms.compare(
                replace(block, metric=block.metric.without_covariate()), effect.arm
            )
            worst = attrition.bounds(plain, (history.arms[0], doubts.uneven[effect.arm]))
        picture = effects.distribution(compared[effect.metric, effect.arm])
        latest.append(
            effect.model_copy(update={"attrition_bounds": worst, "distribution": picture})
        )
    within = segments.breakdowns(arms, shares)
    return Result(
        experiment=spec.name,
        privacy=guarantee(spec, history.plan),
        analysis=analysis,
        arms=history.arms,
        effects=tuple(latest),
        warnings=(
            *overcounts.warnings(spec, waves),
            *doubts.about_the_split(),
            *metric_warnings.about_shares(spec, shares),
            *within.warnings,
            *experiment_warnings.about_waves(history, analysis, compared.values()),
            *experiment_warnings.about_devices(history, analysis),
            *experiment_warnings.about_operation(release),
            *experiment_warnings.about_method(spec, history.plan, analysis),
            *(attrition.warning(history.arms[0], arm, latest) for arm in doubts.uneven.values()),
            *metric_warnings.about_metrics(spec, compared),
        ),
        scope=experiment_warnings.scope(spec, analysis, release.finished),
        waves=tuple(_waves(history, looks, effects.by_wave(alone, len(looks)))),
        planned=spec.waves.devices if spec.waves else 0,
        finished=release.finished,
        safe_to_stop=doubts.safe_to_stop,
        date=_date(release.ended_at),
        segments=tuple(within.effects),
        segment_tests=tuple(within.tests),
        decisions=tuple(verdicts(history, arms, compared, doubts, shares)),
        caveats=doubts.caveats(),
    )


def guarantee(spec: Spec, plan: Plan) -> Guarantee:
    fell_back = any(arm.noise.accountant == "renyi" for arm in plan.arms)
    return Guarantee(
        epsilon=plan.epsilon,
        delta=plan.delta,
        accountant="renyi" if fell_back else spec.privacy.accountant,
        mechanism=mechanism(spec).name,
        max_dropout=spec.aggregation.max_dropout,
        max_colluding=spec.aggregation.max_colluding,
        masks=spec.aggregation.masks,
    )


def _waves(
    history: History, looks: Sequence[tuple[Effect, ...]], own: Sequence[tuple[WaveEffect, ...]]
) -> Iterator[WaveResult]:
    released = {wave.number: look for look, (wave, _) in enumerate(history.looks)}
    for wave in history.release.waves:
        if (look := released.get(wave.number)) is not None:
            yield WaveResult(
                number=wave.number,
                state="released",
                reported=counted(wave),
                effects=looks[look],
                own_effects=own[look],
            )
        else:
            impossible = history.set_aside.get(wave.number)
            yield WaveResult(
                number=wave.number,
                state="set-aside" if impossible else "aborted",
                reported=0,
                effects=(),
                reason=impossible or wave.reason or "No device was counted.",
            )


def _date(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="seconds") if seconds else ""
