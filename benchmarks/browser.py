"""What a full and a compact report cost: their bytes, Chromium's time, and both servers' CPU.

    python -m benchmarks.browser [--pages 20] [--reports 2000]

Each page is a fresh browser profile with the shipped script and real daemons. A report is timed
from the page's event to the call of `fetch`. The first runs on cold code; the later ones are those
that a page sends as it is hidden.

The servers' CPU is that of checking and adding up a wave, with a real trustee on SQLite. It leaves
out the aggregator's calls from devices, and its storage.
"""

import argparse
import asyncio
import os
import tempfile
import time
import tomllib
from contextlib import closing
from pathlib import Path
from statistics import median

import psutil

from fedab.local_run.cluster import start_daemon
from fedab_common.spec import Spec
from fedab_common.trustee import reports
from fedab_common.trustee.report_sum import ReportSum
from fedab_common.wire.connection import Connection
from fedab_common.wire.rpcs import ADD_CHUNK, OPEN_SUM
from fedab_common.wire.v1.trustee_pb2 import Sum
from fedab_server.trustee.custody import make_key
from tests.web.rig import ROOT, running

_SITE = tomllib.loads((ROOT / "tests/verdicts/faults/price-of-privacy/spec.toml").read_text())
_MEAN = {"name": "rev", "bounds": [0, 500], "missing": 0}
_CASES = {
    "one mean": {"metrics": [_MEAN]},
    "a mean by 10 segments": {
        "metrics": [_MEAN],
        "segments": [{"name": "country", "values": list("abcdefghi")}],
    },
    "one quantile": {"metrics": [_MEAN | {"quantile": 0.9}]},
    "a site's": {key: _SITE[key] for key in ("metrics", "segments")},
}
_KINDS = ("full", "compact")

_TIMER = "window.extra = {fetch: (...call) => (window.onSend?.(call[1].body), fetch(...call))}"
_MEASURE = """async name => {
    await device.enrol(name, {token});
    device.record(name, {rev: 42});
    const times = [];
    let bytes;
    for (let i = 0; i < 6; i++) {
        const start = performance.now();
        window.onSend = body => {
            if (body) [times[i], bytes] = [times[i] ?? performance.now() - start, body.length];
        };
        dispatchEvent(new Event("pagehide"));
        await new Promise(resolve => setTimeout(resolve, 100));
    }
    return [bytes, times];
}"""


def tables(case: str, kind: str, trustee: str) -> dict[str, object]:
    aggregation = {"masks": "trustee", "trustee": trustee, "reports": kind}
    return _CASES[case] | {"privacy": _SITE["privacy"], "aggregation": aggregation}


async def in_chromium(pages: int) -> dict[tuple[str, str], str]:
    found: dict[tuple[str, str], list[tuple[int, list[float]]]] = {}
    async with running() as rig:
        for case in _CASES:
            names = {kind: rig.create(**tables(case, kind, rig.cluster.trustee)) for kind in _KINDS}
            for kind in _KINDS * pages:  # in turn, so that a change in load meets both alike
                async with rig.visitor("none", first=_TIMER) as visitor:
                    measured = await (await visitor.open()).evaluate(_MEASURE, names[kind])
                found.setdefault((case, kind), []).append(measured)
    return {
        key: f"{each[0][0]:,} | {median(times[0] for _, times in each):.1f} | "
        f"{median(ms for _, times in each for ms in times[1:]):.1f}"
        for key, each in found.items()
    }


def in_servers(total: ReportSum, connection: Connection, count: int) -> str:
    binding, [trustee] = total.binding, psutil.Process().children()
    started, own_start, devices = sum(trustee.cpu_times()[:2]), time.process_time(), 0.0
    for start in range(0, count, total.chunk_size):
        devices -= time.process_time()
        stored = [
            reports.make(binding, "a", os.urandom(16), reports.measure(binding.spec, {"rev": 42}))
            for _ in range(min(total.chunk_size, count - start))
        ]
        devices += time.process_time()
        total.tally(stored, connection.call(ADD_CHUNK, total.ask(start, stored), None))
    connection.call(OPEN_SUM, total.opening(count), None)  # refused unless every report counted
    aggregator = time.process_time() - own_start - devices
    seconds = devices, aggregator, sum(trustee.cpu_times()[:2]) - started
    return " | ".join(f"{spent / count * 1e3:.2f}" for spent in seconds)


def main(pages: int, count: int) -> None:
    browser = asyncio.run(in_chromium(pages))
    print(
        "| spec | reports | request body, bytes | Chromium: first, ms | later, ms "
        f"| Python device, ms | aggregator, ms | trustee, ms |\n{'|---' * 8}|"
    )
    with tempfile.TemporaryDirectory() as folder:
        secret, database = Path(folder, "trustee.secret"), str(Path(folder, "trustee.db"))
        key = make_key(secret, database).hex()
        with (
            start_daemon("trustee", key=str(secret), database=database) as address,
            closing(Connection(address)) as connection,
        ):
            for (case, kind), figures in browser.items():
                spec = Spec.parse({"name": case, "arms": ["a", "b"]} | tables(case, kind, key))
                message = Sum(
                    spec=spec.to_json(), verification_key=os.urandom(32), wave=bytes(16), arm="a"
                )
                servers = in_servers(ReportSum(message), connection, count)
                print(f"| {case} | {kind} | {figures} | {servers} |")
            [trustee] = psutil.Process().children()
            files = sum(file.stat().st_size for file in secret.parent.iterdir())
            print(
                f"The trustee ends with {trustee.memory_info().rss / 1e6:.0f} MB of memory and "
                f"{files / 1e6:.1f} MB of files."
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pages", type=int, default=20)
    parser.add_argument("--reports", type=int, default=2_000)
    options = parser.parse_args()
    main(options.pages, options.reports)
