"""Whether cost grows with an experiment's age, or faster than its size."""

import argparse
import os
import statistics
from collections import Counter

import fedab
from benchmarks.cost import SPEC, show
from benchmarks.meter import Meter, descendants, measure_run
from fedab_common.processes import QUIET_LIBRARIES

_COMPARED = 10  # waves at each end, as one alone is too short to measure


def waves(count: int, each: int) -> None:
    """A tenth of each wave drops out, and half of those never return."""
    ends: list[Counter[str]] = []
    with Meter(descendants) as meter:

        def note(status: fedab.Status) -> None:
            if sum(wave.state != "running" for wave in status.waves) > len(ends):
                ends.append(meter.cpu_now())

        fedab.run(
            SPEC, devices=count * each, waves=count, dropout=0.1, returning=0.5, progress=note
        )
    print(f"{len(ends)} waves of {each} new devices. The first pays for start-up, and is left out.")
    for role in ("aggregator", "fleet"):
        early = (ends[_COMPARED][role] - ends[0][role]) / _COMPARED
        # The last wave is left out too, as the fleet exits during it.
        late = (ends[-2][role] - ends[-2 - _COMPARED][role]) / _COMPARED
        show(f"CPU a wave, {role}", f"{early:.2f} s, then {late:.2f} s = {late / early:.2f} ×")


def reports(sizes: list[int]) -> None:
    first = None
    for devices in sizes:
        usage = measure_run([str(SPEC), "--devices", str(devices), "--masks", "trustee"])
        counted = sum(arm["reported"] for arm in usage.output["arms"])
        print(f"With a trustee: {counted:,} of {devices:,} devices counted, {usage.seconds:.0f} s")
        agreement = statistics.median(usage.agreement_seconds)
        each = {"time": usage.seconds / devices, "CPU": usage.cpu["all"] / devices}
        first = first or {name: value / agreement for name, value in each.items()}
        for name, value in each.items():
            growth = value / agreement / first[name]
            show(f"{name} a device", f"{value * 1e3:.2f} ms = {growth:.2f} × the first run's")
        for role in ("aggregator", "trustee", "fleet"):
            show(f"memory, {role}", f"{usage.memory[role] / 1e6:.0f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    kinds = parser.add_subparsers(dest="kind", required=True)
    age = kinds.add_parser("waves")
    age.add_argument("--count", type=int, default=102)
    age.add_argument("--each", type=int, default=200)
    kinds.add_parser("reports").add_argument("sizes", type=int, nargs="*", default=[10**5, 10**6])
    arguments = parser.parse_args()
    os.environ.update(QUIET_LIBRARIES)
    if arguments.kind == "waves":
        waves(arguments.count, arguments.each)
    else:
        reports(arguments.sizes)


if __name__ == "__main__":
    main()
