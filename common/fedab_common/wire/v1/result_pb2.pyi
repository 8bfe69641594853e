from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Analysis(_message.Message):
    __slots__ = ("confidence", "estimand", "interval", "alternative", "missing_at_random")
    CONFIDENCE_FIELD_NUMBER: _ClassVar[int]
    ESTIMAND_FIELD_NUMBER: _ClassVar[int]
    INTERVAL_FIELD_NUMBER: _ClassVar[int]
    ALTERNATIVE_FIELD_NUMBER: _ClassVar[int]
    MISSING_AT_RANDOM_FIELD_NUMBER: _ClassVar[int]
    confidence: float
    estimand: str
    interval: str
    alternative: str
    missing_at_random: bool
    def __init__(self, confidence: _Optional[float] = ..., estimand: _Optional[str] = ..., interval: _Optional[str] = ..., alternative: _Optional[str] = ..., missing_at_random: bool = ...) -> None: ...

class Result(_message.Message):
    __slots__ = ("experiment", "privacy", "analysis", "arms", "effects", "warnings", "scope", "waves", "planned", "finished", "safe_to_stop", "date", "source", "segments", "segment_tests", "decisions", "caveats", "show", "cancelled", "best_arm", "counted_shares")
    EXPERIMENT_FIELD_NUMBER: _ClassVar[int]
    PRIVACY_FIELD_NUMBER: _ClassVar[int]
    ANALYSIS_FIELD_NUMBER: _ClassVar[int]
    ARMS_FIELD_NUMBER: _ClassVar[int]
    EFFECTS_FIELD_NUMBER: _ClassVar[int]
    WARNINGS_FIELD_NUMBER: _ClassVar[int]
    SCOPE_FIELD_NUMBER: _ClassVar[int]
    WAVES_FIELD_NUMBER: _ClassVar[int]
    PLANNED_FIELD_NUMBER: _ClassVar[int]
    FINISHED_FIELD_NUMBER: _ClassVar[int]
    SAFE_TO_STOP_FIELD_NUMBER: _ClassVar[int]
    DATE_FIELD_NUMBER: _ClassVar[int]
    SOURCE_FIELD_NUMBER: _ClassVar[int]
    SEGMENTS_FIELD_NUMBER: _ClassVar[int]
    SEGMENT_TESTS_FIELD_NUMBER: _ClassVar[int]
    DECISIONS_FIELD_NUMBER: _ClassVar[int]
    CAVEATS_FIELD_NUMBER: _ClassVar[int]
    SHOW_FIELD_NUMBER: _ClassVar[int]
    CANCELLED_FIELD_NUMBER: _ClassVar[int]
    BEST_ARM_FIELD_NUMBER: _ClassVar[int]
    COUNTED_SHARES_FIELD_NUMBER: _ClassVar[int]
    experiment: str
    privacy: Guarantee
    analysis: Analysis
    arms: _containers.RepeatedCompositeFieldContainer[ArmCounts]
    effects: _containers.RepeatedCompositeFieldContainer[Effect]
    warnings: _containers.RepeatedScalarFieldContainer[str]
    scope: str
    waves: _containers.RepeatedCompositeFieldContainer[WaveResult]
    planned: int
    finished: bool
    safe_to_stop: bool
    date: str
    source: str
    segments: _containers.RepeatedCompositeFieldContainer[SegmentEffect]
    segment_tests: _containers.RepeatedCompositeFieldContainer[SegmentTest]
    decisions: _containers.RepeatedCompositeFieldContainer[Decision]
    caveats: _containers.RepeatedScalarFieldContainer[str]
    show: str
    cancelled: bool
    best_arm: str
    counted_shares: _containers.RepeatedCompositeFieldContainer[CountedShare]
    def __init__(self, experiment: _Optional[str] = ..., privacy: _Optional[_Union[Guarantee, _Mapping]] = ..., analysis: _Optional[_Union[Analysis, _Mapping]] = ..., arms: _Optional[_Iterable[_Union[ArmCounts, _Mapping]]] = ..., effects: _Optional[_Iterable[_Union[Effect, _Mapping]]] = ..., warnings: _Optional[_Iterable[str]] = ..., scope: _Optional[str] = ..., waves: _Optional[_Iterable[_Union[WaveResult, _Mapping]]] = ..., planned: _Optional[int] = ..., finished: bool = ..., safe_to_stop: bool = ..., date: _Optional[str] = ..., source: _Optional[str] = ..., segments: _Optional[_Iterable[_Union[SegmentEffect, _Mapping]]] = ..., segment_tests: _Optional[_Iterable[_Union[SegmentTest, _Mapping]]] = ..., decisions: _Optional[_Iterable[_Union[Decision, _Mapping]]] = ..., caveats: _Optional[_Iterable[str]] = ..., show: _Optional[str] = ..., cancelled: bool = ..., best_arm: _Optional[str] = ..., counted_shares: _Optional[_Iterable[_Union[CountedShare, _Mapping]]] = ...) -> None: ...

