from fedab_common.wire.v1 import plan_pb2 as _plan_pb2
from fedab_common.wire.v1 import release_pb2 as _release_pb2
from fedab_common.wire.v1 import result_pb2 as _result_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class CreateExperimentRequest(_message.Message):
    __slots__ = ("spec", "traffic", "signers")
    SPEC_FIELD_NUMBER: _ClassVar[int]
    TRAFFIC_FIELD_NUMBER: _ClassVar[int]
    SIGNERS_FIELD_NUMBER: _ClassVar[int]
    spec: str
    traffic: float
    signers: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, spec: _Optional[str] = ..., traffic: _Optional[float] = ..., signers: _Optional[_Iterable[str]] = ...) -> None: ...

class ListExperimentsRequest(_message.Message):
    __slots__ = ("after",)
    AFTER_FIELD_NUMBER: _ClassVar[int]
    after: str
    def __init__(self, after: _Optional[str] = ...) -> None: ...

class ListExperimentsResponse(_message.Message):
    __slots__ = ("experiments",)
    EXPERIMENTS_FIELD_NUMBER: _ClassVar[int]
    experiments: _containers.RepeatedCompositeFieldContainer[Status]
    def __init__(self, experiments: _Optional[_Iterable[_Union[Status, _Mapping]]] = ...) -> None: ...

class GetStatusRequest(_message.Message):
    __slots__ = ("experiment",)
    EXPERIMENT_FIELD_NUMBER: _ClassVar[int]
    experiment: str
    def __init__(self, experiment: _Optional[str] = ...) -> None: ...

class IssueTokensRequest(_message.Message):
    __slots__ = ("experiment", "token_hashes")
    EXPERIMENT_FIELD_NUMBER: _ClassVar[int]
    TOKEN_HASHES_FIELD_NUMBER: _ClassVar[int]
    experiment: str
    token_hashes: _containers.RepeatedScalarFieldContainer[bytes]
    def __init__(self, experiment: _Optional[str] = ..., token_hashes: _Optional[_Iterable[bytes]] = ...) -> None: ...

class SetSignersRequest(_message.Message):
    __slots__ = ("experiment", "signers")
    EXPERIMENT_FIELD_NUMBER: _ClassVar[int]
    SIGNERS_FIELD_NUMBER: _ClassVar[int]
    experiment: str
    signers: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, experiment: _Optional[str] = ..., signers: _Optional[_Iterable[str]] = ...) -> None: ...

class SetTrafficRequest(_message.Message):
    __slots__ = ("experiment", "traffic")
    EXPERIMENT_FIELD_NUMBER: _ClassVar[int]
    TRAFFIC_FIELD_NUMBER: _ClassVar[int]
    experiment: str
    traffic: float
    def __init__(self, experiment: _Optional[str] = ..., traffic: _Optional[float] = ...) -> None: ...

class StopRequest(_message.Message):
    __slots__ = ("experiment", "show")
    EXPERIMENT_FIELD_NUMBER: _ClassVar[int]
    SHOW_FIELD_NUMBER: _ClassVar[int]
    experiment: str
    show: str
    def __init__(self, experiment: _Optional[str] = ..., show: _Optional[str] = ...) -> None: ...

class DeleteRequest(_message.Message):
    __slots__ = ("experiment", "keep_result")
    EXPERIMENT_FIELD_NUMBER: _ClassVar[int]
    KEEP_RESULT_FIELD_NUMBER: _ClassVar[int]
    experiment: str
    keep_result: bool
    def __init__(self, experiment: _Optional[str] = ..., keep_result: bool = ...) -> None: ...

class DeleteResponse(_message.Message):
    __slots__ = ("done",)
    DONE_FIELD_NUMBER: _ClassVar[int]
    done: bool
    def __init__(self, done: bool = ...) -> None: ...

class StartCollectionRequest(_message.Message):
    __slots__ = ("experiment", "collection")
    EXPERIMENT_FIELD_NUMBER: _ClassVar[int]
    COLLECTION_FIELD_NUMBER: _ClassVar[int]
    experiment: str
    collection: bytes
    def __init__(self, experiment: _Optional[str] = ..., collection: _Optional[bytes] = ...) -> None: ...

class CloseEnrolmentRequest(_message.Message):
    __slots__ = ("experiment",)
    EXPERIMENT_FIELD_NUMBER: _ClassVar[int]
    experiment: str
    def __init__(self, experiment: _Optional[str] = ...) -> None: ...

