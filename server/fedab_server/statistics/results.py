"""Spec and release in, result out. This is post-processing: repeating it costs no privacy."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime

from fedab_common.encoding import Histogram
from fedab_common.plan import Plan
from fedab_common.privacy import mechanism
from fedab_common.release import Release
from fedab_common.result import (
    CountedShare,
    Decision,
    Effect,
    Guarantee,
    Result,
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
    verdicts,
)
from fedab_server.statistics.arms import Arms
from fedab_server.statistics.doubts import Doubts
from fedab_server.statistics.effects import Row
from fedab_server.statistics.history import History, Opened, counted
from fedab_server.statistics.judging import Judgement


def estimate(spec: Spec, release: Release, analysis: Analysis) -> Result:
    """Every arm against the control on every metric, as of every wave."""
    result, waves = estimate_in_parts(spec, release, analysis)
    return result.model_copy(update={"waves": tuple(map(WaveResult.model_validate, waves))})


def estimate_in_parts(
    spec: Spec, release: Release, analysis: Analysis, opened: Sequence[Opened] | None = None
) -> tuple[Result, list[Row]]:
    """The result without its waves, and their fields. A year's are too many to build twice.

    A caller that keeps what `open_wave` gave for each wave with sums passes that as `opened`.
    """
    history = History(spec, release, opened)
    history.require_a_look()
    waves = [history.channels(index) for index in range(len(spec.arms))]
    arms = Arms(spec, analysis, waves, history.final, history.due())
    doubts = Doubts(history, analysis)
    judgement = Judgement(arms, doubts.first_wave_with_intended_split)
    compared, shares, judged = arms.compared, judgement.shares, judgement.findings
    alone = {(name, arm): arms.compare_each_wave(arms.metrics[name], arm) for name, arm in compared}
    deciding = list(enumerate(spec.arms))[1:] if spec.has_verdict else []
    withheld = {
        arm: Decision(arm=arm, verdict="not-yet-known", obstacle=doubt[0], reason=doubt[1])
        for index, arm in deciding
        if (doubt := doubts.against(index))
    }
    decisions = tuple(
        withheld.get(arm) or verdicts.decision(history, judgement, arm) for _, arm in deciding
    )
    looks = effects.by_look(spec, compared, shares, judged, withheld, len(history.looks))
    by_number = {wave.number: look for wave, look in zip(history.looks, looks, strict=True)}
    latest = []
    for row in looks[-1]:
        effect = verdicts.with_standing_grounds(Effect.model_validate(row), decisions, by_number)
        block, worst = arms.metrics[effect.metric], None
        if effect.arm in doubts.uneven and not isinstance(block, Histogram):
            # CUPED takes the arms' counted devices to be alike, which is just what is in doubt.
            plain = arms.compare(
                replace(block, metric=block.metric.without_covariate()), effect.arm
            )
            worst = attrition.bounds(plain, (history.arms[0], doubts.uneven[effect.arm]))
        picture = effects.distribution(compared[effect.metric, effect.arm])
        evidence = judgement.evidence.get((effect.metric, effect.arm))
        span = effects.missing_bounds(evidence.bounded if evidence else None)
        extras = {"attrition_bounds": worst, "distribution": picture, "missing_bounds": span}
        latest.append(effect.model_copy(update=extras))
    within = segments.breakdowns(arms, shares)
    result = Result(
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
        planned=spec.waves.devices if spec.waves else 0,
        finished=release.finished,
        safe_to_stop=doubts.safe_to_stop,
        date=_date(release.ended_at),
        segments=tuple(within.effects),
        segment_tests=tuple(within.tests),
        decisions=decisions,
        caveats=release.caveats + doubts.caveats(),
        show=release.show,
        cancelled=release.cancelled,
        counted_shares=tuple(_counted_shares(arms)),
        best_arm=judgement.best_arm([each.arm for each in decisions if each.verdict == "ship"]),
    )
    return result, list(_waves(history, looks, effects.by_wave(alone, len(looks))))


def _counted_shares(arms: Arms) -> Iterator[CountedShare]:
    for arm in filter(arms.has_uncounted, arms.treated):
        found = membership.counted(arms, arm)
        estimate, lower, upper, _ = (x[-1, 0] for x in found.effect())
        control, own = (level.value[-1, 0] for level in (found.control, found.treated))
        yield CountedShare(
            arm=arm,
            control_share=control,
            arm_share=own,
            estimate=estimate,
            lower=lower,
            upper=upper,
        )


def guarantee(spec: Spec, plan: Plan) -> Guarantee:
    """The privacy guarantee of a release with this plan, and what it assumes."""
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


def _waves(history: History, looks: Sequence[list[Row]], own: Sequence[list[Row]]) -> Iterator[Row]:
    released = {wave.number: look for look, wave in enumerate(history.looks)}
    for wave in history.release.waves:
        if (look := released.get(wave.number)) is not None:
            yield {
                "number": wave.number,
                "state": "released",
                "reported": counted(wave),
                "effects": looks[look],
                "own_effects": own[look],
            }
        else:
            impossible = history.set_aside.get(wave.number)
            yield {
                "number": wave.number,
                "state": "set-aside" if impossible else "aborted",
                "reported": 0,
                "effects": [],
                "reason": impossible or wave.reason or "No device was counted.",
            }


def _date(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="seconds") if seconds else ""