class CountedShare(_message.Message):
    __slots__ = ("arm", "control_share", "arm_share", "estimate", "lower", "upper")
    ARM_FIELD_NUMBER: _ClassVar[int]
    CONTROL_SHARE_FIELD_NUMBER: _ClassVar[int]
    ARM_SHARE_FIELD_NUMBER: _ClassVar[int]
    ESTIMATE_FIELD_NUMBER: _ClassVar[int]
    LOWER_FIELD_NUMBER: _ClassVar[int]
    UPPER_FIELD_NUMBER: _ClassVar[int]
    arm: str
    control_share: float
    arm_share: float
    estimate: float
    lower: float
    upper: float
    def __init__(self, arm: _Optional[str] = ..., control_share: _Optional[float] = ..., arm_share: _Optional[float] = ..., estimate: _Optional[float] = ..., lower: _Optional[float] = ..., upper: _Optional[float] = ...) -> None: ...

class Guarantee(_message.Message):
    __slots__ = ("epsilon", "delta", "accountant", "mechanism", "max_dropout", "max_colluding", "masks")
    EPSILON_FIELD_NUMBER: _ClassVar[int]
    DELTA_FIELD_NUMBER: _ClassVar[int]
    ACCOUNTANT_FIELD_NUMBER: _ClassVar[int]
    MECHANISM_FIELD_NUMBER: _ClassVar[int]
    MAX_DROPOUT_FIELD_NUMBER: _ClassVar[int]
    MAX_COLLUDING_FIELD_NUMBER: _ClassVar[int]
    MASKS_FIELD_NUMBER: _ClassVar[int]
    epsilon: float
    delta: float
    accountant: str
    mechanism: str
    max_dropout: float
    max_colluding: float
    masks: str
    def __init__(self, epsilon: _Optional[float] = ..., delta: _Optional[float] = ..., accountant: _Optional[str] = ..., mechanism: _Optional[str] = ..., max_dropout: _Optional[float] = ..., max_colluding: _Optional[float] = ..., masks: _Optional[str] = ...) -> None: ...

class ArmCounts(_message.Message):
    __slots__ = ("name", "enrolled", "advertised", "shared", "reported", "revealed", "min_honest", "colluders", "invalid", "missed")
    NAME_FIELD_NUMBER: _ClassVar[int]
    ENROLLED_FIELD_NUMBER: _ClassVar[int]
    ADVERTISED_FIELD_NUMBER: _ClassVar[int]
    SHARED_FIELD_NUMBER: _ClassVar[int]
    REPORTED_FIELD_NUMBER: _ClassVar[int]
    REVEALED_FIELD_NUMBER: _ClassVar[int]
    MIN_HONEST_FIELD_NUMBER: _ClassVar[int]
    COLLUDERS_FIELD_NUMBER: _ClassVar[int]
    INVALID_FIELD_NUMBER: _ClassVar[int]
    MISSED_FIELD_NUMBER: _ClassVar[int]
    name: str
    enrolled: int
    advertised: int
    shared: int
    reported: int
    revealed: int
    min_honest: int
    colluders: int
    invalid: int
    missed: int
    def __init__(self, name: _Optional[str] = ..., enrolled: _Optional[int] = ..., advertised: _Optional[int] = ..., shared: _Optional[int] = ..., reported: _Optional[int] = ..., revealed: _Optional[int] = ..., min_honest: _Optional[int] = ..., colluders: _Optional[int] = ..., invalid: _Optional[int] = ..., missed: _Optional[int] = ...) -> None: ...

