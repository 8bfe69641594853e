"""Every call of the four services, with its types."""

from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from google.protobuf.message import Message

from fedab_common.secagg.step import STEP_TABLE, Step
from fedab_common.wire.v1 import analyst_pb2 as analyst
from fedab_common.wire.v1 import device_pb2 as device
from fedab_common.wire.v1 import estimator_pb2 as estimator
from fedab_common.wire.v1 import result_pb2 as result
from fedab_common.wire.v1 import rollout_pb2 as rollout
from fedab_common.wire.v1 import trustee_pb2 as trustee

Request = TypeVar("Request", bound=Message)
Response = TypeVar("Response", bound=Message)


@dataclass(frozen=True, eq=False)
class Rpc(Generic[Request, Response]):
    """One method of a gRPC service, with the types of its request and response."""

    service: str
    method: str
    request: type[Request]
    response: type[Response]
    # It changes nothing, needs no credential and says nothing of any device: a proxy may cache it.
    public: bool = False

    @property
    def path(self) -> str:
        """The HTTP path of the method, in gRPC and in Connect."""
        return f"/{self.service}/{self.method}"


_DEVICE = "fedab.v1.DeviceService"
ENROL = Rpc(_DEVICE, "Enrol", device.EnrolRequest, device.EnrolResponse)
GET_SPEC = Rpc(_DEVICE, "GetSpec", device.EnrolRequest, device.GetSpecResponse)
GET_ROLLOUT = Rpc(_DEVICE, "GetRollout", rollout.GetRolloutRequest, rollout.Rollout, public=True)
GET_TASK = Rpc(_DEVICE, "GetTask", device.GetTaskRequest, device.Task)
ADVERTISE_KEYS = Rpc(_DEVICE, "AdvertiseKeys", device.AdvertiseKeysRequest, device.Accepted)
SEND_SHARES = Rpc(_DEVICE, "SendShares", device.SendSharesRequest, device.Accepted)
UPLOAD_COUNTS = Rpc(_DEVICE, "UploadCounts", device.UploadCountsRequest, device.Accepted)
REVEAL_SHARES = Rpc(_DEVICE, "RevealShares", device.RevealSharesRequest, device.Accepted)
DECLINE = Rpc(_DEVICE, "Decline", device.DeclineRequest, device.Accepted)
SEND_REPORT = Rpc(_DEVICE, "SendReport", device.SendReportRequest, device.SendReportResponse)
BATCH = Rpc(_DEVICE, "Batch", device.BatchRequest, device.BatchResponse)

_ANSWERS: tuple[Rpc[Any, Any], ...] = ADVERTISE_KEYS, SEND_SHARES, UPLOAD_COUNTS, REVEAL_SHARES
STEP_OF = {rpc: step for step in Step for rpc in _ANSWERS if rpc.method == STEP_TABLE[step].method}

_ANALYST = "fedab.v1.AnalystService"
CREATE_EXPERIMENT = Rpc(
    _ANALYST, "CreateExperiment", analyst.CreateExperimentRequest, analyst.Status
)
LIST_EXPERIMENTS = Rpc(
    _ANALYST, "ListExperiments", analyst.ListExperimentsRequest, analyst.ListExperimentsResponse
)
GET_STATUS = Rpc(_ANALYST, "GetStatus", analyst.GetStatusRequest, analyst.Status)
ISSUE_TOKENS = Rpc(_ANALYST, "IssueTokens", analyst.IssueTokensRequest, analyst.Status)
SET_SIGNERS = Rpc(_ANALYST, "SetSigners", analyst.SetSignersRequest, analyst.Status)
SET_TRAFFIC = Rpc(_ANALYST, "SetTraffic", analyst.SetTrafficRequest, analyst.Status)
STOP = Rpc(_ANALYST, "Stop", analyst.StopRequest, analyst.Status)
DELETE = Rpc(_ANALYST, "Delete", analyst.DeleteRequest, analyst.DeleteResponse)
START_COLLECTION = Rpc(_ANALYST, "StartCollection", analyst.StartCollectionRequest, analyst.Status)
CLOSE_ENROLMENT = Rpc(_ANALYST, "CloseEnrolment", analyst.CloseEnrolmentRequest, analyst.Status)
CLOSE_STEP = Rpc(_ANALYST, "CloseStep", analyst.CloseStepRequest, analyst.Status)
CANCEL = Rpc(_ANALYST, "Cancel", analyst.CancelRequest, analyst.Status)
GET_RESULT = Rpc(_ANALYST, "GetResult", analyst.GetResultRequest, analyst.GetResultResponse)
EXPORT = Rpc(_ANALYST, "Export", analyst.ExportRequest, analyst.ExportResponse)

ESTIMATE = Rpc("fedab.v1.EstimatorService", "Estimate", estimator.EstimateRequest, result.Result)

_TRUSTEE = "fedab.v1.TrusteeService"
GET_KEY = Rpc(_TRUSTEE, "GetKey", trustee.GetKeyRequest, trustee.GetKeyResponse)
ADD_CHUNK = Rpc(_TRUSTEE, "AddChunk", trustee.AddChunkRequest, trustee.AddChunkResponse)
OPEN_SUM = Rpc(_TRUSTEE, "OpenSum", trustee.OpenSumRequest, trustee.OpenSumResponse)

StepRequest = (
    device.AdvertiseKeysRequest
    | device.SendSharesRequest
    | device.UploadCountsRequest
    | device.RevealSharesRequest
)
