"""What a report costs its device and each server, against a real trustee on SQLite.

    python benchmarks/reports.py [--reports N] [--segment-values K]

It leaves out the aggregator's calls and storage. Times are CPU, beside one X25519 agreement.
"""

import argparse
import os
import tempfile
import time
import timeit
from contextlib import closing
from pathlib import Path

import psutil
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from fedab.local_run.cluster import start_daemon
from fedab_common import encoding, privacy
from fedab_common.spec import Spec
from fedab_common.trustee import reports
from fedab_common.trustee.report_sum import ReportSum
from fedab_common.wire.connection import Connection
from fedab_common.wire.rpcs import ADD_CHUNK, OPEN_SUM
from fedab_common.wire.v1.trustee_pb2 import Sum
from fedab_server.trustee.custody import make_key


def agreement_seconds():
    private = X25519PrivateKey.generate()
    public = private.public_key()
    return (
        timeit.timeit(lambda: private.exchange(public), number=2000, timer=time.process_time) / 2000
    )


def sum_for(key, segment_values):
    labels = [f"v{number}" for number in range(segment_values)]
    table = {
        "name": "reports",
        "arms": ["a", "b"],
        "privacy": {"epsilon": 1.0, "delta": 1e-6},
        "aggregation": {"masks": "trustee", "trustee": key.hex()},
        "metrics": [{"name": "x", "bounds": [0, 1], "missing": 0}],
        "segments": [{"name": "s", "values": labels}] if labels else [],
    }
    text = Spec.parse(table).to_json()
    return ReportSum(Sum(spec=text, verification_key=os.urandom(32), wave=bytes(16), arm="a"))


def report(binding):
    channels = privacy.report_noise(binding.spec).channels
    values = encoding.encode(binding.spec, {"x": 0.3})
    counts = list(map(privacy.mechanism(binding.spec).sample, channels, values))
    return reports.make(binding, "a", os.urandom(16), counts)


def measure(total, connection, count):
    [trustee] = psutil.Process().children()
    started, own_start = sum(trustee.cpu_times()[:2]), time.process_time()
    devices, peak, counted = 0.0, 0, 0
    for start in range(0, count, total.chunk_size):
        devices -= time.process_time()
        stored = [report(total.binding) for _ in range(min(total.chunk_size, count - start))]
        devices += time.process_time()
        reply = connection.call(ADD_CHUNK, total.ask(start, stored), None)
        counted += total.tally(stored, reply).counted
        peak = max(peak, trustee.memory_info().rss)
    connection.call(OPEN_SUM, total.opening(count), None)  # refused unless every report counted
    seconds = {
        "device": devices,
        "aggregator": time.process_time() - own_start - devices,
        "trustee": sum(trustee.cpu_times()[:2]) - started,
    }
    unit, size = agreement_seconds(), reports.size(total.binding)
    print(f"{counted:,} reports of {total.channels} channels, {size:,} bytes each")
    for name, spent in seconds.items():
        print(f"{name:<11}{spent / count * 1e3:8.3f} ms{spent / count / unit:8.1f} agreements")
    print(f"The trustee's largest memory after a chunk: {peak / 1e6:.0f} MB")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reports", type=int, default=20_000)
    parser.add_argument("--segment-values", type=int, default=0)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        key, database = Path(folder, "trustee.secret"), str(Path(folder, "trustee.db"))
        total = sum_for(make_key(key, database), options.segment_values)
        with (
            start_daemon("trustee", key=str(key), database=database) as address,
            closing(Connection(address)) as connection,
        ):
            measure(total, connection, options.reports)
            print(f"Its files: {sum(f.stat().st_size for f in key.parent.iterdir()) / 1e6:.0f} MB")


if __name__ == "__main__":
    main()