class Effect(_message.Message):
    __slots__ = ("metric", "arm", "kind", "control_mean", "arm_mean", "estimate", "lower", "upper", "p_value", "p_value_holm", "sampling_error", "privacy_error", "lift", "lift_withheld", "attrition_bounds", "bounds", "sampling_hidden", "quantile", "distribution", "goal", "guardrail", "guardrail_state", "above", "with_value", "finding", "finding_wave", "missing_bounds", "relative_guardrail")
    METRIC_FIELD_NUMBER: _ClassVar[int]
    ARM_FIELD_NUMBER: _ClassVar[int]
    KIND_FIELD_NUMBER: _ClassVar[int]
    CONTROL_MEAN_FIELD_NUMBER: _ClassVar[int]
    ARM_MEAN_FIELD_NUMBER: _ClassVar[int]
    ESTIMATE_FIELD_NUMBER: _ClassVar[int]
    LOWER_FIELD_NUMBER: _ClassVar[int]
    UPPER_FIELD_NUMBER: _ClassVar[int]
    P_VALUE_FIELD_NUMBER: _ClassVar[int]
    P_VALUE_HOLM_FIELD_NUMBER: _ClassVar[int]
    SAMPLING_ERROR_FIELD_NUMBER: _ClassVar[int]
    PRIVACY_ERROR_FIELD_NUMBER: _ClassVar[int]
    LIFT_FIELD_NUMBER: _ClassVar[int]
    LIFT_WITHHELD_FIELD_NUMBER: _ClassVar[int]
    ATTRITION_BOUNDS_FIELD_NUMBER: _ClassVar[int]
    BOUNDS_FIELD_NUMBER: _ClassVar[int]
    SAMPLING_HIDDEN_FIELD_NUMBER: _ClassVar[int]
    QUANTILE_FIELD_NUMBER: _ClassVar[int]
    DISTRIBUTION_FIELD_NUMBER: _ClassVar[int]
    GOAL_FIELD_NUMBER: _ClassVar[int]
    GUARDRAIL_FIELD_NUMBER: _ClassVar[int]
    GUARDRAIL_STATE_FIELD_NUMBER: _ClassVar[int]
    ABOVE_FIELD_NUMBER: _ClassVar[int]
    WITH_VALUE_FIELD_NUMBER: _ClassVar[int]
    FINDING_FIELD_NUMBER: _ClassVar[int]
    FINDING_WAVE_FIELD_NUMBER: _ClassVar[int]
    MISSING_BOUNDS_FIELD_NUMBER: _ClassVar[int]
    RELATIVE_GUARDRAIL_FIELD_NUMBER: _ClassVar[int]
    metric: str
    arm: str
    kind: str
    control_mean: float
    arm_mean: float
    estimate: float
    lower: float
    upper: float
    p_value: float
    p_value_holm: float
    sampling_error: float
    privacy_error: float
    lift: Lift
    lift_withheld: str
    attrition_bounds: Range
    bounds: Range
    sampling_hidden: bool
    quantile: float
    distribution: Distribution
    goal: str
    guardrail: float
    guardrail_state: str
    above: float
    with_value: ValueShares
    finding: str
    finding_wave: int
    missing_bounds: Range
    relative_guardrail: float
    def __init__(self, metric: _Optional[str] = ..., arm: _Optional[str] = ..., kind: _Optional[str] = ..., control_mean: _Optional[float] = ..., arm_mean: _Optional[float] = ..., estimate: _Optional[float] = ..., lower: _Optional[float] = ..., upper: _Optional[float] = ..., p_value: _Optional[float] = ..., p_value_holm: _Optional[float] = ..., sampling_error: _Optional[float] = ..., privacy_error: _Optional[float] = ..., lift: _Optional[_Union[Lift, _Mapping]] = ..., lift_withheld: _Optional[str] = ..., attrition_bounds: _Optional[_Union[Range, _Mapping]] = ..., bounds: _Optional[_Union[Range, _Mapping]] = ..., sampling_hidden: bool = ..., quantile: _Optional[float] = ..., distribution: _Optional[_Union[Distribution, _Mapping]] = ..., goal: _Optional[str] = ..., guardrail: _Optional[float] = ..., guardrail_state: _Optional[str] = ..., above: _Optional[float] = ..., with_value: _Optional[_Union[ValueShares, _Mapping]] = ..., finding: _Optional[str] = ..., finding_wave: _Optional[int] = ..., missing_bounds: _Optional[_Union[Range, _Mapping]] = ..., relative_guardrail: _Optional[float] = ...) -> None: ...

