"""Whether the aggregator's costs grow with the number of live experiments.

    python -m benchmarks.many_experiments reports [--experiments N] [--devices N] [--versions K]
    python -m benchmarks.many_experiments dashboard [--experiments N] [--seconds S]

`reports` runs two aggregators with as many devices: in one experiment, and spread evenly over many.
They take turns at single SendReport calls in random order, as `http_port` sends them. Times are all
the CPU of an aggregator's processes, its background work included, and the database is SQLite.
"""

import argparse
import os
import random
import time
import urllib.request
from urllib.parse import urlsplit

from benchmarks.http_port import CONNECTIONS, ORIGIN, SPEC, Server, cpu_of, enrol, listening_on
from fedab import Analyst
from fedab.local_run.cluster import Cluster, local_cluster, start_daemon
from fedab_common.processes import QUIET_LIBRARIES, run_loop
from fedab_common.wire import rpcs

TARGET = 1.2  # a report's CPU among many experiments, in times that in one
_TURN = 1_000  # reports, on all connections together
_LONE_TURN = 100  # on a single one, where each report has a transaction of its own
_REFRESH_SECONDS = 2.0  # of a visible page


def create(cluster: Cluster, count: int) -> list[str]:
    """Creates experiments with a wave a day and a window of an hour, and returns their names."""
    names = [f"shop-{number:04}" for number in range(count)]
    live = {
        "aggregation": {"masks": "trustee", "trustee": cluster.trustee},
        "waves": {"devices": 10**6, "every_seconds": 86_400, "window_seconds": 3_600},
    }
    with Analyst(cluster.server, token=cluster.analyst_token) as analyst:
        for name in names:
            analyst.create(SPEC | live | {"name": name})
    return names


async def compare(clusters: dict[int, Cluster], count: int, versions: int) -> None:
    devices = {n: await enrol(each, count, create(each, n)) for n, each in clusters.items()}
    ports = {n: urlsplit(each.http).port for n, each in clusters.items()}
    chance, version = random.Random(0), 0
    print(f"{'CPU per report, µs':<22}" + "".join(f"{n:>8,}" for n in clusters) + "  experiments")
    for connections, turn, each_time in (
        (CONNECTIONS, _TURN, count),
        (1, _LONE_TURN, 2 * _LONE_TURN),
    ):
        servers = {n: Server(str(n), port, connections) for n, port in ports.items()}
        for _ in range(versions):
            version += 1
            places = chance.sample(range(count), min(each_time, count))
            for start in range(0, len(places), turn):
                for n, server in servers.items():
                    sent = [devices[n][place].request(version) for place in places[start:][:turn]]
                    stored = rpcs.SEND_REPORT.response(version=version).SerializeToString()
                    await server.take_turn(sent, stored)
        one, many = (server.seconds_each * 1e6 for server in servers.values())
        label = f"{connections} at a time"
        print(f"{label:<22}{one:8.0f}{many:8.0f}  ratio {many / one:.2f} (target: {TARGET})")


def reports(experiments: int, devices: int, versions: int) -> None:
    settings = {"http": "127.0.0.1:0", "allow_origin": ORIGIN}
    with (
        local_cluster(trustee=True, **settings) as one,
        local_cluster(trustee=True, **settings) as many,
    ):
        run_loop(compare({1: one, experiments: many}, devices, versions))


def dashboard(experiments: int, seconds: float) -> None:
    with local_cluster(trustee=True) as cluster:
        create(cluster, experiments)
        aggregator = listening_on(int(cluster.server.rpartition(":")[2]))
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with start_daemon(
            "dashboard", server=cluster.server, analyst_token=cluster.analyst_token
        ) as site:
            for label, watched in ("nobody looks", False), ("the list is open", True):
                before, started = sum(cpu_of(aggregator)), time.monotonic()
                while (took := time.monotonic() - started) < seconds:
                    if watched:
                        direct.open(site).read()
                    time.sleep(_REFRESH_SECONDS)
                share = (sum(cpu_of(aggregator)) - before) / took
                print(f"{experiments:,} experiments, and {label}: {share:.1%} of a core")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    kinds = parser.add_subparsers(dest="kind", required=True)
    sending, looking = kinds.add_parser("reports"), kinds.add_parser("dashboard")
    sending.add_argument("--experiments", type=int, default=200)
    sending.add_argument("--devices", type=int, default=4_000)
    sending.add_argument("--versions", type=int, default=5, help="reports from each device")
    looking.add_argument("--experiments", type=int, default=1_300)
    looking.add_argument("--seconds", type=float, default=30)
    options = parser.parse_args()
    if options.experiments < 2:
        parser.error("It needs at least two experiments.")
    os.environ.update(QUIET_LIBRARIES)
    if options.kind == "reports":
        reports(options.experiments, options.devices, options.versions)
    else:
        dashboard(options.experiments, options.seconds)


if __name__ == "__main__":
    main()
