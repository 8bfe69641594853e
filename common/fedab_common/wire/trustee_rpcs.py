"""The trustee's calls, with their types."""

from fedab_common.wire.rpcs import Rpc
from fedab_common.wire.v1 import trustee_pb2 as wire

_TRUSTEE = "fedab.v1.TrusteeService"
GET_KEY = Rpc(_TRUSTEE, "GetKey", wire.GetKeyRequest, wire.GetKeyResponse)
ADD_CHUNK = Rpc(_TRUSTEE, "AddChunk", wire.AddChunkRequest, wire.AddChunkResponse)
OPEN_SUM = Rpc(_TRUSTEE, "OpenSum", wire.OpenSumRequest, wire.OpenSumResponse)
