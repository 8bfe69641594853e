"""What the estimator returns. Field names are those of `--json` and of `result.proto`."""

from enum import StrEnum
from typing import Literal, Self

from fedab_common.record import Record
from fedab_common.spec import KINDS, MODES, Analysis, Goal, Masks, MetricKind, Mode


class Finding(StrEnum):
    """What one effect shows, after allowing for the other comparisons and for looks."""

    BETTER = "better"  # for a metric with a goal and no guardrail
    WORSE = "worse"
    HELD = "held"  # for a guardrail
    BROKEN = "broken"
    HIGHER = "higher"  # for a metric with no goal
    LOWER = "lower"
    UNCLEAR = "unclear"
    UNCONFIRMED = "unconfirmed"  # clear only if the other comparisons are not allowed for
    UNLIKE = "unlike"  # it compares different people
    MISSING = "missing"  # clear among those counted, but not whatever the missing hold
    REVERSED = "reversed"  # it was clear, and later waves by themselves show harm
    WITHHELD = "withheld"  # the comparison cannot be trusted, and the arm's decision says why


def guardrail_state(finding: str) -> str:
    """The `guardrail_state` of an effect with a guardrail and this finding."""
    return str(finding) if finding in (Finding.HELD, Finding.BROKEN) else "unknown"


class Obstacle(StrEnum):
    """Why an arm has no verdict."""

    UNCLEAR = "unclear"  # the intervals are too wide
    MISSING = "missing"  # the findings depend on who is missing
    REVERSED = "reversed"
    TOO_FEW = "too-few"
    SPLIT_MISMATCH = "split-mismatch"
    ATTRITION = "attrition"
    FIXED_INTERVAL = "fixed-interval"
    # No further wave can mend the rest.
    SPLIT_MOVED = "split-moved"
    UNLIKE = "unlike"
    IDLE_GUARDRAIL = "idle-guardrail"
    DATA = "data"  # a replayed file cannot be trusted


class Guarantee(Record):
    """The (ε, δ) of the whole release, and the assumptions under which it holds."""

    epsilon: float
    delta: float
    accountant: str
    mechanism: str
    max_dropout: float
    max_colluding: float
    masks: Masks = "peers"

    @property
    def mode(self) -> Mode:
        """What follows from `masks`."""
        return MODES[self.masks]


class ArmCounts(Record):
    """How many of an arm's devices reached each step, over the released waves."""

    name: str
    enrolled: int
    advertised: int
    shared: int
    reported: int
    revealed: int
    min_honest: int  # in the wave with the fewest
    colluders: int = 0  # of one wave's roster, allowed to collude; in the wave that allows fewest
    invalid: int = 0  # reports that failed their check, and were dropped
    missed: int = 0  # were due and are not counted; when no wave can come, all that are not


class Lift(Record):
    """The effect as a fraction of the control's mean: 0.05 is +5%."""

    estimate: float
    lower: float
    upper: float


class Range(Record):
    """The two ends of an interval, or of a metric's bounds."""

    lower: float
    upper: float


class Distribution(Record):
    """Both arms' private histograms of a quantile metric."""

    edges: tuple[float, ...]  # rising; the first and last bucket are the bounds themselves
    control: tuple[float, ...]  # the share of devices in each bucket, one fewer than the edges
    arm: tuple[float, ...]


class ValueShares(Record):
    """The noisy shares of devices that have a value."""

    control: float
    arm: float
    differ: bool  # beyond chance: the effect then compares different people, and decides nothing


