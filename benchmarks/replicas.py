"""One aggregator on SQLite beside two on PostgreSQL."""

import argparse
import os
import statistics
import tempfile
from contextlib import ExitStack
from pathlib import Path

import psutil

from benchmarks.cost import DROPOUT, SPEC
from benchmarks.meter import Meter, Usage, descendants
from fedab import Analyst
from fedab.data import load_spec
from fedab.local_run import api, sources
from fedab.local_run.api import conduct
from fedab.local_run.cluster import start_daemon
from fedab_common.plan.rules import make_plan
from fedab_common.processes import QUIET_LIBRARIES
from fedab_fleet.availability import Availability
from fedab_fleet.worker_messages import FleetSettings
from tests.support.postgres import Postgres


def measure(devices: int, replicas: int) -> Usage:
    spec = api.for_local_run(load_spec(SPEC), replay=False)
    crowd = sources.synthetic(spec, (), devices, Availability.parse(DROPOUT), None).crowd
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        database, postmaster = str(folder / "fedab.db"), None
        if replicas > 1:
            postgres = stack.enter_context(Postgres())
            database = postgres.new_database()
            pid = (postgres.folder / "data/postmaster.pid").read_text().split()[0]
            postmaster = psutil.Process(int(pid))
        meter = stack.enter_context(
            Meter(lambda: descendants() + (postmaster.children() if postmaster else []))
        )
        estimator = stack.enter_context(start_daemon("estimator"))
        server = ",".join(
            stack.enter_context(start_daemon("server", estimator=estimator, database=database))
            for _ in range(replicas)
        )
        with Analyst(server, patience=30) as analyst:
            conduct(analyst, FleetSettings(spec, crowd, server))
    return meter.usage


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--devices", type=int, default=10_000)
    devices = parser.parse_args().devices
    os.environ.update(QUIET_LIBRARIES)
    k = make_plan(load_spec(SPEC), [devices // 2] * 2).arms[0].neighbours
    print(f"{devices:,} devices, k = {k}. CPU a device, as a multiple of the floor:")
    print("| aggregators | all | aggregators | PostgreSQL | fleet | floor | seconds |")
    for name, replicas in (
        ("one, SQLite", 1),
        ("two, PostgreSQL", 2),
    ):
        usage = measure(devices, replicas)
        floor = 2 * k * statistics.median(usage.agreement_seconds)
        shares = (
            usage.cpu[role] / devices / floor for role in ("all", "aggregator", "database", "fleet")
        )
        cells = [name, *(f"{share:.2f}" for share in shares)]
        print(
            "|",
            " | ".join([*cells, f"{floor * 1e3:.1f} ms", f"{usage.seconds:.0f}"]),
            "|",
            flush=True,
        )


if __name__ == "__main__":
    main()
