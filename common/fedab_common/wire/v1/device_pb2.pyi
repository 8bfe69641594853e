from fedab_common.wire.v1 import rollout_pb2 as _rollout_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class EnrolRequest(_message.Message):
    __slots__ = ("experiment", "credential_hash", "arm", "accepts_uncounted")
    EXPERIMENT_FIELD_NUMBER: _ClassVar[int]
    CREDENTIAL_HASH_FIELD_NUMBER: _ClassVar[int]
    ARM_FIELD_NUMBER: _ClassVar[int]
    ACCEPTS_UNCOUNTED_FIELD_NUMBER: _ClassVar[int]
    experiment: str
    credential_hash: bytes
    arm: str
    accepts_uncounted: bool
    def __init__(self, experiment: _Optional[str] = ..., credential_hash: _Optional[bytes] = ..., arm: _Optional[str] = ..., accepts_uncounted: bool = ...) -> None: ...

class GetSpecResponse(_message.Message):
    __slots__ = ("spec", "service_time")
    SPEC_FIELD_NUMBER: _ClassVar[int]
    SERVICE_TIME_FIELD_NUMBER: _ClassVar[int]
    spec: str
    service_time: float
    def __init__(self, spec: _Optional[str] = ..., service_time: _Optional[float] = ...) -> None: ...

class EnrolResponse(_message.Message):
    __slots__ = ("arm", "spec", "verification_key_hash", "show", "window_left_seconds", "uncounted", "created_at", "service_time")
    ARM_FIELD_NUMBER: _ClassVar[int]
    SPEC_FIELD_NUMBER: _ClassVar[int]
    VERIFICATION_KEY_HASH_FIELD_NUMBER: _ClassVar[int]
    SHOW_FIELD_NUMBER: _ClassVar[int]
    WINDOW_LEFT_SECONDS_FIELD_NUMBER: _ClassVar[int]
    UNCOUNTED_FIELD_NUMBER: _ClassVar[int]
    CREATED_AT_FIELD_NUMBER: _ClassVar[int]
    SERVICE_TIME_FIELD_NUMBER: _ClassVar[int]
    arm: str
    spec: str
    verification_key_hash: bytes
    show: str
    window_left_seconds: float
    uncounted: bool
    created_at: float
    service_time: float
    def __init__(self, arm: _Optional[str] = ..., spec: _Optional[str] = ..., verification_key_hash: _Optional[bytes] = ..., show: _Optional[str] = ..., window_left_seconds: _Optional[float] = ..., uncounted: bool = ..., created_at: _Optional[float] = ..., service_time: _Optional[float] = ...) -> None: ...

class GetTaskRequest(_message.Message):
    __slots__ = ("experiment", "wait_seconds")
    EXPERIMENT_FIELD_NUMBER: _ClassVar[int]
    WAIT_SECONDS_FIELD_NUMBER: _ClassVar[int]
    experiment: str
    wait_seconds: float
    def __init__(self, experiment: _Optional[str] = ..., wait_seconds: _Optional[float] = ...) -> None: ...

