"""What a device costs in a whole `fedab run`: beside the floor, Flower, and one with a trustee.

The floor is the 2k X25519 agreements that masking among peers needs. Run it on an idle machine:
bytes are all the loopback interface's traffic, and the cores should be busy with nothing else.
"""

import argparse
import json
import statistics
import subprocess
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.meter import FEDAB, Usage, agreement_seconds, measure_run
from fedab.data import load_spec
from fedab_common.plan.rules import make_plan

SPEC = Path(__file__).parent.parent / "examples/checkout.toml"
# Just before the upload: the costliest moment for the server, and the same as for Flower.
DROPOUT = "0,0,0.1,0"


@dataclass(frozen=True)
class Run:
    usage: Usage
    devices: int
    neighbours: float  # the mean over the devices
    graph: tuple[int, int]  # the control's k and t

    @property
    def floor(self) -> float:
        """Sampled throughout the run, so it sees the same clock speed as the rest."""
        return 2 * self.neighbours * statistics.median(self.usage.agreement_seconds)

    def cpu(self, role: str = "all") -> float:
        return self.usage.cpu[role] / self.devices


def run(spec_file: Path, arguments: Sequence[str]) -> Run:
    spec = load_spec(spec_file)
    usage = measure_run([str(spec_file), *arguments, "--dropout", DROPOUT], spec.name)
    arms = make_plan(spec, [arm["advertised"] for arm in usage.output["arms"]]).arms
    devices = sum(arm.devices for arm in arms)
    neighbours = sum(arm.devices * arm.neighbours for arm in arms) / devices
    return Run(usage, devices, neighbours, (arms[0].neighbours, arms[0].threshold))


def show(figure: str, value: str) -> None:
    print(f"  {figure:<38}{value}", flush=True)


def describe(title: str, measured: Run) -> None:
    usage, floor = measured.usage, measured.floor
    size = f"{measured.devices:,} devices, k = {measured.neighbours:.1f}"
    print(f"{title}: {size}, {usage.seconds:.0f} s")
    show("floor", f"{floor * 1e3:.2f} ms")
    for role in ("all", "aggregator", "fleet"):
        cpu = measured.cpu(role)
        show(f"CPU a device, {role}", f"{cpu * 1e3:.2f} ms = {cpu / floor:.2f} × floor")
    show("bytes a device, with TCP and HTTP/2", f"{usage.loopback_bytes / measured.devices:,.0f}")
    show("cores busy", f"{usage.cpu['all'] / usage.seconds:.2f}")
    show("aggregator memory, with its workers", f"{usage.memory['aggregator'] / 1e6:.0f} MB")
    show("fleet memory a device", f"{usage.memory['fleet'] / measured.devices / 1e3:.1f} KB")
    if calls := usage.status_seconds:
        show(
            "status while unmasking, p99",
            f"{np.percentile(calls, 99) * 1e3:.0f} ms of {len(calls)} calls",
        )


def compare_with_trustee(arguments: Sequence[str], peers: Run) -> None:
    usage = measure_run([str(SPEC), *arguments, "--masks", "trustee"])
    devices = sum(arm["reported"] for arm in usage.output["arms"])
    print(f"The same with a trustee: {devices:,} devices, {usage.seconds:.0f} s")
    # Each run is taken in units of its own agreements, as the clock speed drifts between runs.
    drift = statistics.median(peers.usage.agreement_seconds) / statistics.median(
        usage.agreement_seconds
    )
    for role in ("all", "aggregator", "trustee", "fleet"):
        cpu = usage.cpu[role] / devices
        show(
            f"CPU a device, {role}",
            f"{cpu * 1e3:.2f} ms = {cpu * drift / peers.cpu():.2f} × peers' in all",
        )
    show("bytes a device, with TCP and HTTP/2", f"{usage.loopback_bytes / devices:,.0f}")


def compare_with_flower(python: str, measured: Run) -> None:
    k, t = map(str, measured.graph)
    script = Path(__file__).with_name("flower.py")
    command = [
        python,
        script,
        "--devices",
        "100",
        "--neighbours",
        k,
        "--threshold",
        t,
        "--dropout",
        "0.1",
    ]
    flower = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    cpu, size = flower["cpu_ms_per_device"], flower["bytes_per_device"]
    print(f"Flower {flower['flwr_version']}, 100 devices, k = {k}, t = {t}")
    show("CPU a device", f"{cpu:.0f} ms = {cpu / 1e3 / measured.cpu():.0f} × fedab")
    ratio = size * measured.devices / measured.usage.loopback_bytes
    show("bytes a device, messages alone", f"{size:,.0f} = {ratio:.2f} × fedab")


def start_up(*command: str) -> str:
    def once() -> float:
        started = time.perf_counter()
        subprocess.run(command, stdout=subprocess.DEVNULL, check=True)
        return time.perf_counter() - started

    return f"{statistics.median(once() for _ in range(7)):.2f} s"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--flower", metavar="PYTHON", help="the Python of Flower's environment")
    parser.add_argument("--devices", type=int, default=20_000)
    parser.add_argument("--growth", action="store_true", help="also 10,000 and 100,000 devices")
    arguments = parser.parse_args()

    print("Idle")
    show("one X25519 agreement", f"{agreement_seconds(20_000) * 1e6:.1f} µs")
    show("fedab --help", start_up(*FEDAB, "--help"))
    show("import fedab_client", start_up(sys.executable, "-c", "import fedab_client"))
    for title, flag in (("Single calls", "--no-batch"), ("Batched calls", "--batch")):
        given = ["--devices", str(arguments.devices), flag]
        describe(title, peers := run(SPEC, given))
        if arguments.flower and flag == "--no-batch":
            compare_with_flower(arguments.flower, peers)
        compare_with_trustee(given, peers)
    if arguments.growth:
        describe("Batched calls", small := run(SPEC, ["--devices", "10000"]))
        describe("Batched calls", large := run(SPEC, ["--devices", "100000"]))
        growth = large.cpu() / large.floor / (small.cpu() / small.floor)
        show("CPU growth ÷ growth of the floor", f"{growth:.2f}")


if __name__ == "__main__":
    main()
