from fedab_common.wire.v1 import plan_pb2 as _plan_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Release(_message.Message):
    __slots__ = ("waves", "enrolled", "finished", "ended_at", "without_token", "outage_windows", "outage_seconds", "stopped_windows", "show", "cancelled", "caveats")
    WAVES_FIELD_NUMBER: _ClassVar[int]
    ENROLLED_FIELD_NUMBER: _ClassVar[int]
    FINISHED_FIELD_NUMBER: _ClassVar[int]
    ENDED_AT_FIELD_NUMBER: _ClassVar[int]
    WITHOUT_TOKEN_FIELD_NUMBER: _ClassVar[int]
    OUTAGE_WINDOWS_FIELD_NUMBER: _ClassVar[int]
    OUTAGE_SECONDS_FIELD_NUMBER: _ClassVar[int]
    STOPPED_WINDOWS_FIELD_NUMBER: _ClassVar[int]
    SHOW_FIELD_NUMBER: _ClassVar[int]
    CANCELLED_FIELD_NUMBER: _ClassVar[int]
    CAVEATS_FIELD_NUMBER: _ClassVar[int]
    waves: _containers.RepeatedCompositeFieldContainer[Wave]
    enrolled: _containers.RepeatedScalarFieldContainer[int]
    finished: bool
    ended_at: float
    without_token: int
    outage_windows: int
    outage_seconds: float
    stopped_windows: int
    show: str
    cancelled: bool
    caveats: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, waves: _Optional[_Iterable[_Union[Wave, _Mapping]]] = ..., enrolled: _Optional[_Iterable[int]] = ..., finished: bool = ..., ended_at: _Optional[float] = ..., without_token: _Optional[int] = ..., outage_windows: _Optional[int] = ..., outage_seconds: _Optional[float] = ..., stopped_windows: _Optional[int] = ..., show: _Optional[str] = ..., cancelled: bool = ..., caveats: _Optional[_Iterable[str]] = ...) -> None: ...

class Wave(_message.Message):
    __slots__ = ("number", "plan", "totals", "reason", "last")
    NUMBER_FIELD_NUMBER: _ClassVar[int]
    PLAN_FIELD_NUMBER: _ClassVar[int]
    TOTALS_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    LAST_FIELD_NUMBER: _ClassVar[int]
    number: int
    plan: _plan_pb2.Plan
    totals: _containers.RepeatedCompositeFieldContainer[ArmTotals]
    reason: str
    last: bool
    def __init__(self, number: _Optional[int] = ..., plan: _Optional[_Union[_plan_pb2.Plan, _Mapping]] = ..., totals: _Optional[_Iterable[_Union[ArmTotals, _Mapping]]] = ..., reason: _Optional[str] = ..., last: bool = ...) -> None: ...

class ArmTotals(_message.Message):
    __slots__ = ("name", "enrolled", "advertised", "shared", "reported", "revealed", "sums", "invalid", "by_arrival", "spent", "retired")
    NAME_FIELD_NUMBER: _ClassVar[int]
    ENROLLED_FIELD_NUMBER: _ClassVar[int]
    ADVERTISED_FIELD_NUMBER: _ClassVar[int]
    SHARED_FIELD_NUMBER: _ClassVar[int]
    REPORTED_FIELD_NUMBER: _ClassVar[int]
    REVEALED_FIELD_NUMBER: _ClassVar[int]
    SUMS_FIELD_NUMBER: _ClassVar[int]
    INVALID_FIELD_NUMBER: _ClassVar[int]
    BY_ARRIVAL_FIELD_NUMBER: _ClassVar[int]
    SPENT_FIELD_NUMBER: _ClassVar[int]
    RETIRED_FIELD_NUMBER: _ClassVar[int]
    name: str
    enrolled: int
    advertised: int
    shared: int
    reported: int
    revealed: int
    sums: _containers.RepeatedScalarFieldContainer[int]
    invalid: int
    by_arrival: _containers.RepeatedScalarFieldContainer[int]
    spent: int
    retired: int
    def __init__(self, name: _Optional[str] = ..., enrolled: _Optional[int] = ..., advertised: _Optional[int] = ..., shared: _Optional[int] = ..., reported: _Optional[int] = ..., revealed: _Optional[int] = ..., sums: _Optional[_Iterable[int]] = ..., invalid: _Optional[int] = ..., by_arrival: _Optional[_Iterable[int]] = ..., spent: _Optional[int] = ..., retired: _Optional[int] = ...) -> None: ...
