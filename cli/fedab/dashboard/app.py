"""The dashboard as an ASGI application. Its links are relative, so it works under any prefix."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from http import HTTPStatus
from typing import Any
from urllib.parse import parse_qs

from fedab.analyst import Analyst
from fedab.dashboard import pages
from fedab.dashboard.gate import PAUSE_SECONDS, Gate
from fedab.dashboard.watcher import Cached, Watcher
from fedab.views import report
from fedab_common.errors import InvalidInput
from fedab_server.serving.web import Event, Receive, Send, respond, source_of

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
