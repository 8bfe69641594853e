from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Plan(_message.Message):
    __slots__ = ("epsilon", "delta", "arms")
    EPSILON_FIELD_NUMBER: _ClassVar[int]
    DELTA_FIELD_NUMBER: _ClassVar[int]
    ARMS_FIELD_NUMBER: _ClassVar[int]
    epsilon: float
    delta: float
    arms: _containers.RepeatedCompositeFieldContainer[ArmPlan]
    def __init__(self, epsilon: _Optional[float] = ..., delta: _Optional[float] = ..., arms: _Optional[_Iterable[_Union[ArmPlan, _Mapping]]] = ...) -> None: ...

class ArmPlan(_message.Message):
    __slots__ = ("name", "devices", "min_survivors", "min_honest", "neighbours", "threshold", "modulus", "channels", "accountant", "order")
    NAME_FIELD_NUMBER: _ClassVar[int]
    DEVICES_FIELD_NUMBER: _ClassVar[int]
    MIN_SURVIVORS_FIELD_NUMBER: _ClassVar[int]
    MIN_HONEST_FIELD_NUMBER: _ClassVar[int]
    NEIGHBOURS_FIELD_NUMBER: _ClassVar[int]
    THRESHOLD_FIELD_NUMBER: _ClassVar[int]
    MODULUS_FIELD_NUMBER: _ClassVar[int]
    CHANNELS_FIELD_NUMBER: _ClassVar[int]
    ACCOUNTANT_FIELD_NUMBER: _ClassVar[int]
    ORDER_FIELD_NUMBER: _ClassVar[int]
    name: str
    devices: int
    min_survivors: int
    min_honest: int
    neighbours: int
    threshold: int
    modulus: int
    channels: _containers.RepeatedCompositeFieldContainer[Channel]
    accountant: str
    order: float
    def __init__(self, name: _Optional[str] = ..., devices: _Optional[int] = ..., min_survivors: _Optional[int] = ..., min_honest: _Optional[int] = ..., neighbours: _Optional[int] = ..., threshold: _Optional[int] = ..., modulus: _Optional[int] = ..., channels: _Optional[_Iterable[_Union[Channel, _Mapping]]] = ..., accountant: _Optional[str] = ..., order: _Optional[float] = ...) -> None: ...

class Channel(_message.Message):
    __slots__ = ("metric", "term", "m", "theta", "noise")
    METRIC_FIELD_NUMBER: _ClassVar[int]
    TERM_FIELD_NUMBER: _ClassVar[int]
    M_FIELD_NUMBER: _ClassVar[int]
    THETA_FIELD_NUMBER: _ClassVar[int]
    NOISE_FIELD_NUMBER: _ClassVar[int]
    metric: str
    term: str
    m: int
    theta: float
    noise: float
    def __init__(self, metric: _Optional[str] = ..., term: _Optional[str] = ..., m: _Optional[int] = ..., theta: _Optional[float] = ..., noise: _Optional[float] = ...) -> None: ...
