"""Reads event logs with `fedab plan`: peak memory, and CPU time against the number of rows."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

SPEC = """
name = "log"
arms = ["control", "treatment"]
privacy = { epsilon = 1.0, delta = 1e-6 }
aggregation = { masks = "trustee" }
waves = { devices = 1000000, window_seconds = 604800 }
metrics = [
    { name = "clicked", bounds = [0, 1], combine = "max", missing = 0 },
    { name = "spend", bounds = [0, 500], combine = "sum", missing = 0 },
    { name = "load_ms", bounds = [0, 10000], combine = "mean", missing = "skip" },
]
segments = [{ name = "country", values = ["de", "fr", "us"] }]
"""
FLAGS = "--arm-column variant --id-column user_id --time-column time --event-id-column event_id"
ARMS, COUNTRIES = ("control", "treatment"), ("de", "fr", "us", "br")
PART = 100_000
ROWS_FOR_A_REPEAT = 100


def write_log(path: Path, rows: int, people: int) -> None:
    """Four weeks in no order, with ids as long as a UUID. One event of each person has the arm."""
    rng = np.random.default_rng(0)
    events = rng.permutation(rows) % (rows - rows // ROWS_FOR_A_REPEAT)
    with path.open("w") as file:
        file.write("event_id,time,user_id,variant,country,clicked,spend,load_ms\n")
        for start in range(0, rows, PART):
            some = events[start : start + PART]
            mixed = some * 2_654_435_761 % 2**32  # so that an event's repeat has the same cells
            times = (np.datetime64("2026-03-01T00:00:00") + mixed % (28 * 86_400)).astype(str)
            cents = np.where(mixed % 20, 0, 100 + mixed % 8_900)
            columns = (some, times, some % people, cents, 200 + mixed % 1_999)
            file.writelines(
                f"{event:036x},{time}Z,{person:036x},{ARMS[person % 2] if event < people else ''},"
                f"{COUNTRIES[person // 2 % 4]},{load % 2},{paid / 100 if paid else ''},{load}\n"
                for event, time, person, paid, load in zip(
                    *(column.tolist() for column in columns), strict=True
                )
            )


def plan(spec: Path, log: Path) -> tuple[dict, float, int]:
    """The command's output, CPU seconds and peak bytes."""
    words = [sys.executable, "-m", "fedab", "plan", spec, "--data", log, *FLAGS.split(), "--json"]
    with subprocess.Popen(words, stdout=subprocess.PIPE) as command:
        output = command.stdout.read()
        _, status, usage = os.wait4(command.pid, 0)
    assert status == 0
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return json.loads(output), usage.ru_utime + usage.ru_stime, peak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000, help="of the larger log")
    parser.add_argument("--each", type=int, nargs="+", default=[10, 1], help="events a person")
    options = parser.parse_args()
    print("| rows | people | file, MB | peak memory, MB | CPU, s | CPU against a tenth |")
    print("|---:|---:|---:|---:|---:|---:|")
    # A child starts from its parent's peak, so another process writes the log.
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1) as pool:
        spec, log = Path(folder) / "log.toml", Path(folder) / "log.csv"
        spec.write_text(SPEC)
        for each in options.each:
            tenth = 0.0
            for rows in (options.rows // 10, options.rows):
                repeats = rows // ROWS_FOR_A_REPEAT
                people = (rows - repeats) // each
                pool.submit(write_log, log, rows, people).result()
                sizing, seconds, peak = plan(spec, log)
                said = " ".join(sizing["warnings"])
                left_out = people - sum(arm["devices"] for arm in sizing["arms"])
                assert not left_out or f"Left out {left_out:,} people whose window" in said
                assert f"Left out {repeats:,} rows whose" in said
                print(
                    f"| {rows:,} | {people:,} | {log.stat().st_size / 1e6:,.0f} | "
                    f"{peak / 1e6:,.0f} | {seconds:.1f} | "
                    f"{f'{seconds / tenth:.1f}' if tenth else ''} |",
                    flush=True,
                )
                tenth = seconds


if __name__ == "__main__":
    main()
