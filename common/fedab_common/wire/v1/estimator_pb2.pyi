from fedab_common.wire.v1 import plan_pb2 as _plan_pb2
from fedab_common.wire.v1 import result_pb2 as _result_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class EstimateRequest(_message.Message):
    __slots__ = ("spec", "plan", "totals", "analysis")
    SPEC_FIELD_NUMBER: _ClassVar[int]
    PLAN_FIELD_NUMBER: _ClassVar[int]
    TOTALS_FIELD_NUMBER: _ClassVar[int]
    ANALYSIS_FIELD_NUMBER: _ClassVar[int]
    spec: str
    plan: _plan_pb2.Plan
    totals: _containers.RepeatedCompositeFieldContainer[_plan_pb2.ArmTotals]
    analysis: _result_pb2.Analysis
    def __init__(self, spec: _Optional[str] = ..., plan: _Optional[_Union[_plan_pb2.Plan, _Mapping]] = ..., totals: _Optional[_Iterable[_Union[_plan_pb2.ArmTotals, _Mapping]]] = ..., analysis: _Optional[_Union[_result_pb2.Analysis, _Mapping]] = ...) -> None: ...
