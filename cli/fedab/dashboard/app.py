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
from fedab_common.errors import AccessDenied, InvalidInput, Unavailable
from fedab_common.wire.rpcs import Request, Response, Rpc
from fedab_server.serving.access import Secret, check_distinct
from fedab_server.serving.listener import Listener
from fedab_server.serving.logs import log_action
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
    """An HTTP response. `kind` is its media type after "text/"."""

    status: HTTPStatus
    text: str
    kind: str = "plain"
    headers: Mapping[str, str] = field(default_factory=dict)


class Dashboard:
    """The ASGI application: read-only pages for those whom the gate lets in."""

    def __init__(self, analyst: Analyst, gate: Gate) -> None:
        self._watcher = Watcher(analyst)
        self._gate = gate

    async def __call__(self, scope: Event, receive: Receive, send: Send) -> None:
        """Answers one HTTP request."""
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
            # A challenge would make the browser hold up live.js's request, and repeat it.
            challenge = {"www-authenticate": 'Basic realm="fedab", charset="UTF-8"'}
            advice = "Log in with the dashboard's password, under any user name."
            return Page(login, advice, headers={} if "x-requested-with" in headers else challenge)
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
                status, found = await self._watcher.experiment(name)
                return Page(_status(status), pages.experiment(name, status, found), "html")
            case "/":
                experiments, summaries = await self._watcher.listing()
                return Page(_status(experiments), pages.listing(experiments, summaries), "html")
            case "/report.html" if name:
                status, found = await self._watcher.experiment(name, exact=True)
                # A file cannot say that it is out of date, so the server must just have answered.
                if (result := found.value) and not (status.error or status.late):
                    page = report.page(result)
                    source = source_of(scope, self._gate.proxies)
                    log_action(call="SaveReport", experiment=name, source=source, outcome="OK")
                    return Page(HTTPStatus.OK, page, "html", {"content-disposition": "attachment"})
                advice = "There is no current result to save. The experiment's page says why."
                return Page(HTTPStatus.NOT_FOUND, advice)
        return Page(HTTPStatus.NOT_FOUND, "There is no such page.")


def _status(answer: Cached[Any]) -> HTTPStatus:
    if isinstance(answer.error, InvalidInput):
        return HTTPStatus.NOT_FOUND
    return HTTPStatus.SERVICE_UNAVAILABLE if answer.value is None else HTTPStatus.OK


class Logins(NamedTuple):
    """The password that readers give the dashboard, and the token that it gives the server."""

    password: Secret
    token: Secret

    @classmethod
    def read(cls, password: str | None, reader: str | None, analyst: str | None) -> Self:
        """Reads the options, each a value or @FILE. The reader token is used if it is given."""
        name, token = (
            ("analyst token", analyst) if analyst and not reader else ("reader token", reader)
        )
        logins = cls(Secret("dashboard password", password), Secret(name, token or None, sent=True))
        check_distinct(*logins)
        return logins


class Reader(Analyst):
    """A client of the server whose token can be reloaded while it runs."""

    def __init__(
        self, server: str, token: Callable[[], Secret], ca: Path | None, insecure: bool
    ) -> None:
        super().__init__(server, ca=ca, insecure=insecure, patience=0)
        self._current = token

    def _call(self, rpc: Rpc[Request, Response], request: Request) -> Response:
        secret = self._current()
        try:
            return self._connection.call(rpc, request, secret.token)
        except AccessDenied:  # the server cannot know which role's token was meant
            raise AccessDenied(
                f"The {secret.name} is {'wrong' if secret.token else 'missing'}. Give the "
                f"dashboard and the server the same {secret.setting}."
            ) from None


@dataclass(frozen=True)
class Site:
    """A running dashboard: its URL, and a function that reloads its credentials."""

    address: str
    reload: Callable[[], None]


@asynccontextmanager
async def serve_dashboard(
    analyst: Analyst, listener: Listener, gate: Gate, reload: Callable[[], None] = lambda: None
) -> AsyncIterator[Site]:
    """Serves the dashboard during the block. Beyond loopback it needs TLS and a password.

    It closes the analyst at the end, which frees any thread that still waits for the server.
    """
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
