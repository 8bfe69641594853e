"""Real daemons, a site on one origin, and on another a tap that shows what reaches the server."""

import asyncio
import itertools
import json
import subprocess
from collections import defaultdict
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from uuid import uuid4

import httpx
import pytest

from fedab.analyst import Analyst
from fedab.local_run.cluster import local_cluster
from fedab_client import AsyncDevice, Policy
from fedab_common.wire.address import Address
from fedab_common.wire.v1.device_pb2 import SendReportRequest
from fedab_server.serving.listener import Listener
from fedab_server.serving.web import respond, serve_web
from tests.views.browser import PATIENCE, chromium

ROOT = Path(__file__).parents[2]
PACKAGE = ROOT / "client/web"
SCRIPT = ROOT / "cli/fedab/webdemo/static/fedab.js"
EXACT = {"epsilon": 10_000, "delta": 1e-6}
SUM = {"name": "x", "bounds": [0, 1], "missing": 0, "combine": "sum"}

_PAGE = """<!DOCTYPE html><link rel="icon" href="data:,"><script src="/fedab.js"></script>
<script>
const errors = [];
const onError = error => errors.push(error.message);
const options = {policy: %s, onError, timeoutMs: 60000, ...window.extra};
const device = new fedab.Device(%s, options);
const experiment = %s, token = %s;
const record = values => device.record(experiment, values);
window.beforeEnrolling?.();
const ready = device.enrol(experiment, {token, fallback: "fallback"});
</script>"""
_BARE = """<!DOCTYPE html><link rel="icon" href="data:,"><script src="/fedab.js"></script>
<script>
const [server, policy, experiment, token, rollout] = %s;
const device = new fedab.Device(server, {policy, timeoutMs: 60000});
const record = values => device.record(experiment, values);
</script>"""
# Marks the requests that a page makes from now on, with a header that needs no preflight.
_MARK = """mark => {
    const plain = window.unmarked ??= fetch;
    window.fetch = (url, request) => {
        const headers = new Headers(request.headers);
        headers.set("content-language", mark);
        return plain(url, {...request, headers});
    };
}"""


@dataclass
class Request:
    method: str
    headers: dict
    body: bytes
    status: int

    @property
    def report(self):
        return SendReportRequest.FromString(self.body)


def run(folder, *command):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


async def until(holds):
    async with asyncio.timeout(PATIENCE):
        while not holds():
            await asyncio.sleep(0.01)


async def _body(receive):
    """None if the browser broke the request off."""
    body, event = b"", {"more_body": True}
    while event.get("more_body"):
        event = await receive()
        body += event.get("body", b"")
    return None if event["type"] == "http.disconnect" else body


class Rig:
    def __init__(self, engine):
        self.engine = engine
        self.requests = defaultdict(list)  # by visitor; preflights are left out
        self.down = set()  # the visitors, and the marks, for which the server is down
        self.files = {"/fedab.js": SCRIPT.read_bytes()}  # the site's, by path
        self.beacons = []  # the sizes of those that reach the site
        self._numbers = itertools.count()

    @property
    def policy(self):
        return {"trustees": [self.cluster.trustee], "maxEpsilon": EXACT["epsilon"]}

    def create(self, metrics, reports="full", **keys):
        name = f"shop {next(self._numbers)}"
        aggregation = {"masks": "trustee", "trustee": self.cluster.trustee, "reports": reports}
        spec = {"name": name, "arms": ["a", "b"], "privacy": EXACT, "aggregation": aggregation}
        spec |= {"metrics": metrics} | keys
        self.analyst.create(spec)
        return spec["name"]

    async def result(self, experiment):
        await asyncio.to_thread(self.analyst.collect, experiment)
        await asyncio.to_thread(self.analyst.wait, experiment, timeout=120)
        return await asyncio.to_thread(self.analyst.result, experiment)

    async def python_device(self, experiment, records=(), arm=None):
        """Enrols and reports one device without a browser, whose every profile is costly."""
        policy = Policy(trustees=[self.cluster.trustee], max_epsilon=EXACT["epsilon"])
        async with AsyncDevice(self.cluster.server, state=None, policy=policy) as device:
            await device.enrol(experiment, token=self.cluster.enrolment_key, arm=arm)
            for values in records:
                device.record(experiment, values)
            await device.step(experiment)

    async def total(self, experiment, within=0.2):
        """The first metric's sum, whose noise is 2.5% of its range. Empty devices fill the arms."""
        while min(arm.enrolled for arm in self.analyst.status(experiment).arms) < 5:
            await self.python_device(experiment)
        result = await self.result(experiment)
        (a, b), effect = result.arms, result.effects[0]
        total = a.reported * effect.control_mean + b.reported * effect.arm_mean
        return pytest.approx(total, abs=within)

    def enrolled(self, experiment):
        return sum(arm.enrolled for arm in self.analyst.status(experiment).arms)

    @asynccontextmanager
    async def visitor(self, experiment, first=None, **profile):
        """A browser profile of its own. `first` is a script to run before each page's own."""
        async with asyncio.timeout(PATIENCE):
            context = await self.browser.new_context(**profile)
        try:
            if first:
                await context.add_init_script(first)
            yield Visitor(self, context, str(next(self._numbers)), experiment)
        finally:
            async with asyncio.timeout(PATIENCE):
                await context.close()

    async def site(self, scope, receive, send):
        if scope["method"] == "POST":
            self.beacons.append(len(await _body(receive) or b""))
        if scope["path"] in self.files:
            kind = b"text/javascript" if scope["path"].endswith(".js") else b"text/html"
            headers = [(b"content-type", kind), (b"cache-control", b"max-age=600")]
            return await respond(send, 200, headers, self.files[scope["path"]])
        if scope["path"].count("/") != 3:
            return await respond(send, 200, [(b"content-type", b"text/html")], b"<!DOCTYPE html>")
        _, visitor, experiment, _ = scope["path"].split("/")
        given = (
            self.policy,
            f"{self.tap_origin}/{visitor}",
            experiment,
            self.cluster.enrolment_key,
        )
        page = _PAGE % tuple(map(json.dumps, given))
        return await respond(send, 200, [(b"content-type", b"text/html")], page.encode())

    async def tap(self, scope, receive, send):
        _, visitor, path = scope["path"].split("/", 2)
        if (body := await _body(receive)) is None:
            return
        headers = {name.decode(): text.decode() for name, text in scope["headers"]}
        reply = httpx.Response(503)
        if not self.down & {visitor, headers.get("content-language")}:
            url = f"{self.cluster.http}/{path}?{scope['query_string'].decode()}"
            sent = scope["headers"]
            reply = await self.client.request(scope["method"], url, headers=sent, content=body)
        if scope["method"] == "POST":
            request = Request(path.rpartition("/")[2], headers, body, reply.status_code)
            self.requests[visitor].append(request)
        kept = [line for line in reply.headers.raw if line[0] != b"content-length"]
        await respond(send, reply.status_code, kept, reply.content)


