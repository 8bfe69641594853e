"""What a browser's report costs the aggregator, beside a bare uvicorn handler.

    python -m benchmarks.http_port [--devices N] [--versions K]

Both servers get the same requests: single SendReport calls on 100 keep-alive connections, without
TLS. They take turns, 5,000 reports at a time, so that a change in the machine's speed falls on
both. Times are CPU, and the database is SQLite.
"""

import argparse
import asyncio
import os
import socket
import sys
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

import httptools
import psutil
import uvicorn

from fedab import Analyst
from fedab.local_run.cluster import Cluster, local_cluster
from fedab_common import credentials
from fedab_common.processes import child, run_loop, when_parent_lets_go
from fedab_common.trustee import keys, reports
from fedab_common.trustee.binding import Binding, bind
from fedab_common.wire import rpcs
from fedab_common.wire.connection import AsyncConnection
from fedab_common.wire.v1.device_pb2 import SendReportRequest
from fedab_server.serving.web import Event, Receive, Send

CONNECTIONS = 100
TARGET = 4  # the aggregator's CPU, in times the bare handler's

SPEC = {
    "name": "shop",
    "arms": ["a", "b"],
    "privacy": {"epsilon": 1.0, "delta": 1e-6},
    "metrics": [{"name": "x", "bounds": [0, 1], "missing": 0}],
}
ORIGIN = "https://shop.example"
# The browser SDK's headers, and those that Chromium adds to a call to another origin.
_HEADERS = {
    "Host": "127.0.0.1",
    "Connection": "keep-alive",
    "content-type": "application/proto",
    "connect-protocol-version": "1",
    "User-Agent": "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) "
    "Chrome/131.0.0.0 Safari/537.36",
    "sec-ch-ua": '"Chromium";v="131", "Not_A Brand";v="24"',
    "sec-ch-ua-mobile": "?0",
    "sec-ch-ua-platform": '"Linux"',
    "Accept": "*/*",
    "Origin": ORIGIN,
    "Sec-Fetch-Site": "cross-site",
    "Sec-Fetch-Mode": "cors",
    "Sec-Fetch-Dest": "empty",
    "Referer": f"{ORIGIN}/",
    "Accept-Encoding": "gzip, deflate, br, zstd",
    "Accept-Language": "en-US,en;q=0.9",
}
_BARE_ANSWER = b"ok"
_TURN = 5_000
_LONGEST_TURN_SECONDS = 600


@dataclass(frozen=True)
class Device:
    binding: Binding
    arm: str
    credential: str
    report_id: bytes

    @classmethod
    async def enrol(cls, connection: AsyncConnection, name: str, key: str) -> "Device":
        credential = credentials.new_token()
        request = rpcs.ENROL.request(
            experiment=name, credential_hash=credentials.digest(credential)
        )
        answer = await connection.call(rpcs.ENROL, request, key)
        binding = bind(answer.spec, answer.verification_key_hash)
        return cls(binding, answer.arm, credential, os.urandom(keys.ID_BYTES))

    def report(self, version: int) -> SendReportRequest:
        spec = self.binding.spec
        measurement = reports.measure(spec, {"x": 0.3})
        report = reports.make(self.binding, self.arm, self.report_id, measurement)
        return SendReportRequest(experiment=spec.name, version=version, report=report)

    def request(self, version: int) -> bytes:
        """A new report, as a whole HTTP request."""
        body = self.report(version).SerializeToString()
        own = {"authorization": f"Bearer {self.credential}", "Content-Length": len(body)}
        lines = "".join(f"{name}: {value}\r\n" for name, value in (_HEADERS | own).items())
        return f"POST {rpcs.SEND_REPORT.path} HTTP/1.1\r\n{lines}\r\n".encode() + body


async def enrol(cluster: Cluster, count: int, names: Sequence[str] = ("shop",)) -> list[Device]:
    """Enrols devices in these experiments, in turn."""
    connection, numbers, devices = AsyncConnection(cluster.server), iter(range(count)), []

    async def one_by_one() -> None:
        for number in numbers:
            name = names[number % len(names)]
            devices.append(await Device.enrol(connection, name, cluster.enrolment_key))

    try:
        await asyncio.gather(*(one_by_one() for _ in range(500)))
    finally:
        await connection.close()
    return devices