class ValueShares(_message.Message):
    __slots__ = ("control", "arm", "differ")
    CONTROL_FIELD_NUMBER: _ClassVar[int]
    ARM_FIELD_NUMBER: _ClassVar[int]
    DIFFER_FIELD_NUMBER: _ClassVar[int]
    control: float
    arm: float
    differ: bool
    def __init__(self, control: _Optional[float] = ..., arm: _Optional[float] = ..., differ: bool = ...) -> None: ...

class WaveEffect(_message.Message):
    __slots__ = ("metric", "arm", "estimate", "lower", "upper")
    METRIC_FIELD_NUMBER: _ClassVar[int]
    ARM_FIELD_NUMBER: _ClassVar[int]
    ESTIMATE_FIELD_NUMBER: _ClassVar[int]
    LOWER_FIELD_NUMBER: _ClassVar[int]
    UPPER_FIELD_NUMBER: _ClassVar[int]
    metric: str
    arm: str
    estimate: float
    lower: float
    upper: float
    def __init__(self, metric: _Optional[str] = ..., arm: _Optional[str] = ..., estimate: _Optional[float] = ..., lower: _Optional[float] = ..., upper: _Optional[float] = ...) -> None: ...

class Distribution(_message.Message):
    __slots__ = ("edges", "control", "arm")
    EDGES_FIELD_NUMBER: _ClassVar[int]
    CONTROL_FIELD_NUMBER: _ClassVar[int]
    ARM_FIELD_NUMBER: _ClassVar[int]
    edges: _containers.RepeatedScalarFieldContainer[float]
    control: _containers.RepeatedScalarFieldContainer[float]
    arm: _containers.RepeatedScalarFieldContainer[float]
    def __init__(self, edges: _Optional[_Iterable[float]] = ..., control: _Optional[_Iterable[float]] = ..., arm: _Optional[_Iterable[float]] = ...) -> None: ...

class WaveResult(_message.Message):
    __slots__ = ("number", "state", "reported", "effects", "reason", "own_effects")
    NUMBER_FIELD_NUMBER: _ClassVar[int]
    STATE_FIELD_NUMBER: _ClassVar[int]
    REPORTED_FIELD_NUMBER: _ClassVar[int]
    EFFECTS_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    OWN_EFFECTS_FIELD_NUMBER: _ClassVar[int]
    number: int
    state: str
    reported: int
    effects: _containers.RepeatedCompositeFieldContainer[Effect]
    reason: str
    own_effects: _containers.RepeatedCompositeFieldContainer[WaveEffect]
    def __init__(self, number: _Optional[int] = ..., state: _Optional[str] = ..., reported: _Optional[int] = ..., effects: _Optional[_Iterable[_Union[Effect, _Mapping]]] = ..., reason: _Optional[str] = ..., own_effects: _Optional[_Iterable[_Union[WaveEffect, _Mapping]]] = ...) -> None: ...