class Effect(Record):
    """One arm against the control, on one metric, in the metric's own unit."""

    metric: str
    arm: str
    kind: MetricKind
    control_mean: float
    arm_mean: float
    estimate: float
    lower: float
    upper: float
    p_value: float
    p_value_holm: float  # over all effects; for a metric that should improve, over those alone
    sampling_error: float  # the standard error without privacy noise
    privacy_error: float  # the standard error of the privacy noise alone
    lift: Lift | None = None
    lift_withheld: str | None = None  # why `lift` is absent
    attrition_bounds: Range | None = None  # the effect among all enrolled, at worst and at best
    bounds: Range | None = None  # the metric's
    sampling_hidden: bool = False  # the noise hides `sampling_error`, which then means nothing
    quantile: float | None = None  # `control_mean` and `arm_mean` are then the arms' quantiles
    above: float | None = None  # they are then the shares of devices above this value
    distribution: Distribution | None = None
    goal: Goal | None = None
    guardrail: float | None = None
    relative_guardrail: float | None = None  # in its place, a share of the control's level
    guardrail_state: Literal["held", "broken", "unknown"] | None = None
    with_value: ValueShares | None = None  # for a metric with missing = "skip"
    missing_bounds: Range | None = None  # spans the intervals with the missing at each bound
    finding: str = ""  # a `Finding`; empty from a server older than version 0.4
    finding_wave: int = 0  # the earlier wave as of which the finding stands; 0 for this look

    def with_finding(self, finding: str, wave: int = 0) -> Self:
        """A copy with this finding, and with the guardrail's state that follows from it."""
        state = guardrail_state(finding) if self.has_guardrail else None
        fields = {"finding": str(finding), "finding_wave": wave, "guardrail_state": state}
        return self.model_copy(update=fields)

    @property
    def has_guardrail(self) -> bool:
        """Whether the metric has a guardrail of either kind."""
        return bool(self.guardrail or self.relative_guardrail)

    @property
    def is_rate(self) -> bool:
        """Whether a level reads as a percentage, and a difference as points."""
        return bool(
            self.bounds and KINDS[self.kind].is_rate((self.bounds.lower, self.bounds.upper))
        )


class WaveEffect(Record):
    """An effect among one wave's devices alone. Its interval makes no allowance for other looks."""

    metric: str
    arm: str
    estimate: float
    lower: float
    upper: float


class WaveResult(Record):
    """What became of one wave, and the effects as they stood after it."""

    number: int
    state: Literal["released", "aborted", "set-aside"]
    reported: int  # its own devices that are counted; 0 unless it is released
    effects: tuple[Effect, ...]  # as of this wave, without distributions; none unless released
    reason: str = ""  # why it is not released
    own_effects: tuple[WaveEffect, ...] = ()


class SegmentEffect(Record):
    """One arm against the control, on one metric, among the devices of one segment."""

    segment: str
    value: str
    metric: str
    arm: str
    estimate: float | None = None  # these four are absent if the segment is too small to tell
    lower: float | None = None
    upper: float | None = None
    p_value: float | None = None
    control_size: float  # noisy numbers of devices
    arm_size: float
    withheld: str | None = None  # why there is no estimate
    comparable: bool = True  # false if that is because the arms have different people in it


class SegmentTest(Record):
    """Whether an effect differs between a segment's values."""

    segment: str
    metric: str
    arm: str
    p_value: float
    p_value_holm: float  # adjusted over all such tests of the result


class CountedShare(Record):
    """Among peers, the share of those due that is counted in one arm, against the control's."""

    arm: str
    control_share: float
    arm_share: float
    estimate: float  # the difference, and its interval
    lower: float
    upper: float


class Decision(Record):
    """What to do with one treatment arm, given the metrics' goals and guardrails."""

    arm: str
    verdict: Literal["ship", "do-not-ship", "not-yet-known"]
    reason: str
    wave: int = 0  # whose look first reached the verdict; 0 if it is not yet known
    obstacle: str = ""  # an `Obstacle`, if the verdict is not yet known

    @property
    def is_spoiled(self) -> bool:
        """Whether no further wave can give this arm a verdict."""
        lasting = Obstacle.SPLIT_MOVED, Obstacle.UNLIKE, Obstacle.IDLE_GUARDRAIL, Obstacle.DATA
        return self.obstacle in lasting


class Result(Record):
    """Every treatment arm against the control on every metric, with the verdicts and warnings."""

    experiment: str
    privacy: Guarantee
    analysis: Analysis
    arms: tuple[ArmCounts, ...]  # the first is the control
    effects: tuple[Effect, ...]
    warnings: tuple[str, ...]
    scope: str  # what the effects are effects on, and among whom
    waves: tuple[WaveResult, ...] = ()
    planned: int = 0  # the spec's [waves] devices; 0 without that table
    finished: bool = True  # no further wave can come
    safe_to_stop: bool = False  # stopping now keeps the stated error rate
    date: str = ""  # when the latest wave ended, in ISO 8601; empty if that was not recorded
    source: str = ""  # the file or server that the devices came from
    segments: tuple[SegmentEffect, ...] = ()
    segment_tests: tuple[SegmentTest, ...] = ()
    decisions: tuple[Decision, ...] = ()  # none unless a metric has a goal
    caveats: tuple[str, ...] = ()  # on the headline, such as rows that a replay left out
    show: str = ""  # the arm that every device shows, once the experiment is stopped
    cancelled: bool = False
    best_arm: str | None = None  # may ship, and is shown to beat every other arm that may
    counted_shares: tuple[CountedShare, ...] = ()  # none for an arm if all who were due count