class Browser:
    """One keep-alive connection, with one call at a time."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader, self._writer = reader, writer
        self._parser = httptools.HttpResponseParser(self)
        self._body, self._complete = b"", False

    def on_body(self, part: bytes) -> None:
        self._body += part

    def on_message_complete(self) -> None:
        self._complete = True

    async def call(self, request: bytes, expected: bytes) -> None:
        self._body, self._complete = b"", False
        self._writer.write(request)
        while not self._complete:
            if not (data := await self._reader.read(1 << 16)):
                raise ConnectionError("The server closed a connection before it had answered.")
            self._parser.feed_data(data)
        status = self._parser.get_status_code()
        if status != 200 or not self._body.startswith(expected):
            raise RuntimeError(f"A call got {status} {self._body!r}, and not 200 {expected!r}.")


@asynccontextmanager
async def browsers(port: int, count: int) -> AsyncIterator[list[Browser]]:
    async with AsyncExitStack() as stack:
        opened = []
        for _ in range(count):
            reader, writer = await asyncio.open_connection("127.0.0.1", port)
            stack.callback(writer.close)
            opened.append(Browser(reader, writer))
        yield opened


@dataclass
class Server:
    name: str
    port: int
    connections: int = CONNECTIONS
    user: float = 0.0
    system: float = 0.0
    calls: int = 0

    @property
    def seconds_each(self) -> float:
        return (self.user + self.system) / self.calls

    async def take_turn(self, requests: Sequence[bytes], expected: bytes) -> None:
        """Raises unless every answer starts with the expected bytes."""
        process, remaining = listening_on(self.port), iter(requests)

        async def one_by_one(browser: Browser) -> None:
            for request in remaining:
                await browser.call(request, expected)
                self.calls += 1

        async with (
            asyncio.timeout(_LONGEST_TURN_SECONDS),
            browsers(self.port, self.connections) as connected,
        ):
            user_before, system_before = cpu_of(process)
            await asyncio.gather(*map(one_by_one, connected))
            user, system = cpu_of(process)
        self.user += user - user_before
        self.system += system - system_before


def listening_on(port: int) -> psutil.Process:
    return next(
        process
        for process in psutil.Process().children()
        for found in process.net_connections()
        if found.status == psutil.CONN_LISTEN and found.laddr.port == port
    )


def cpu_of(process: psutil.Process) -> tuple[float, float]:
    """User and system seconds, with those of its descendants, running or ended."""
    times = [each.cpu_times() for each in (process, *process.children(recursive=True))]
    return (
        sum(each.user + each.children_user for each in times),
        sum(each.system + each.children_system for each in times),
    )


async def bare_handler(_scope: Event, receive: Receive, send: Send) -> None:
    while (await receive()).get("more_body"):
        pass
    headers = [(b"content-length", b"%d" % len(_BARE_ANSWER))]
    await send({"type": "http.response.start", "status": 200, "headers": headers})
    await send({"type": "http.response.body", "body": _BARE_ANSWER})


def serve_bare() -> None:
    """Without uvicorn's optional work, all of which would flatter the ratio."""
    config = uvicorn.Config(
        bare_handler,
        http="httptools",
        loop="uvloop",
        ws="none",
        lifespan="off",
        log_level="error",
        access_log=False,
        proxy_headers=False,
        server_header=False,
        date_header=False,
    )
    when_parent_lets_go(lambda: os._exit(0))
    with socket.create_server(("127.0.0.1", 0), backlog=CONNECTIONS) as listener:
        print(listener.getsockname()[1], flush=True)
        uvicorn.Server(config).run([listener])


@contextmanager
def bare_server() -> Iterator[int]:
    """Gives its port."""
    path = os.pathsep.join([str(Path(__file__).parent.parent), *sys.path])
    with child("benchmarks.http_port", ["--serve-bare"], variables={"PYTHONPATH": path}) as process:
        yield int(process.stdout.readline())


async def compare(cluster: Cluster, bare_port: int, count: int, versions: int) -> None:
    devices = await enrol(cluster, count)
    aggregator = Server("aggregator", urlsplit(cluster.http).port)
    bare = Server("bare uvicorn", bare_port)
    for version in range(1, versions + 1):
        requests = [device.request(version) for device in devices]
        answer = rpcs.SEND_REPORT.response(version=version, final=False, service_time=1)
        stored = answer.SerializeToString()[:-8]  # all but the clock's value
        for start in range(0, count, _TURN):
            await aggregator.take_turn(requests[start : start + _TURN], stored)
            await bare.take_turn(requests[start : start + _TURN], _BARE_ANSWER)
    size = reports.size(devices[0].binding)
    print(f"{aggregator.calls:,} reports of {size:,} bytes from {count:,} devices. All succeeded.")
    print(f"{'CPU per report, µs':<20}{'user':>8}{'system':>8}{'both':>8}")
    for server in (aggregator, bare):
        parts = (server.user, server.system, server.user + server.system)
        print(f"{server.name:<20}" + "".join(f"{p / server.calls * 1e6:8.1f}" for p in parts))
    if not bare.seconds_each:
        sys.exit("The bare handler's CPU was too little to measure. Raise --devices.")
    print(f"Ratio: {aggregator.seconds_each / bare.seconds_each:.2f} (target: at most {TARGET})")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--devices", type=int, default=10_000)
    parser.add_argument("--versions", type=int, default=8, help="reports from each device")
    parser.add_argument("--serve-bare", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.serve_bare:
        serve_bare()
        return
    if options.devices < CONNECTIONS or options.versions < 1:
        parser.error(f"It needs at least {CONNECTIONS} devices and one version.")
    with (
        local_cluster(trustee=True, http="127.0.0.1:0", allow_origin=ORIGIN) as cluster,
        bare_server() as bare_port,
    ):
        aggregation = {"masks": "trustee", "trustee": cluster.trustee}
        with Analyst(cluster.server, token=cluster.analyst_token) as analyst:
            analyst.create(SPEC | {"aggregation": aggregation})
        run_loop(compare(cluster, bare_port, options.devices, options.versions))


if __name__ == "__main__":
    main()
