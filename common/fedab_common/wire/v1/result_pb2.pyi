from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Analysis(_message.Message):
    __slots__ = ("confidence", "estimand", "interval", "alternative")
    CONFIDENCE_FIELD_NUMBER: _ClassVar[int]
    ESTIMAND_FIELD_NUMBER: _ClassVar[int]
    INTERVAL_FIELD_NUMBER: _ClassVar[int]
    ALTERNATIVE_FIELD_NUMBER: _ClassVar[int]
    confidence: float
    estimand: str
    interval: str
    alternative: str
    def __init__(self, confidence: _Optional[float] = ..., estimand: _Optional[str] = ..., interval: _Optional[str] = ..., alternative: _Optional[str] = ...) -> None: ...

class Result(_message.Message):
    __slots__ = ("experiment", "privacy", "analysis", "arms", "effects", "warnings", "scope")
    EXPERIMENT_FIELD_NUMBER: _ClassVar[int]
    PRIVACY_FIELD_NUMBER: _ClassVar[int]
    ANALYSIS_FIELD_NUMBER: _ClassVar[int]
    ARMS_FIELD_NUMBER: _ClassVar[int]
    EFFECTS_FIELD_NUMBER: _ClassVar[int]
    WARNINGS_FIELD_NUMBER: _ClassVar[int]
    SCOPE_FIELD_NUMBER: _ClassVar[int]
    experiment: str
    privacy: Guarantee
    analysis: Analysis
    arms: _containers.RepeatedCompositeFieldContainer[ArmCounts]
    effects: _containers.RepeatedCompositeFieldContainer[Effect]
    warnings: _containers.RepeatedScalarFieldContainer[str]
    scope: str
    def __init__(self, experiment: _Optional[str] = ..., privacy: _Optional[_Union[Guarantee, _Mapping]] = ..., analysis: _Optional[_Union[Analysis, _Mapping]] = ..., arms: _Optional[_Iterable[_Union[ArmCounts, _Mapping]]] = ..., effects: _Optional[_Iterable[_Union[Effect, _Mapping]]] = ..., warnings: _Optional[_Iterable[str]] = ..., scope: _Optional[str] = ...) -> None: ...

class Guarantee(_message.Message):
    __slots__ = ("epsilon", "delta", "accountant", "mechanism", "max_dropout", "max_colluding")
    EPSILON_FIELD_NUMBER: _ClassVar[int]
    DELTA_FIELD_NUMBER: _ClassVar[int]
    ACCOUNTANT_FIELD_NUMBER: _ClassVar[int]
    MECHANISM_FIELD_NUMBER: _ClassVar[int]
    MAX_DROPOUT_FIELD_NUMBER: _ClassVar[int]
    MAX_COLLUDING_FIELD_NUMBER: _ClassVar[int]
    epsilon: float
    delta: float
    accountant: str
    mechanism: str
    max_dropout: float
    max_colluding: float
    def __init__(self, epsilon: _Optional[float] = ..., delta: _Optional[float] = ..., accountant: _Optional[str] = ..., mechanism: _Optional[str] = ..., max_dropout: _Optional[float] = ..., max_colluding: _Optional[float] = ...) -> None: ...

class ArmCounts(_message.Message):
    __slots__ = ("name", "enrolled", "advertised", "shared", "reported", "revealed", "min_honest")
    NAME_FIELD_NUMBER: _ClassVar[int]
    ENROLLED_FIELD_NUMBER: _ClassVar[int]
    ADVERTISED_FIELD_NUMBER: _ClassVar[int]
    SHARED_FIELD_NUMBER: _ClassVar[int]
    REPORTED_FIELD_NUMBER: _ClassVar[int]
    REVEALED_FIELD_NUMBER: _ClassVar[int]
    MIN_HONEST_FIELD_NUMBER: _ClassVar[int]
    name: str
    enrolled: int
    advertised: int
    shared: int
    reported: int
    revealed: int
    min_honest: int
    def __init__(self, name: _Optional[str] = ..., enrolled: _Optional[int] = ..., advertised: _Optional[int] = ..., shared: _Optional[int] = ..., reported: _Optional[int] = ..., revealed: _Optional[int] = ..., min_honest: _Optional[int] = ...) -> None: ...

class Effect(_message.Message):
    __slots__ = ("metric", "arm", "kind", "control_mean", "arm_mean", "estimate", "lower", "upper", "p_value", "p_value_holm", "sampling_error", "privacy_error", "lift", "lift_withheld", "attrition_bounds")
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
    def __init__(self, metric: _Optional[str] = ..., arm: _Optional[str] = ..., kind: _Optional[str] = ..., control_mean: _Optional[float] = ..., arm_mean: _Optional[float] = ..., estimate: _Optional[float] = ..., lower: _Optional[float] = ..., upper: _Optional[float] = ..., p_value: _Optional[float] = ..., p_value_holm: _Optional[float] = ..., sampling_error: _Optional[float] = ..., privacy_error: _Optional[float] = ..., lift: _Optional[_Union[Lift, _Mapping]] = ..., lift_withheld: _Optional[str] = ..., attrition_bounds: _Optional[_Union[Range, _Mapping]] = ...) -> None: ...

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
