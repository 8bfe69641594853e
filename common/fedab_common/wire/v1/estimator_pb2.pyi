from fedab_common.wire.v1 import plan_pb2 as _plan_pb2
from fedab_common.wire.v1 import release_pb2 as _release_pb2
from fedab_common.wire.v1 import result_pb2 as _result_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class EstimateRequest(_message.Message):
    __slots__ = ("spec", "plan", "totals", "analysis", "release")
    SPEC_FIELD_NUMBER: _ClassVar[int]
    PLAN_FIELD_NUMBER: _ClassVar[int]
    TOTALS_FIELD_NUMBER: _ClassVar[int]
    ANALYSIS_FIELD_NUMBER: _ClassVar[int]
    RELEASE_FIELD_NUMBER: _ClassVar[int]
    spec: str
    plan: _plan_pb2.Plan
    totals: _containers.RepeatedCompositeFieldContainer[_release_pb2.ArmTotals]
    analysis: _result_pb2.Analysis
    release: _release_pb2.Release
    def __init__(self, spec: _Optional[str] = ..., plan: _Optional[_Union[_plan_pb2.Plan, _Mapping]] = ..., totals: _Optional[_Iterable[_Union[_release_pb2.ArmTotals, _Mapping]]] = ..., analysis: _Optional[_Union[_result_pb2.Analysis, _Mapping]] = ..., release: _Optional[_Union[_release_pb2.Release, _Mapping]] = ...) -> None: ...
