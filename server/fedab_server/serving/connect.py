"""One service's routes for browsers: unary calls in the Connect protocol, with CORS."""

import asyncio
import base64
import json
from collections.abc import Sequence
from typing import Any
from urllib.parse import parse_qsl

from google.protobuf import json_format

from fedab_common import limits
from fedab_common.errors import InvalidInput
from fedab_common.wire.rpcs import Request, Rpc
from fedab_common.wire.status import Code
from fedab_server.serving.handlers import Reply, Routes, count_failure, from_proto
from fedab_server.serving.health import Health
from fedab_server.serving.web import Event, Receive, Send, respond, source_of

Headers = dict[bytes, bytes]

HEALTH_PATH = "/healthz"
PROTO, JSON = b"application/proto", b"application/json"
# protobuf reads JSON in Python, so its time follows the number of values, not of bytes. A full
# batch has four for each call.
MAX_JSON_VALUES = 8 * limits.MAX_CALLS_PER_BATCH
_CACHED = (b"cache-control", b"max-age=30")
_NOT_CACHED = (b"cache-control", b"no-store")
_HTTP_STATUS = {  # any other code is a 500
    Code.INVALID_ARGUMENT: 400,
    Code.FAILED_PRECONDITION: 400,
    Code.UNAUTHENTICATED: 401,
    Code.PERMISSION_DENIED: 403,
    Code.NOT_FOUND: 404,
    Code.ALREADY_EXISTS: 409,
    Code.ABORTED: 409,
    Code.RESOURCE_EXHAUSTED: 429,
    Code.UNIMPLEMENTED: 501,
    Code.UNAVAILABLE: 503,
    Code.DEADLINE_EXCEEDED: 504,
}
# A page that is closing should find its preflight cached. Browsers shorten the day as they like.
_PREFLIGHT = [
    (b"access-control-allow-methods", b"GET, POST"),
    (
        b"access-control-allow-headers",
        b"authorization, content-type, connect-protocol-version, connect-timeout-ms, x-user-agent",
    ),
    (b"access-control-max-age", b"86400"),
]


