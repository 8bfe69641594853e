from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Optional as _Optional

DESCRIPTOR: _descriptor.FileDescriptor

class Rollout(_message.Message):
    __slots__ = ("experiment", "arms", "weights", "traffic", "salt", "show", "enrolling", "arm_by_rule", "created_at")
    EXPERIMENT_FIELD_NUMBER: _ClassVar[int]
    ARMS_FIELD_NUMBER: _ClassVar[int]
    WEIGHTS_FIELD_NUMBER: _ClassVar[int]
    TRAFFIC_FIELD_NUMBER: _ClassVar[int]
    SALT_FIELD_NUMBER: _ClassVar[int]
    SHOW_FIELD_NUMBER: _ClassVar[int]
    ENROLLING_FIELD_NUMBER: _ClassVar[int]
    ARM_BY_RULE_FIELD_NUMBER: _ClassVar[int]
    CREATED_AT_FIELD_NUMBER: _ClassVar[int]
    experiment: str
    arms: _containers.RepeatedScalarFieldContainer[str]
    weights: _containers.RepeatedScalarFieldContainer[float]
    traffic: float
    salt: str
    show: str
    enrolling: bool
    arm_by_rule: bool
    created_at: float
    def __init__(self, experiment: _Optional[str] = ..., arms: _Optional[_Iterable[str]] = ..., weights: _Optional[_Iterable[float]] = ..., traffic: _Optional[float] = ..., salt: _Optional[str] = ..., show: _Optional[str] = ..., enrolling: bool = ..., arm_by_rule: bool = ..., created_at: _Optional[float] = ...) -> None: ...

class GetRolloutRequest(_message.Message):
    __slots__ = ("experiment",)
    EXPERIMENT_FIELD_NUMBER: _ClassVar[int]
    experiment: str
    def __init__(self, experiment: _Optional[str] = ...) -> None: ...
