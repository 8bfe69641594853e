"""A Connect call's message: in JSON, and in the query of a GET."""

import base64
from typing import Any
from urllib.parse import parse_qsl

from google.protobuf import json_format

from fedab_common import limits
from fedab_common.errors import InvalidInput
from fedab_common.wire.rpcs import Request, Rpc

PROTO, JSON = b"application/proto", b"application/json"
# protobuf reads JSON in Python, so its time follows the number of values, not of bytes. A full
# batch has four for each call.
MAX_JSON_VALUES = 8 * limits.MAX_CALLS_PER_BATCH


def from_json(rpc: Rpc[Request, Any], body: bytes) -> Request:
    if sum(map(body.count, (b",", b"[", b"{"))) > MAX_JSON_VALUES:
        raise InvalidInput(
            f"The message has more than {MAX_JSON_VALUES:,} JSON values. Send fewer calls in it."
        )
    try:
        return json_format.Parse(body, rpc.request(), ignore_unknown_fields=True)
    except (json_format.ParseError, ValueError, RecursionError):
        raise InvalidInput(f"The message is not a valid {rpc.request.__name__}.") from None


def to_json(rpc: Rpc[Any, Any], response: bytes) -> bytes:
    return json_format.MessageToJson(rpc.response.FromString(response), indent=None).encode()


def from_query(query: bytes) -> tuple[bytes, bytes, bytes]:
    """The content type, the compression and the body that a POST would have had."""
    try:
        # Latin-1 maps each byte to one character and back, so a binary message survives.
        pairs = parse_qsl(query.decode("latin-1"), True, encoding="latin-1", max_num_fields=16)
        fields = {name: text.encode("latin-1") for name, text in pairs}
        message = fields["message"]
        if fields.get("base64") == b"1":
            padding = b"=" * (-len(message) % 4)
            message = base64.b64decode(message + padding, b"-_", validate=True)
    except (KeyError, ValueError):
        raise InvalidInput(
            "A GET needs ?encoding=json&message=JSON, or ?encoding=proto&base64=1&message=BASE64."
        ) from None
    kind = b"application/" + fields.get("encoding", b"")
    return kind, fields.get("compression", b"identity"), message