class Task(_message.Message):
    __slots__ = ("collection", "retry_after_seconds", "show", "window_left_seconds", "wait", "advertise", "share", "upload", "reveal", "over")
    class Wait(_message.Message):
        __slots__ = ()
        def __init__(self) -> None: ...
    class Advertise(_message.Message):
        __slots__ = ("service_time",)
        SERVICE_TIME_FIELD_NUMBER: _ClassVar[int]
        service_time: float
        def __init__(self, service_time: _Optional[float] = ...) -> None: ...
    class Share(_message.Message):
        __slots__ = ("plan", "position", "neighbour_keys")
        PLAN_FIELD_NUMBER: _ClassVar[int]
        POSITION_FIELD_NUMBER: _ClassVar[int]
        NEIGHBOUR_KEYS_FIELD_NUMBER: _ClassVar[int]
        plan: bytes
        position: int
        neighbour_keys: bytes
        def __init__(self, plan: _Optional[bytes] = ..., position: _Optional[int] = ..., neighbour_keys: _Optional[bytes] = ...) -> None: ...
    class Upload(_message.Message):
        __slots__ = ("present", "mail")
        PRESENT_FIELD_NUMBER: _ClassVar[int]
        MAIL_FIELD_NUMBER: _ClassVar[int]
        present: bytes
        mail: bytes
        def __init__(self, present: _Optional[bytes] = ..., mail: _Optional[bytes] = ...) -> None: ...
    class Reveal(_message.Message):
        __slots__ = ("asks",)
        ASKS_FIELD_NUMBER: _ClassVar[int]
        asks: bytes
        def __init__(self, asks: _Optional[bytes] = ...) -> None: ...
    class Over(_message.Message):
        __slots__ = ("outcome", "reason", "final")
        class Outcome(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
            __slots__ = ()
            OUTCOME_UNSPECIFIED: _ClassVar[Task.Over.Outcome]
            OUTCOME_REPORTED: _ClassVar[Task.Over.Outcome]
            OUTCOME_LEFT_OUT: _ClassVar[Task.Over.Outcome]
            OUTCOME_ABORTED: _ClassVar[Task.Over.Outcome]
        OUTCOME_UNSPECIFIED: Task.Over.Outcome
        OUTCOME_REPORTED: Task.Over.Outcome
        OUTCOME_LEFT_OUT: Task.Over.Outcome
        OUTCOME_ABORTED: Task.Over.Outcome
        OUTCOME_FIELD_NUMBER: _ClassVar[int]
        REASON_FIELD_NUMBER: _ClassVar[int]
        FINAL_FIELD_NUMBER: _ClassVar[int]
        outcome: Task.Over.Outcome
        reason: str
        final: bool
        def __init__(self, outcome: _Optional[_Union[Task.Over.Outcome, str]] = ..., reason: _Optional[str] = ..., final: bool = ...) -> None: ...
    COLLECTION_FIELD_NUMBER: _ClassVar[int]
    RETRY_AFTER_SECONDS_FIELD_NUMBER: _ClassVar[int]
    SHOW_FIELD_NUMBER: _ClassVar[int]
    WINDOW_LEFT_SECONDS_FIELD_NUMBER: _ClassVar[int]
    WAIT_FIELD_NUMBER: _ClassVar[int]
    ADVERTISE_FIELD_NUMBER: _ClassVar[int]
    SHARE_FIELD_NUMBER: _ClassVar[int]
    UPLOAD_FIELD_NUMBER: _ClassVar[int]
    REVEAL_FIELD_NUMBER: _ClassVar[int]
    OVER_FIELD_NUMBER: _ClassVar[int]
    collection: bytes
    retry_after_seconds: float
    show: str
    window_left_seconds: float
    wait: Task.Wait
    advertise: Task.Advertise
    share: Task.Share
    upload: Task.Upload
    reveal: Task.Reveal
    over: Task.Over
    def __init__(self, collection: _Optional[bytes] = ..., retry_after_seconds: _Optional[float] = ..., show: _Optional[str] = ..., window_left_seconds: _Optional[float] = ..., wait: _Optional[_Union[Task.Wait, _Mapping]] = ..., advertise: _Optional[_Union[Task.Advertise, _Mapping]] = ..., share: _Optional[_Union[Task.Share, _Mapping]] = ..., upload: _Optional[_Union[Task.Upload, _Mapping]] = ..., reveal: _Optional[_Union[Task.Reveal, _Mapping]] = ..., over: _Optional[_Union[Task.Over, _Mapping]] = ...) -> None: ...

class AdvertiseKeysRequest(_message.Message):
    __slots__ = ("experiment", "collection", "seal_key", "mask_key", "commitment", "wait_seconds")
    EXPERIMENT_FIELD_NUMBER: _ClassVar[int]
    COLLECTION_FIELD_NUMBER: _ClassVar[int]
    SEAL_KEY_FIELD_NUMBER: _ClassVar[int]
    MASK_KEY_FIELD_NUMBER: _ClassVar[int]
    COMMITMENT_FIELD_NUMBER: _ClassVar[int]
    WAIT_SECONDS_FIELD_NUMBER: _ClassVar[int]
    experiment: str
    collection: bytes
    seal_key: bytes
    mask_key: bytes
    commitment: bytes
    wait_seconds: float
    def __init__(self, experiment: _Optional[str] = ..., collection: _Optional[bytes] = ..., seal_key: _Optional[bytes] = ..., mask_key: _Optional[bytes] = ..., commitment: _Optional[bytes] = ..., wait_seconds: _Optional[float] = ...) -> None: ...

class SendSharesRequest(_message.Message):
    __slots__ = ("experiment", "collection", "context", "sealed", "wait_seconds")
    EXPERIMENT_FIELD_NUMBER: _ClassVar[int]
    COLLECTION_FIELD_NUMBER: _ClassVar[int]
    CONTEXT_FIELD_NUMBER: _ClassVar[int]
    SEALED_FIELD_NUMBER: _ClassVar[int]
    WAIT_SECONDS_FIELD_NUMBER: _ClassVar[int]
    experiment: str
    collection: bytes
    context: bytes
    sealed: bytes
    wait_seconds: float
    def __init__(self, experiment: _Optional[str] = ..., collection: _Optional[bytes] = ..., context: _Optional[bytes] = ..., sealed: _Optional[bytes] = ..., wait_seconds: _Optional[float] = ...) -> None: ...

class UploadCountsRequest(_message.Message):
    __slots__ = ("experiment", "collection", "context", "masked", "rejected", "for_trustee", "wait_seconds")
    EXPERIMENT_FIELD_NUMBER: _ClassVar[int]
    COLLECTION_FIELD_NUMBER: _ClassVar[int]
    CONTEXT_FIELD_NUMBER: _ClassVar[int]
    MASKED_FIELD_NUMBER: _ClassVar[int]
    REJECTED_FIELD_NUMBER: _ClassVar[int]
    FOR_TRUSTEE_FIELD_NUMBER: _ClassVar[int]
    WAIT_SECONDS_FIELD_NUMBER: _ClassVar[int]
    experiment: str
    collection: bytes
    context: bytes
    masked: bytes
    rejected: bytes
    for_trustee: bytes
    wait_seconds: float
    def __init__(self, experiment: _Optional[str] = ..., collection: _Optional[bytes] = ..., context: _Optional[bytes] = ..., masked: _Optional[bytes] = ..., rejected: _Optional[bytes] = ..., for_trustee: _Optional[bytes] = ..., wait_seconds: _Optional[float] = ...) -> None: ...

class RevealSharesRequest(_message.Message):
    __slots__ = ("experiment", "collection", "context", "shares")
    EXPERIMENT_FIELD_NUMBER: _ClassVar[int]
    COLLECTION_FIELD_NUMBER: _ClassVar[int]
    CONTEXT_FIELD_NUMBER: _ClassVar[int]
    SHARES_FIELD_NUMBER: _ClassVar[int]
    experiment: str
    collection: bytes
    context: bytes
    shares: bytes
    def __init__(self, experiment: _Optional[str] = ..., collection: _Optional[bytes] = ..., context: _Optional[bytes] = ..., shares: _Optional[bytes] = ...) -> None: ...

class Accepted(_message.Message):
    __slots__ = ("next",)
    NEXT_FIELD_NUMBER: _ClassVar[int]
    next: Task
    def __init__(self, next: _Optional[_Union[Task, _Mapping]] = ...) -> None: ...

class DeclineRequest(_message.Message):
    __slots__ = ("experiment", "collection")
    EXPERIMENT_FIELD_NUMBER: _ClassVar[int]
    COLLECTION_FIELD_NUMBER: _ClassVar[int]
    experiment: str
    collection: bytes
    def __init__(self, experiment: _Optional[str] = ..., collection: _Optional[bytes] = ...) -> None: ...

class SendReportRequest(_message.Message):
    __slots__ = ("experiment", "version", "report", "withdraw")
    EXPERIMENT_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    REPORT_FIELD_NUMBER: _ClassVar[int]
    WITHDRAW_FIELD_NUMBER: _ClassVar[int]
    experiment: str
    version: int
    report: bytes
    withdraw: bool
    def __init__(self, experiment: _Optional[str] = ..., version: _Optional[int] = ..., report: _Optional[bytes] = ..., withdraw: bool = ...) -> None: ...

class SendReportResponse(_message.Message):
    __slots__ = ("final", "version", "show", "superseded", "window_left_seconds", "service_time")
    FINAL_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    SHOW_FIELD_NUMBER: _ClassVar[int]
    SUPERSEDED_FIELD_NUMBER: _ClassVar[int]
    WINDOW_LEFT_SECONDS_FIELD_NUMBER: _ClassVar[int]
    SERVICE_TIME_FIELD_NUMBER: _ClassVar[int]
    final: bool
    version: int
    show: str
    superseded: bool
    window_left_seconds: float
    service_time: float
    def __init__(self, final: bool = ..., version: _Optional[int] = ..., show: _Optional[str] = ..., superseded: bool = ..., window_left_seconds: _Optional[float] = ..., service_time: _Optional[float] = ...) -> None: ...

class BatchRequest(_message.Message):
    __slots__ = ("calls",)
    class Call(_message.Message):
        __slots__ = ("method", "token", "request")
        METHOD_FIELD_NUMBER: _ClassVar[int]
        TOKEN_FIELD_NUMBER: _ClassVar[int]
        REQUEST_FIELD_NUMBER: _ClassVar[int]
        method: str
        token: str
        request: bytes
        def __init__(self, method: _Optional[str] = ..., token: _Optional[str] = ..., request: _Optional[bytes] = ...) -> None: ...
    CALLS_FIELD_NUMBER: _ClassVar[int]
    calls: _containers.RepeatedCompositeFieldContainer[BatchRequest.Call]
    def __init__(self, calls: _Optional[_Iterable[_Union[BatchRequest.Call, _Mapping]]] = ...) -> None: ...

class BatchResponse(_message.Message):
    __slots__ = ("replies",)
    class Reply(_message.Message):
        __slots__ = ("code", "details", "response")
        CODE_FIELD_NUMBER: _ClassVar[int]
        DETAILS_FIELD_NUMBER: _ClassVar[int]
        RESPONSE_FIELD_NUMBER: _ClassVar[int]
        code: int
        details: str
        response: bytes
        def __init__(self, code: _Optional[int] = ..., details: _Optional[str] = ..., response: _Optional[bytes] = ...) -> None: ...
    REPLIES_FIELD_NUMBER: _ClassVar[int]
    replies: _containers.RepeatedCompositeFieldContainer[BatchResponse.Reply]
    def __init__(self, replies: _Optional[_Iterable[_Union[BatchResponse.Reply, _Mapping]]] = ...) -> None: ...