@dataclass
class Visitor:
    rig: Rig
    context: object
    name: str
    experiment: str

    @property
    def requests(self):
        return self.rig.requests[self.name]

    @property
    def version(self):
        """The highest that the server has taken."""
        taken = (r for r in self.requests if r.method == "SendReport" and r.status == 200)
        return max((request.report.version for request in taken), default=0)

    def url(self, page):
        return f"{self.rig.site_origin}/{self.name}/{self.experiment}/{page}"

    async def open(self, page="home", tab=None):
        tab = tab or await self.context.new_page()
        await tab.goto(self.url(page))
        self.arm = await tab.evaluate("ready")
        return tab

    async def open_bare(self, tab=None):
        """Opens a page that has a device and the rollout, and has called nothing yet."""
        rig, path = self.rig, f"/{self.name}.html"
        server, token = f"{rig.tap_origin}/{self.name}", rig.cluster.enrolment_key
        given = [server, rig.policy, self.experiment, token, rig.analyst.rollout(self.experiment)]
        rig.files[path] = (_BARE % json.dumps(given)).encode()
        tab = tab or await self.context.new_page()
        await tab.goto(rig.site_origin + path)
        return tab

    async def reached(self, version):
        await until(lambda: self.version >= version)

    async def mark(self, tab):
        """Gives a mark that is on every request that this page makes from now on, and no other."""
        mark = f"x-{uuid4().hex}"
        await tab.evaluate(_MARK, mark)
        return mark

    async def reported(self, mark, count=1, status=200):
        """Waits until the server has given that answer to so many reports with the mark."""

        def answers():
            reports = (r for r in self.requests if r.method == "SendReport")
            return [r.status for r in reports if r.headers.get("content-language") == mark]

        with suppress(TimeoutError):
            await until(lambda: answers().count(status) >= count)
        assert answers().count(status) >= count, f"The page's reports were answered {answers()}."

    async def keep_process(self, tab):
        """Opens a blank window in the tab's process, which then does not end with the tab."""
        await tab.evaluate("void open('', '', 'popup')")

    async def close(self, tab, server_down=False):
        """Closes the tab as a person would, and waits for a report that it has made since."""
        if self.rig.engine is chromium:
            # It ends a closing page's process after half a second, however little of that a
            # loaded machine has given the page.
            await self.keep_process(tab)
        mark = await self.mark(tab)
        if server_down:
            self.rig.down.add(mark)
        await tab.close()
        await self.reported(mark, status=503 if server_down else 200)

    async def buy_and_close(self, tab, values):
        await tab.evaluate("values => record(values)", values)
        await self.close(tab)

    @asynccontextmanager
    async def offline(self):
        """Only Chromium's driver can cut a page off. In the others, its requests just fail."""
        self.rig.down.add(self.name)
        if self.rig.engine is chromium:
            await self.context.set_offline(True)
        yield
        self.rig.down.remove(self.name)
        if self.rig.engine is chromium:
            await self.context.set_offline(False)


@asynccontextmanager
async def running(engine=chromium):
    rig = Rig(engine)
    async with AsyncExitStack() as stack:

        async def origin(app):
            listener = Listener(Address.parse("127.0.0.1:0"))
            return f"http://{await stack.enter_async_context(serve_web(app, listener))}"

        rig.browser = await stack.enter_async_context(engine())
        client = httpx.AsyncClient(trust_env=False, timeout=PATIENCE)
        rig.client = await stack.enter_async_context(client)
        rig.site_origin, rig.tap_origin = await origin(rig.site), await origin(rig.tap)
        rig.cluster = stack.enter_context(
            local_cluster(trustee=True, http="127.0.0.1:0", allow_origin=rig.site_origin)
        )
        rig.analyst = stack.enter_context(
            Analyst(rig.cluster.server, token=rig.cluster.analyst_token)
        )
        yield rig
