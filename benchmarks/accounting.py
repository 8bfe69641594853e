"""What calibration, a device's check of a plan and sampling cost, and how much noise they add.

Run `python benchmarks/accounting.py`; `--no-command` leaves out the runs of `fedab plan`.
"""

import argparse
import itertools
import math
import os
import statistics
import subprocess
import sys
import tempfile
import time
import tomllib
from collections.abc import Callable
from functools import partial
from pathlib import Path

from fedab_common.encoding import blocks
from fedab_common.plan.rules import allowance
from fedab_common.privacy import calibrate, certifies, gaussian, mechanism
from fedab_common.spec import Spec

DELTA = 1e-6
EPSILONS = (0.01, 0.1, 1.0, 2.0, 10.0)
SIZES = (500, 10_000, 50_000, 10**6, 10**7)
MODES = ("peers", "both", "trustee")
SETTINGS = (
    ("pbm", "tight"),
    ("pbm", "renyi"),
    ("discrete-gaussian", "tight"),
    ("skellam", "tight"),
    ("binomial", "tight"),
)


def spec_text(epsilon: float, name: str, accountant: str) -> str:
    return f"""
        name = "benchmark"
        arms = ["a", "b"]
        [privacy]
        epsilon = {epsilon}
        delta = {DELTA}
        mechanism = "{name}"
        accountant = "{accountant}"
        [[metrics]]
        name = "x"
        bounds = [0, 1]
    """


def seconds(call: Callable[[], object], calls: int = 1) -> float:
    """The median of five timings, each the mean of this many calls."""
    timings = []
    for _ in range(5):
        start = time.perf_counter()
        for _ in range(calls):
            call()
        timings.append((time.perf_counter() - start) / calls)
    return statistics.median(timings)


def measure(name: str, accountant: str, epsilon: float, size: int) -> dict[str, float]:
    spec = Spec.parse(tomllib.loads(spec_text(epsilon, name, accountant)))
    noise = calibrate(spec, devices=size, min_honest=size)
    randomiser, channel = mechanism(spec), noise.channels[0]
    trusted = 2 / size / gaussian.largest_shift(epsilon, DELTA)
    check = partial(certifies, spec, noise, devices=size, min_honest=size, epsilon=epsilon)
    if not check():
        raise SystemExit(f"A device would refuse the plan for {name}, ε = {epsilon}, n = {size}.")
    return {
        "noise": math.sqrt(randomiser.variance(channel, size)) / trusted,
        "calibrate": seconds(partial(calibrate, spec, devices=size, min_honest=size)),
        "check": seconds(check, 3),
        "sample": seconds(partial(randomiser.sample, channel, 0.3), 100),
    }


def noise_ratio(masks: str, epsilon: float, size: int, labels: int = 0) -> float:
    """At the default allowances, with everyone counted: the worst case for "both".

    With labels, it is for the mean of one of that many equal segments, at a bound, where its noise
    is largest. The trusted server has that segment alone, and its share of the budget.
    """
    table = tomllib.loads(spec_text(epsilon, "pbm", "tight")) | {"aggregation": {"masks": masks}}
    if labels:
        table["segments"] = [{"name": "s", "values": [str(i) for i in range(labels - 1)]}]
    spec = Spec.parse(table)
    noise = calibrate(spec, devices=size, min_honest=allowance(spec, size)[1])
    block = blocks(spec)[-1]
    trusted = 2 / size / gaussian.largest_shift(epsilon, DELTA) / math.sqrt(block.share)
    return math.sqrt(mechanism(spec).variance(noise.channels[block.start], size)) / trusted


def print_modes() -> None:
    sizes = [f"{n:,}" for n in SIZES]
    header("The same at the default allowances", "masks", "ε", *sizes)
    for masks, epsilon in itertools.product(MODES, EPSILONS):
        row(masks, f"{epsilon:g}", *(f"{noise_ratio(masks, epsilon, n):.3f}" for n in SIZES))
    header("A segment's mean ÷ a whole arm's, at ε = 1 and one share", "masks", "labels", *sizes)
    for masks, labels in itertools.product(MODES, (2, 50)):
        ratios = (
            noise_ratio(masks, 1, n, labels) / noise_ratio(masks, 1, n // labels) for n in SIZES
        )
        row(masks, labels, *(f"{ratio:.3f}" for ratio in ratios))


def plan_command(name: str, accountant: str, epsilon: float) -> tuple[float, float]:
    """Wall seconds and peak megabytes of `fedab plan` at the largest size."""
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, "spec.toml")
        path.write_text(spec_text(epsilon, name, accountant))
        program = Path(sys.executable).with_name("fedab")
        command = [program, "plan", path, "--devices", f"{SIZES[-1]},{SIZES[-1]}", "--json"]
        start = time.perf_counter()
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
            _, status, usage = os.wait4(process.pid, 0)
        elapsed = time.perf_counter() - start
    if status:
        raise SystemExit("`fedab plan` failed; its message is above.")
    return elapsed, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|")


def header(title: str, *cells: object) -> None:
    print(f"\n{title}\n")
    row(*cells)
    print("|---" * len(cells) + "|")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-command", action="store_true", help="do not time `fedab plan`")
    arguments = parser.parse_args()
    grid = list(itertools.product(EPSILONS, SIZES))
    results = {setting: {at: measure(*setting, *at) for at in grid} for setting in SETTINGS}

    header("Noise on the mean ÷ a trusted server's", "setting", "ε", *(f"{n:,}" for n in SIZES))
    for setting, epsilon in itertools.product(SETTINGS, EPSILONS):
        ratios = (f"{results[setting][epsilon, size]['noise']:.3f}" for size in SIZES)
        row(", ".join(setting), f"{epsilon:g}", *ratios)

    print_modes()

    header("The slowest over that grid", "setting", "calibration", "device's check", "one sample")
    for setting, result in results.items():
        planning, check, sample = (
            max(figures[key] for figures in result.values())
            for key in ("calibrate", "check", "sample")
        )
        row(
            ", ".join(setting),
            f"{planning * 1e3:.1f} ms",
            f"{check * 1e6:,.0f} µs",
            f"{sample * 1e6:.0f} µs",
        )

    if not arguments.no_command:
        header(f"`fedab plan` at {SIZES[-1]:,} an arm", "setting", "ε", "time", "memory")
        for setting, epsilon in itertools.product(SETTINGS[:2], EPSILONS[::2]):
            elapsed, megabytes = plan_command(*setting, epsilon)
            row(", ".join(setting), f"{epsilon:g}", f"{elapsed:.2f} s", f"{megabytes:.0f} MB")


if __name__ == "__main__":
    main()