class SegmentEffect(_message.Message):
    __slots__ = ("segment", "value", "metric", "arm", "estimate", "lower", "upper", "p_value", "control_size", "arm_size", "withheld", "comparable")
    SEGMENT_FIELD_NUMBER: _ClassVar[int]
    VALUE_FIELD_NUMBER: _ClassVar[int]
    METRIC_FIELD_NUMBER: _ClassVar[int]
    ARM_FIELD_NUMBER: _ClassVar[int]
    ESTIMATE_FIELD_NUMBER: _ClassVar[int]
    LOWER_FIELD_NUMBER: _ClassVar[int]
    UPPER_FIELD_NUMBER: _ClassVar[int]
    P_VALUE_FIELD_NUMBER: _ClassVar[int]
    CONTROL_SIZE_FIELD_NUMBER: _ClassVar[int]
    ARM_SIZE_FIELD_NUMBER: _ClassVar[int]
    WITHHELD_FIELD_NUMBER: _ClassVar[int]
    COMPARABLE_FIELD_NUMBER: _ClassVar[int]
    segment: str
    value: str
    metric: str
    arm: str
    estimate: float
    lower: float
    upper: float
    p_value: float
    control_size: float
    arm_size: float
    withheld: str
    comparable: bool
    def __init__(self, segment: _Optional[str] = ..., value: _Optional[str] = ..., metric: _Optional[str] = ..., arm: _Optional[str] = ..., estimate: _Optional[float] = ..., lower: _Optional[float] = ..., upper: _Optional[float] = ..., p_value: _Optional[float] = ..., control_size: _Optional[float] = ..., arm_size: _Optional[float] = ..., withheld: _Optional[str] = ..., comparable: bool = ...) -> None: ...

class SegmentTest(_message.Message):
    __slots__ = ("segment", "metric", "arm", "p_value", "p_value_holm")
    SEGMENT_FIELD_NUMBER: _ClassVar[int]
    METRIC_FIELD_NUMBER: _ClassVar[int]
    ARM_FIELD_NUMBER: _ClassVar[int]
    P_VALUE_FIELD_NUMBER: _ClassVar[int]
    P_VALUE_HOLM_FIELD_NUMBER: _ClassVar[int]
    segment: str
    metric: str
    arm: str
    p_value: float
    p_value_holm: float
    def __init__(self, segment: _Optional[str] = ..., metric: _Optional[str] = ..., arm: _Optional[str] = ..., p_value: _Optional[float] = ..., p_value_holm: _Optional[float] = ...) -> None: ...

class Decision(_message.Message):
    __slots__ = ("arm", "verdict", "reason", "wave", "obstacle")
    ARM_FIELD_NUMBER: _ClassVar[int]
    VERDICT_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    WAVE_FIELD_NUMBER: _ClassVar[int]
    OBSTACLE_FIELD_NUMBER: _ClassVar[int]
    arm: str
    verdict: str
    reason: str
    wave: int
    obstacle: str
    def __init__(self, arm: _Optional[str] = ..., verdict: _Optional[str] = ..., reason: _Optional[str] = ..., wave: _Optional[int] = ..., obstacle: _Optional[str] = ...) -> None: ...

class Lift(_message.Message):
    __slots__ = ("estimate", "lower", "upper")
    ESTIMATE_FIELD_NUMBER: _ClassVar[int]
    LOWER_FIELD_NUMBER: _ClassVar[int]
    UPPER_FIELD_NUMBER: _ClassVar[int]
    estimate: float
    lower: float
    upper: float
    def __init__(self, estimate: _Optional[float] = ..., lower: _Optional[float] = ..., upper: _Optional[float] = ...) -> None: ...

class Range(_message.Message):
    __slots__ = ("lower", "upper")
    LOWER_FIELD_NUMBER: _ClassVar[int]
    UPPER_FIELD_NUMBER: _ClassVar[int]
    lower: float
    upper: float
    def __init__(self, lower: _Optional[float] = ..., upper: _Optional[float] = ...) -> None: ...