class CloseStepRequest(_message.Message):
    __slots__ = ("experiment", "attempt", "step", "force")
    EXPERIMENT_FIELD_NUMBER: _ClassVar[int]
    ATTEMPT_FIELD_NUMBER: _ClassVar[int]
    STEP_FIELD_NUMBER: _ClassVar[int]
    FORCE_FIELD_NUMBER: _ClassVar[int]
    experiment: str
    attempt: int
    step: int
    force: bool
    def __init__(self, experiment: _Optional[str] = ..., attempt: _Optional[int] = ..., step: _Optional[int] = ..., force: bool = ...) -> None: ...

class CancelRequest(_message.Message):
    __slots__ = ("experiment", "attempt", "for_good")
    EXPERIMENT_FIELD_NUMBER: _ClassVar[int]
    ATTEMPT_FIELD_NUMBER: _ClassVar[int]
    FOR_GOOD_FIELD_NUMBER: _ClassVar[int]
    experiment: str
    attempt: int
    for_good: bool
    def __init__(self, experiment: _Optional[str] = ..., attempt: _Optional[int] = ..., for_good: bool = ...) -> None: ...

class GetResultRequest(_message.Message):
    __slots__ = ("experiment", "analysis", "trust_enrolment", "result_only")
    EXPERIMENT_FIELD_NUMBER: _ClassVar[int]
    ANALYSIS_FIELD_NUMBER: _ClassVar[int]
    TRUST_ENROLMENT_FIELD_NUMBER: _ClassVar[int]
    RESULT_ONLY_FIELD_NUMBER: _ClassVar[int]
    experiment: str
    analysis: _result_pb2.Analysis
    trust_enrolment: bool
    result_only: bool
    def __init__(self, experiment: _Optional[str] = ..., analysis: _Optional[_Union[_result_pb2.Analysis, _Mapping]] = ..., trust_enrolment: bool = ..., result_only: bool = ...) -> None: ...

class GetResultResponse(_message.Message):
    __slots__ = ("result", "plan", "totals", "release")
    RESULT_FIELD_NUMBER: _ClassVar[int]
    PLAN_FIELD_NUMBER: _ClassVar[int]
    TOTALS_FIELD_NUMBER: _ClassVar[int]
    RELEASE_FIELD_NUMBER: _ClassVar[int]
    result: _result_pb2.Result
    plan: _plan_pb2.Plan
    totals: _containers.RepeatedCompositeFieldContainer[_release_pb2.ArmTotals]
    release: _release_pb2.Release
    def __init__(self, result: _Optional[_Union[_result_pb2.Result, _Mapping]] = ..., plan: _Optional[_Union[_plan_pb2.Plan, _Mapping]] = ..., totals: _Optional[_Iterable[_Union[_release_pb2.ArmTotals, _Mapping]]] = ..., release: _Optional[_Union[_release_pb2.Release, _Mapping]] = ...) -> None: ...

class ExportRequest(_message.Message):
    __slots__ = ("experiment",)
    EXPERIMENT_FIELD_NUMBER: _ClassVar[int]
    experiment: str
    def __init__(self, experiment: _Optional[str] = ...) -> None: ...

class ExportResponse(_message.Message):
    __slots__ = ("spec", "release")
    SPEC_FIELD_NUMBER: _ClassVar[int]
    RELEASE_FIELD_NUMBER: _ClassVar[int]
    spec: str
    release: _release_pb2.Release
    def __init__(self, spec: _Optional[str] = ..., release: _Optional[_Union[_release_pb2.Release, _Mapping]] = ...) -> None: ...

