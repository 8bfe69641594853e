"""What `plan` returns. Field names are those of `fedab plan --json`."""

from typing import Literal

from fedab_common.plan import Term
from fedab_common.record import Record
from fedab_common.result import Guarantee
from fedab_common.spec import Analysis, Masks, MetricKind


class PlannedChannel(Record):
    """The noise parameters of one of an arm's sums."""

    metric: str
    moment: int
    term: Term
    m: int
    theta: float
    noise: float  # as `Channel.noise`


class PlannedArm(Record):
    """One arm's size, and from `roster` on the parameters of its smallest wave."""

    name: str
    devices: int
    roster: int
    colluders: int  # how many of the roster may collude; 0 where no device's noise is counted
    min_survivors: int
    min_honest: int
    neighbours: int
    threshold: int
    modulus: int
    accountant: str
    channels: tuple[PlannedChannel, ...]


class Precision(Record):
    """What to expect of one comparison, with privacy noise or without."""

    margin: float | None  # from the estimate to the interval's end; None if there is no interval
    detectable: float | None  # the least effect found with the wanted power; None if none is
    power: float | None  # for the given effect
    devices_needed: tuple[int, ...] | None  # in each arm, for the given effect and wanted power


class WaveCost(Record):
    """The private precision with less of what waves bring."""

    one_wave: Precision  # the noise of one wave, and one look
    one_look: Precision  # the noise of every wave, and one look at the end


class PlannedGuardrail(Record):
    """Showing that the harm is less than is tolerated, where the true effect is 0."""

    tolerated: float
    power: float
    devices_needed: tuple[int, ...] | None
    relative: float | None = None  # for a relative guardrail, its share of the control's level


class Outlook(Record):
    """One arm against the control, on one metric, in the metric's own unit."""

    metric: str
    arm: str
    kind: MetricKind
    bounds: tuple[float, float]
    effect: float | None
    sampling_error: float
    privacy_error: float
    private: Precision
    non_private: Precision
    waves: WaveCost | None
    guardrail: PlannedGuardrail | None
    margin_without: dict[str, float | None]  # by segmentation: were it not in the spec


class SegmentOutlook(Record):
    """One arm against the control, on one metric, among the devices of one segment."""

    segment: str
    value: str
    metric: str
    arm: str
    share: float  # of the devices
    margin: float | None  # None if the segment is too small to tell from noise
    detectable: float | None


class Turnout(Record):
    """What one mode and step length would count, of devices that are not always online."""

    masks: tuple[Masks, ...]
    step_seconds: tuple[float, ...] | None  # None where there are no steps
    counted: float  # the share of the enrolled, with the spec's max_dropout
    dropout: float  # the largest share of a wave's roster that misses a later step
    counted_at_best: float  # the share if no wave aborts
    seconds: float  # from the first enrolment to the last wave's end


class Proposal(Record):
    """The settings under which peers would count most of the devices."""

    step_seconds: float
    max_dropout: float
    counted: float  # the share of the enrolled


class Assumed(Record):
    """The control's outcome, as the outlook takes it to be."""

    metric: str
    mean: float
    sd: float
    quantile: float | None  # its value, for a quantile metric
    skipped: float  # the share of devices without a value
    correlation: float | None  # with the denominator or covariate
    cuped_pays_from: tuple[int, ...] | None  # arm sizes; None without a covariate, or if never


class Need(Record):
    """The size at which the answer comes with the wanted chance. None where no size is enough."""

    devices: int | None  # in all
    arms: tuple[int, ...] | None
    chance: float | None  # at that size
    plain_devices: int | None  # for a test without privacy, with one look
    devices_at_random: int | None  # with missing_at_random, if the bounds on the missing apply
    chance_as_planned: float  # at the sizes in `Sizing.arms`
    effects: dict[str, float]  # that are assumed, by metric; any other is 0


Change = Literal["mechanism", "looks", "weight", "bounds", "buckets", "above", "metric", "segment"]


class Saving(Record):
    """One change to the spec. "metric" and "segment" take one out."""

    change: Change
    name: str  # of the metric or segment
    lines: tuple[str, ...]  # to write
    devices: int  # that are then needed
    saving: float | None  # the share of those needed now; None if no size is enough now
    clipped: float | None  # by new bounds: the share of the total, or without data its limit


class Sizing(Record):
    """An experiment's parameters and expected precision at given arm sizes."""

    experiment: str
    privacy: Guarantee
    analysis: Analysis
    arms: tuple[PlannedArm, ...]
    power: float
    dropout: float
    counted: float  # the share of those who enrol, given the dropout, visits and data
    proposal: Proposal | None  # None unless other settings would count clearly more
    waves: int
    planned: int  # the value for `[waves] devices`; 0 without waves
    verdict: Need | None  # for "ship"; None unless a metric has a goal
    detection: Need | None  # otherwise, for finding every effect that is asked about
    savings: tuple[Saving, ...]
    assumptions: tuple[Assumed, ...]
    effects: tuple[Outlook, ...]
    segments: tuple[SegmentOutlook, ...]
    turnout: tuple[Turnout, ...]  # none unless visits are described
    warnings: tuple[str, ...]