class ConnectApp:
    """The ASGI application that answers browsers' calls. `origins` may hold "*".

    A call whose message has arrived is carried out even if its client has left, as a closing page
    does.
    """

    def __init__(
        self, routes: Routes, service: str, origins: Sequence[str], health: Health
    ) -> None:
        self._routes, self._health = routes, health
        self._rpcs = {rpc.path: rpc for rpc in routes.handlers if rpc.service == service}
        self._origins = {origin.encode() for origin in origins}

    async def __call__(self, scope: Event, receive: Receive, send: Send) -> None:
        asked: Headers = dict(scope["headers"])
        headers = [(b"vary", b"origin"), (b"x-content-type-options", b"nosniff")]
        method = scope["method"]

        async def fail(code: Code, message: str, status: int | None = None) -> None:
            body = json.dumps({"code": code.name.lower(), "message": message}).encode()
            status = status or _HTTP_STATUS.get(code, 500)
            await respond(send, status, [*headers, _NOT_CACHED, (b"content-type", JSON)], body)

        if origin := asked.get(b"origin"):
            if not self._allows(origin, asked):
                return await fail(Code.PERMISSION_DENIED, "No --allow-origin names this origin.")
            headers.append((b"access-control-allow-origin", origin))
        if method == "OPTIONS":
            return await respond(send, 204, headers + _PREFLIGHT)
        if scope["path"] == HEALTH_PATH and method in ("GET", "HEAD"):
            if not self._health.serving:
                return await fail(Code.UNAVAILABLE, "The server cannot take writes. See its log.")
            headers += [_NOT_CACHED, (b"content-type", b"text/plain")]
            return await respond(send, 200, headers, b"serving\n")
        if not (rpc := self._rpcs.get(scope["path"])):
            return await fail(Code.UNIMPLEMENTED, "This port serves only devices' calls.", 404)
        body: bytes | None = None
        if method == "POST":
            kind = asked.get(b"content-type", b"").partition(b";")[0].strip().lower()
            compression = asked.get(b"content-encoding", b"identity")
        elif method == "GET" and rpc.public:
            try:
                kind, compression, body = _from_query(scope["query_string"])
            except InvalidInput as error:
                return await fail(Code.INVALID_ARGUMENT, str(error))
            asked.pop(b"authorization", None)  # a cache gives this answer to everyone
        else:
            headers.append((b"allow", b"GET, POST, OPTIONS" if rpc.public else b"POST, OPTIONS"))
            return await fail(Code.UNIMPLEMENTED, "A call is a POST.", 405)
        if kind not in (PROTO, JSON):
            headers.append((b"accept-post", PROTO + b", " + JSON))
            return await fail(Code.UNIMPLEMENTED, "Send application/proto or JSON.", 415)
        if compression != b"identity":
            return await fail(Code.UNIMPLEMENTED, "The only content-encoding is identity.")
        if body is None and (body := await _body(receive)) is None:
            count_failure(rpc.method, Reply(Code.CANCELLED))
            return None
        sources = self._routes.sources
        source = source_of(scope, sources.proxies) if sources.on else ""
        reply = await self._answer(rpc, body, kind == JSON, asked, source)
        if reply.code is not Code.OK:
            return await fail(reply.code, reply.details)
        if method == "GET":
            headers.append(_CACHED)
        return await respond(send, 200, [*headers, (b"content-type", kind)], reply.response)

    def _allows(self, origin: bytes, asked: Headers) -> bool:
        # A page on this very origin, as behind one reverse proxy, names it too.
        own = asked.get(b"sec-fetch-site") == b"same-origin"
        return own or origin in self._origins or b"*" in self._origins

    async def _answer(
        self, rpc: Rpc[Any, Any], body: bytes, is_json: bool, asked: Headers, source: str
    ) -> Reply:
        if len(body) > limits.MAX_MESSAGE_BYTES:
            details = f"The message is larger than max, {limits.MAX_MESSAGE_BYTES:,} bytes."
            return count_failure(rpc.method, Reply(Code.RESOURCE_EXHAUSTED, details))
        milliseconds = asked.get(b"connect-timeout-ms")
        if milliseconds is not None and not (milliseconds.isdigit() and len(milliseconds) <= 10):
            details = "connect-timeout-ms must be a number of up to ten digits."
            return count_failure(rpc.method, Reply(Code.INVALID_ARGUMENT, details))
        authorization = asked.get(b"authorization", b"").decode("latin-1")
        decode = _from_json if is_json else from_proto
        try:
            call = self._routes.call(rpc, body, authorization, source, decode)
            seconds = int(milliseconds) / 1000 if milliseconds else None
            reply = await asyncio.wait_for(call, seconds)
        except TimeoutError:
            return Reply(Code.DEADLINE_EXCEEDED, "The call's time ran out.")
        if is_json and reply.code is Code.OK:
            return reply._replace(response=_to_json(rpc, reply.response))
        return reply


async def _body(receive: Receive) -> bytes | None:
    """Reads a request's body, up to just past the limit on size; None if the client left."""
    body = bytearray()
    while (event := await receive())["type"] == "http.request":
        body += event.get("body", b"")
        if not event.get("more_body") or len(body) > limits.MAX_MESSAGE_BYTES:
            return bytes(body)
    return None


def _from_json(rpc: Rpc[Request, Any], body: bytes) -> Request:
    if sum(map(body.count, (b",", b"[", b"{"))) > MAX_JSON_VALUES:
        raise InvalidInput(
            f"The message has more than {MAX_JSON_VALUES:,} JSON values. Send fewer calls in it."
        )
    try:
        return json_format.Parse(body, rpc.request(), ignore_unknown_fields=True)
    except (json_format.ParseError, ValueError, RecursionError):
        raise InvalidInput(f"The message is not a valid {rpc.request.__name__}.") from None


def _to_json(rpc: Rpc[Any, Any], response: bytes) -> bytes:
    return json_format.MessageToJson(rpc.response.FromString(response), indent=None).encode()


def _from_query(query: bytes) -> tuple[bytes, bytes, bytes]:
    """Reads from a GET's query the content type, compression and body that a POST would have."""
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
