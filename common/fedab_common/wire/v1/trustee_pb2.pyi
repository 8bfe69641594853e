from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class GetKeyRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class GetKeyResponse(_message.Message):
    __slots__ = ("public_key", "takes_compact_reports", "adds_laplace_noise", "takes_all_windows")
    PUBLIC_KEY_FIELD_NUMBER: _ClassVar[int]
    TAKES_COMPACT_REPORTS_FIELD_NUMBER: _ClassVar[int]
    ADDS_LAPLACE_NOISE_FIELD_NUMBER: _ClassVar[int]
    TAKES_ALL_WINDOWS_FIELD_NUMBER: _ClassVar[int]
    public_key: bytes
    takes_compact_reports: bool
    adds_laplace_noise: bool
    takes_all_windows: bool
    def __init__(self, public_key: _Optional[bytes] = ..., takes_compact_reports: bool = ..., adds_laplace_noise: bool = ..., takes_all_windows: bool = ...) -> None: ...

class Sum(_message.Message):
    __slots__ = ("spec", "verification_key", "wave", "arm", "plan")
    SPEC_FIELD_NUMBER: _ClassVar[int]
    VERIFICATION_KEY_FIELD_NUMBER: _ClassVar[int]
    WAVE_FIELD_NUMBER: _ClassVar[int]
    ARM_FIELD_NUMBER: _ClassVar[int]
    PLAN_FIELD_NUMBER: _ClassVar[int]
    spec: str
    verification_key: bytes
    wave: bytes
    arm: str
    plan: bytes
    def __init__(self, spec: _Optional[str] = ..., verification_key: _Optional[bytes] = ..., wave: _Optional[bytes] = ..., arm: _Optional[str] = ..., plan: _Optional[bytes] = ...) -> None: ...

class AddChunkRequest(_message.Message):
    __slots__ = ("sum", "number", "items")
    SUM_FIELD_NUMBER: _ClassVar[int]
    NUMBER_FIELD_NUMBER: _ClassVar[int]
    ITEMS_FIELD_NUMBER: _ClassVar[int]
    sum: Sum
    number: int
    items: bytes
    def __init__(self, sum: _Optional[_Union[Sum, _Mapping]] = ..., number: _Optional[int] = ..., items: _Optional[bytes] = ...) -> None: ...

class AddChunkResponse(_message.Message):
    __slots__ = ("verdicts",)
    VERDICTS_FIELD_NUMBER: _ClassVar[int]
    verdicts: bytes
    def __init__(self, verdicts: _Optional[bytes] = ...) -> None: ...

class OpenSumRequest(_message.Message):
    __slots__ = ("sum", "counted")
    SUM_FIELD_NUMBER: _ClassVar[int]
    COUNTED_FIELD_NUMBER: _ClassVar[int]
    sum: Sum
    counted: int
    def __init__(self, sum: _Optional[_Union[Sum, _Mapping]] = ..., counted: _Optional[int] = ...) -> None: ...

class OpenSumResponse(_message.Message):
    __slots__ = ("share",)
    SHARE_FIELD_NUMBER: _ClassVar[int]
    share: bytes
    def __init__(self, share: _Optional[bytes] = ...) -> None: ...
