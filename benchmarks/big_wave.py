"""How long other calls wait while one wave of very many reports is cut, checked and deleted.

    python -m benchmarks.big_wave [--devices N]

The daemons are real, on SQLite. The wave's devices arrive through a gateway. From the cut on, a
visitor enrols and reports in another experiment, and an analyst asks for the big one's status,
over and over.
"""

import argparse
import asyncio
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable
from typing import TypeVar

from benchmarks.http_port import SPEC, Device
from benchmarks.meter import Meter, descendants
from fedab import Analyst
from fedab.local_run.cluster import Cluster, local_cluster
from fedab_common.processes import run_loop
from fedab_common.wire import rpcs
from fedab_common.wire.connection import AsyncConnection
from fedab_fleet.gateway import Gateway

Out = TypeVar("Out")
_AT_ONCE = 1_000


async def fill(cluster: Cluster, count: int) -> None:
    gateway, numbers = Gateway(cluster.server), iter(range(count))

    async def one_by_one() -> None:
        for _ in numbers:
            device = await Device.enrol(gateway, "big", cluster.enrolment_key)
            await gateway.call(rpcs.SEND_REPORT, device.report(1), device.credential)

    await asyncio.gather(*(one_by_one() for _ in range(_AT_ONCE)))
    await gateway.close()


async def probe(cluster: Cluster, analyst: Analyst, title: str, work: Callable[[], object]) -> None:
    waits: dict[str, list[float]] = defaultdict(list)

    async def timed(name: str, call: Awaitable[Out]) -> Out:
        asked = time.monotonic()
        answer = await call
        waits[name].append(time.monotonic() - asked)
        return answer

    connection, started = AsyncConnection(cluster.server, patience=0), time.monotonic()
    working = asyncio.create_task(asyncio.to_thread(work))
    while not working.done():
        device = await timed("enrol", Device.enrol(connection, "other", cluster.enrolment_key))
        await timed(
            "report", connection.call(rpcs.SEND_REPORT, device.report(1), device.credential)
        )
        await timed("status", asyncio.to_thread(analyst.status, "big"))
        await asyncio.sleep(0.02)
    await working
    await connection.close()
    longest = ", ".join(f"{name} {max(each):.2f} s" for name, each in waits.items())
    print(f"{title} took {time.monotonic() - started:.0f} s, with {len(waits['enrol']):,} probes.")
    print(f"  Longest waits: {longest}", flush=True)


async def measure(cluster: Cluster, analyst: Analyst, count: int) -> None:
    def wave() -> None:
        analyst.collect("big")
        counted = sum(arm.counted for arm in analyst.wait("big").arms)
        print(f"{counted:,} of {count:,} devices were counted.")

    for name in ("big", "other"):
        aggregation = {"masks": "trustee", "trustee": cluster.trustee}
        analyst.create(SPEC | {"name": name, "aggregation": aggregation})
    await fill(cluster, count)
    await probe(cluster, analyst, "The wave", wave)
    await probe(cluster, analyst, "Deleting", lambda: analyst.delete("big", keep_result=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--devices", type=int, default=1_000_000)
    count = parser.parse_args().devices
    with (
        Meter(descendants) as meter,
        local_cluster(trustee=True) as cluster,
        Analyst(cluster.server, token=cluster.analyst_token) as analyst,
    ):
        run_loop(measure(cluster, analyst, count))
    for role in ("aggregator", "trustee"):
        print(f"Peak memory, {role}: {meter.usage.memory[role] / 1e6:.0f} MB")


if __name__ == "__main__":
    main()