class Status(_message.Message):
    __slots__ = ("name", "state", "attempt", "step", "seconds_left", "can_collect", "reason", "arms", "warnings", "code", "missing_shares", "masks", "planned", "closed", "next_wave_seconds", "waves", "next_look", "traffic", "show", "result_version")
    NAME_FIELD_NUMBER: _ClassVar[int]
    STATE_FIELD_NUMBER: _ClassVar[int]
    ATTEMPT_FIELD_NUMBER: _ClassVar[int]
    STEP_FIELD_NUMBER: _ClassVar[int]
    SECONDS_LEFT_FIELD_NUMBER: _ClassVar[int]
    CAN_COLLECT_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    ARMS_FIELD_NUMBER: _ClassVar[int]
    WARNINGS_FIELD_NUMBER: _ClassVar[int]
    CODE_FIELD_NUMBER: _ClassVar[int]
    MISSING_SHARES_FIELD_NUMBER: _ClassVar[int]
    MASKS_FIELD_NUMBER: _ClassVar[int]
    PLANNED_FIELD_NUMBER: _ClassVar[int]
    CLOSED_FIELD_NUMBER: _ClassVar[int]
    NEXT_WAVE_SECONDS_FIELD_NUMBER: _ClassVar[int]
    WAVES_FIELD_NUMBER: _ClassVar[int]
    NEXT_LOOK_FIELD_NUMBER: _ClassVar[int]
    TRAFFIC_FIELD_NUMBER: _ClassVar[int]
    SHOW_FIELD_NUMBER: _ClassVar[int]
    RESULT_VERSION_FIELD_NUMBER: _ClassVar[int]
    name: str
    state: str
    attempt: int
    step: int
    seconds_left: float
    can_collect: bool
    reason: str
    arms: _containers.RepeatedCompositeFieldContainer[ArmStatus]
    warnings: _containers.RepeatedScalarFieldContainer[str]
    code: str
    missing_shares: int
    masks: str
    planned: int
    closed: bool
    next_wave_seconds: float
    waves: _containers.RepeatedCompositeFieldContainer[WaveStatus]
    next_look: int
    traffic: float
    show: str
    result_version: str
    def __init__(self, name: _Optional[str] = ..., state: _Optional[str] = ..., attempt: _Optional[int] = ..., step: _Optional[int] = ..., seconds_left: _Optional[float] = ..., can_collect: bool = ..., reason: _Optional[str] = ..., arms: _Optional[_Iterable[_Union[ArmStatus, _Mapping]]] = ..., warnings: _Optional[_Iterable[str]] = ..., code: _Optional[str] = ..., missing_shares: _Optional[int] = ..., masks: _Optional[str] = ..., planned: _Optional[int] = ..., closed: bool = ..., next_wave_seconds: _Optional[float] = ..., waves: _Optional[_Iterable[_Union[WaveStatus, _Mapping]]] = ..., next_look: _Optional[int] = ..., traffic: _Optional[float] = ..., show: _Optional[str] = ..., result_version: _Optional[str] = ...) -> None: ...

class ArmStatus(_message.Message):
    __slots__ = ("name", "enrolled", "advertised", "shared", "reported", "revealed", "invited", "uploaded", "declined", "counted")
    NAME_FIELD_NUMBER: _ClassVar[int]
    ENROLLED_FIELD_NUMBER: _ClassVar[int]
    ADVERTISED_FIELD_NUMBER: _ClassVar[int]
    SHARED_FIELD_NUMBER: _ClassVar[int]
    REPORTED_FIELD_NUMBER: _ClassVar[int]
    REVEALED_FIELD_NUMBER: _ClassVar[int]
    INVITED_FIELD_NUMBER: _ClassVar[int]
    UPLOADED_FIELD_NUMBER: _ClassVar[int]
    DECLINED_FIELD_NUMBER: _ClassVar[int]
    COUNTED_FIELD_NUMBER: _ClassVar[int]
    name: str
    enrolled: int
    advertised: int
    shared: int
    reported: int
    revealed: int
    invited: int
    uploaded: int
    declined: int
    counted: int
    def __init__(self, name: _Optional[str] = ..., enrolled: _Optional[int] = ..., advertised: _Optional[int] = ..., shared: _Optional[int] = ..., reported: _Optional[int] = ..., revealed: _Optional[int] = ..., invited: _Optional[int] = ..., uploaded: _Optional[int] = ..., declined: _Optional[int] = ..., counted: _Optional[int] = ...) -> None: ...

class WaveStatus(_message.Message):
    __slots__ = ("number", "state", "invited", "reported", "code", "reason")
    NUMBER_FIELD_NUMBER: _ClassVar[int]
    STATE_FIELD_NUMBER: _ClassVar[int]
    INVITED_FIELD_NUMBER: _ClassVar[int]
    REPORTED_FIELD_NUMBER: _ClassVar[int]
    CODE_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    number: int
    state: str
    invited: int
    reported: int
    code: str
    reason: str
    def __init__(self, number: _Optional[int] = ..., state: _Optional[str] = ..., invited: _Optional[int] = ..., reported: _Optional[int] = ..., code: _Optional[str] = ..., reason: _Optional[str] = ...) -> None: ...
