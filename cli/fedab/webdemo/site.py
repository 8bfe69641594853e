"""The demo's pages. The shop's server learns nothing: a purchase stays in the browser."""

import json
from http import HTTPStatus
from importlib.resources import files

from markupsafe import Markup

from fedab.analyst import Analyst
from fedab.dashboard import pages
from fedab.dashboard.app import Dashboard
from fedab.dashboard.gate import Gate
from fedab.dashboard.watcher import Watcher
from fedab.local_run.cluster import Cluster
from fedab.views import report
from fedab.views.result import of_result
from fedab.views.status import rollout, total
from fedab_common.result import Result
from fedab_common.spec import Spec
from fedab_server.serving.web import Event, Receive, Send, respond

_FILES = {"/": "index.html"} | {f"/{name}": name for name in ("shop.css", "shop.js", "fedab.js")}
_KINDS = {"html": "text/html", "css": "text/css", "js": "text/javascript"}
_SECTIONS = ("headline", "warnings", "effects", "waves")
_SHIPPED = Markup('<p id="shipped" class="card"><strong>The winner has shipped.</strong> {}</p>')


def result_pane(result: Result) -> Markup:
    """The sections of a result that the demo shows beside the shop."""
    return report.html([section for section in of_result(result) if section.anchor in _SECTIONS])


class Shop:
    """The demo's ASGI application: the shop's page, its live result, and a dashboard."""

    def __init__(self, spec: Spec, cluster: Cluster, analyst: Analyst, truth: float) -> None:
        assert spec.waves
        self._name = spec.name
        self._server = cluster.http
        self._watcher = Watcher(analyst)
        self._dashboard = Dashboard(analyst, Gate())
        self._settings = {
            "server": cluster.http,
            "trustee": cluster.trustee,
            "token": cluster.enrolment_key,
            "experiment": spec.name,
            "control": spec.arms[0],
            "windowSeconds": spec.waves.window_seconds,
            "truth": truth,
        }

    async def __call__(self, scope: Event, receive: Receive, send: Send) -> None:
        """Answers one request. An unknown path or host gets 404."""
        path, host = scope["path"], dict(scope["headers"]).get(b"host", b"").decode("latin-1")
        if path.startswith("/dashboard/"):
            inner = scope | {"path": path.removeprefix("/dashboard")}
            return await self._dashboard(inner, receive, send)
        if not (Gate().knows(host) and (found := await self._find(path))):
            return await respond(send, HTTPStatus.NOT_FOUND, [])
        kind, body = found
        headers = {
            "content-type": f"{_KINDS[kind]}; charset=utf-8",
            "content-security-policy": (
                f"default-src 'self'; img-src data:; connect-src 'self' {self._server}"
            ),
            "cache-control": "no-store",
        }
        lines = [(name.encode(), text.encode()) for name, text in headers.items()]
        return await respond(send, HTTPStatus.OK, lines, body)

    async def _find(self, path: str) -> tuple[str, bytes] | None:
        if name := _FILES.get(path):
            return name.rpartition(".")[2], (files("fedab.webdemo") / "static" / name).read_bytes()
        match path:
            case "/settings.js":
                return "js", f"export default {json.dumps(self._settings)};".encode()
            case "/report.css":
                return "css", pages.stylesheet().encode()
            case "/result.html":
                return "html", (await self._result()).encode()
        return None

    async def _result(self) -> Markup:
        known, found = await self._watcher.experiment(self._name)
        status = known.value
        if result := found.value:
            shipped = _SHIPPED.format(rollout(status)) if status and status.show else Markup()
            return shipped + result_pane(result)
        enrolled = total(status, "enrolled") if status else 0
        return Markup(
            '<p class="card waiting"><strong>{:,}</strong> visitors so far. The first wave is cut '
            "when the earliest visitors' windows have ended, about 40 seconds after the start.</p>"
        ).format(enrolled)


class Site:
    """An ASGI application that answers 503 until `shop` is set, and then passes requests to it."""

    shop: Shop | None = None

    async def __call__(self, scope: Event, receive: Receive, send: Send) -> None:
        """Hands one request to the shop, if it is open yet."""
        if self.shop:
            return await self.shop(scope, receive, send)
        return await respond(send, HTTPStatus.SERVICE_UNAVAILABLE, [])
