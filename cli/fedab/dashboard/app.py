"""The dashboard's web server. Its links are relative, so it works under any prefix."""

import asyncio
import hashlib
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from http import HTTPStatus
from pathlib import Path
from typing import Any, NamedTuple, Self
from urllib.parse import parse_qs

from fedab.analyst import Analyst
from fedab.dashboard import pages
from fedab.dashboard.gate import PAUSE_SECONDS, Gate
from fedab.dashboard.watcher import Cached, Watcher
from fedab.views import report
from fedab_common.errors import InvalidInput, Unavailable
from fedab_common.wire.rpcs import Request, Response, Rpc
from fedab_server.serving.access import Secret, check_distinct
from fedab_server.serving.listener import Listener
from fedab_server.serving.web import Event, Receive, Send, respond, serve_web, source_of

_HEADERS = {
    "content-security-policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'self'"
    ),
    "cache-control": "no-store",
    "cross-origin-resource-policy": "same-origin",
    "referrer-policy": "no-referrer",
    "x-content-type-options": "nosniff",
}


@dataclass(frozen=True)
class Page:
    status: HTTPStatus
    text: str
    kind: str = "plain"
    headers: Mapping[str, str] = field(default_factory=dict)


class Dashboard:
    def __init__(self, analyst: Analyst, gate: Gate) -> None:
        self._watcher = Watcher(analyst)
        self._gate = gate

    async def __call__(self, scope: Event, receive: Receive, send: Send) -> None:
        asked = {name.decode("latin-1"): text.decode("latin-1") for name, text in scope["headers"]}
        reply = self._refusal(scope, asked) or await self._page(scope)
        status, body = reply.status, reply.text.encode()
        headers = {**_HEADERS, **reply.headers, "content-type": f"text/{reply.kind}; charset=utf-8"}
        if status == HTTPStatus.OK:
            headers["etag"] = f'"{hashlib.sha256(body).hexdigest()[:32]}"'
            if asked.get("if-none-match") == headers["etag"]:
                status, body = HTTPStatus.NOT_MODIFIED, b""
        lines = [(name.encode(), text.encode()) for name, text in headers.items()]
        await respond(send, int(status), lines, body)

    def _refusal(self, scope: Event, headers: Mapping[str, str]) -> Page | None:
        if not self._gate.knows(headers.get("host", "")):
            advice = "This dashboard does not go by that name. Start it with --allow-host NAME."
            return Page(HTTPStatus.MISDIRECTED_REQUEST, advice)
        source = source_of(scope, self._gate.proxies)
        login = self._gate.log_in(headers.get("authorization", ""), source)
        if login == HTTPStatus.TOO_MANY_REQUESTS:
            advice = f"Too many logins from this address failed. Try again in {PAUSE_SECONDS} s."
            return Page(login, advice, headers={"retry-after": str(PAUSE_SECONDS)})
        if login != HTTPStatus.OK:
            return Page(
                HTTPStatus.UNAUTHORIZED,
                "Log in with the dashboard's password, under any user name.",
                headers={"www-authenticate": 'Basic realm="fedab", charset="UTF-8"'},
            )
        if scope["method"] not in ("GET", "HEAD"):
            allowed = {"allow": "GET, HEAD"}
            return Page(HTTPStatus.METHOD_NOT_ALLOWED, "It is read-only.", headers=allowed)
        return None

    async def _page(self, scope: Event) -> Page:
        # A name travels in the query: in a path, a browser would resolve one such as "..".
        name = parse_qs(scope["query_string"].decode("latin-1")).get("experiment", [""])[0]
        match scope["path"]:
            case "/dashboard.css":
                return Page(HTTPStatus.OK, pages.stylesheet(), "css")
            case "/live.js":
                return Page(HTTPStatus.OK, pages.script(), "javascript")
            case "/" if name:
                known = await self._watcher.experiment(name)
                return Page(_status(known.status), pages.experiment(name, known), "html")
            case "/":
                experiments = await self._watcher.listing()
                return Page(_status(experiments), pages.listing(experiments), "html")
            case "/report.html" if name:
                if result := (await self._watcher.experiment(name)).result.value:
                    page = report.render("report.html", result)
                    return Page(HTTPStatus.OK, page, "html", {"content-disposition": "attachment"})
        return Page(HTTPStatus.NOT_FOUND, "There is no such page.")


def _status(answer: Cached[Any]) -> HTTPStatus:
    if isinstance(answer.error, InvalidInput):
        return HTTPStatus.NOT_FOUND
    return HTTPStatus.SERVICE_UNAVAILABLE if answer.value is None else HTTPStatus.OK


class Logins(NamedTuple):
    password: Secret
    token: Secret

    @classmethod
    def read(cls, password: str | None, reader: str | None, analyst: str | None) -> Self:
        name, token = ("reader token", reader) if reader else ("analyst token", analyst or None)
        logins = cls(Secret("dashboard password", password), Secret(name, token, sent=True))
        check_distinct(*logins)
        return logins


class Reader(Analyst):
    """Sends whichever token is current."""

    def __init__(
        self, server: str, token: Callable[[], Secret], ca: Path | None, insecure: bool
    ) -> None:
        super().__init__(server, ca=ca, insecure=insecure, patience=0)
        self._current = token

    def _call(self, rpc: Rpc[Request, Response], request: Request) -> Response:
        return self._connection.call(rpc, request, self._current().token)


@dataclass(frozen=True)
class Site:
    address: str  # as a browser takes it
    reload: Callable[[], None]


@asynccontextmanager
async def serve_dashboard(
    analyst: Analyst, listener: Listener, gate: Gate, reload: Callable[[], None] = lambda: None
) -> AsyncIterator[Site]:
    """Closes the analyst at the end, which frees any thread that still waits for the server."""
    with analyst:
        if not (listener.address.loopback or (listener.tls_cert and gate.password().digests)):
            raise InvalidInput(
                f"Refusing to show results on {listener.address}, which is not loopback, without "
                "both TLS (--tls-cert and --tls-key) and a login (--dashboard-password)."
            )
        listener.check([gate.password()])
        # A wrong token is the operator's to mend, and is said at once. A server may come up later.
        with suppress(Unavailable):
            await asyncio.to_thread(analyst.experiments)
        async with serve_web(Dashboard(analyst, gate), listener) as address:
            yield Site(f"{'https' if listener.tls_cert else 'http'}://{address}", reload)
