"""Spec and release in, result out. This is post-processing: repeating it costs no privacy."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime

from fedab_common.encoding import Block, Cells, Histogram, blocks
from fedab_common.plan import Plan
from fedab_common.privacy import mechanism
from fedab_common.release import Release
from fedab_common.result import Effect, Guarantee, Result, SegmentEffect, SegmentTest, WaveResult
from fedab_common.spec import Analysis, Spec
from fedab_server import sample_ratio
from fedab_server.estimator import (
    attrition,
    decisions,
    effects,
    experiment_warnings,
    metric_warnings,
    segments,
    validation,
)
from fedab_server.estimator.asymptotic import Asymptotic
from fedab_server.estimator.channels import Channels, Weight
from fedab_server.estimator.comparison import Comparison, Setting
from fedab_server.estimator.finite import FiniteSample
from fedab_server.estimator.history import History, counted
from fedab_server.estimator.moments import moments_of
from fedab_server.estimator.multiplicity import holm
from fedab_server.estimator.quantiles import Quantiles


def compare(
    block: Block,
    control: Channels,
    treated: Channels,
    analysis: Analysis,
    everyone: Weight,
    planned: int = 0,
    cell: int = 0,
) -> Comparison:
    """The comparison that the analysis asks for; in a segment's block, for one of its values."""
    setting = Setting(analysis, everyone, planned)
    if isinstance(block, Histogram):
        return Quantiles(block, control, treated, setting)
    metric = block.metric.without_covariate() if block.segment else block.metric
    kind = FiniteSample if analysis.interval == "finite-sample" else Asymptotic
    return kind(metric, moments_of(block, control, cell), moments_of(block, treated, cell), setting)


def estimate(spec: Spec, release: Release, analysis: Analysis) -> Result:
    """Every arm against the control on every metric, as of every wave."""
    validation.check(spec, release)
    history = History(spec, release)
    history.require_a_look()
    arms = _Arms(history, analysis)
    own = {block.metric.name: block for block in blocks(spec) if not block.segment}
    compared = {
        (name, arm): arms.compare(block, arm) for name, block in own.items() for arm in arms.treated
    }
    looks = effects.by_look(compared, len(history.looks))
    uneven = attrition.uneven(history.arms, len(history.looks))
    latest = []
    for effect in looks[-1]:
        metric, worst = own[effect.metric].metric, None
        if effect.arm in uneven and not metric.quantile:
            # CUPED takes the arms' counted devices to be alike, which is just what is in doubt.
            plain = replace(own[metric.name], metric=metric.without_covariate())
            pair = history.arms[0], uneven[effect.arm]
            worst = attrition.bounds(arms.compare(plain, effect.arm), pair)
        picture = effects.distribution(compared[effect.metric, effect.arm])
        latest.append(
            effect.model_copy(update={"attrition_bounds": worst, "distribution": picture})
        )
    mismatch = sample_ratio.mismatch(spec, release.enrolled)
    safe_to_stop = release.finished or analysis.interval == "sequential"
    doubts = experiment_warnings.against_deciding(
        history.arms, bool(mismatch), uneven, safe_to_stop
    )
    within, tests = _segments(spec, arms)
    return Result(
        experiment=spec.name,
        privacy=guarantee(spec, history.plan),
        analysis=analysis,
        arms=history.arms,
        effects=tuple(latest),
        warnings=(
            *filter(None, [mismatch]),
            *experiment_warnings.about_waves(history, analysis, compared.values()),
            *experiment_warnings.about_devices(history, analysis),
            *experiment_warnings.about_method(spec, history.plan, analysis),
            *(attrition.warning(history.arms[0], arm, latest) for arm in uneven.values()),
            *metric_warnings.about_metrics(spec, compared),
        ),
        scope=experiment_warnings.scope(spec, analysis, release.finished),
        waves=tuple(_waves(history, looks)),
        planned=arms.planned,
        finished=release.finished,
        safe_to_stop=safe_to_stop,
        date=_date(release.ended_at),
        segments=within,
        segment_tests=tests,
        decisions=decisions.decide(spec, compared, release.finished, doubts),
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


class _Arms:
    """The running totals of the control, and of the arms that can be compared with it."""

    def __init__(self, history: History, analysis: Analysis) -> None:
        self._analysis, self._everyone = analysis, history.everyone
        self.planned = history.spec.waves.devices if history.spec.waves else 0
        self._control = history.spec.arms[0]
        self._totals: Mapping[str, Channels] = {
            arm.name: history.channels(index)
            for index, arm in enumerate(history.arms)
            if min(arm.reported, history.arms[0].reported) > 1
        }
        self.treated = list(self._totals)[1:]

    def compare(self, block: Block, arm: str, cell: int = 0) -> Comparison:
        pair = self._totals[self._control], self._totals[arm]
        return compare(block, *pair, self._analysis, self._everyone, self.planned, cell)


def _segments(spec: Spec, arms: _Arms) -> tuple[tuple[SegmentEffect, ...], tuple[SegmentTest, ...]]:
    within: list[SegmentEffect] = []
    tests: dict[tuple[str, str, str], float] = {}
    for block in blocks(spec):
        if not (isinstance(block, Cells) and block.segment):
            continue
        for arm in arms.treated:
            cells = [arms.compare(block, arm, cell) for cell in range(block.cells)]
            within += segments.effects(block.segment, arm, cells)
            if sum(cell.known[-1, 0] for cell in cells) > 1:
                tests[block.segment.name, block.metric.name, arm] = segments.differs(cells)[-1, 0]
    adjusted = zip(tests.items(), holm(list(tests.values())), strict=True)
    return tuple(within), tuple(
        SegmentTest(segment=segment, metric=metric, arm=arm, p_value=p, p_value_holm=p_holm)
        for ((segment, metric, arm), p), p_holm in adjusted
    )


def _waves(history: History, looks: Sequence[tuple[Effect, ...]]) -> Iterator[WaveResult]:
    released = {wave.number: found for (wave, _), found in zip(history.looks, looks, strict=True)}
    for wave in history.release.waves:
        if (found := released.get(wave.number)) is not None:
            yield WaveResult(
                number=wave.number, state="released", reported=counted(wave), effects=found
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
