"""Rolls event logs up to people: peak memory, and CPU time against the number of rows."""

import argparse
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from fedab.data import ReadOptions, read_rows
from fedab_common.spec import Spec

SPEC = Spec.parse(
    {
        "name": "log",
        "arms": ["control", "treatment"],
        "privacy": {"epsilon": 1.0, "delta": 1e-6},
        "metrics": [
            {"name": "clicked", "bounds": [0, 1], "combine": "max"},
            {"name": "spend", "bounds": [0, 500], "combine": "sum", "missing": 0},
            {"name": "load_ms", "bounds": [0, 10_000], "combine": "mean", "missing": "skip"},
        ],
        "segments": [{"name": "country", "values": ["de", "fr", "us"]}],
    }
)
COUNTRIES = ("de", "fr", "us", "br")
PART = 100_000


def write_log(path: Path, rows: int, people: int) -> None:
    """Everybody appears equally often, scattered over the file, under an id as long as a UUID."""
    rng = np.random.default_rng(0)
    order = rng.permutation(rows).astype(np.int32) % people
    with path.open("w") as file:
        file.write("time,user_id,variant,country,clicked,spend,load_ms\n")
        for start in range(0, rows, PART):
            who = order[start : start + PART].tolist()
            cents = (rng.integers(100, 9000, len(who)) * (rng.random(len(who)) < 0.05)).tolist()
            loads = rng.lognormal(6.5, 0.6, len(who)).astype(int).tolist()
            file.writelines(
                f"{1_700_000_000 + start},{person:036x},{SPEC.arms[person % 2]},"
                f"{COUNTRIES[person // 2 % 4]},{load % 2},{paid / 100 if paid else ''},{load}\n"
                for person, paid, load in zip(who, cents, loads, strict=True)
            )


def roll_up(path: Path) -> tuple[int, float, int]:
    """What `run` and `simulate` do with --id-column: the people, CPU seconds and peak bytes."""
    started = time.process_time()
    rows = read_rows(path, SPEC, "variant", ReadOptions(id_column="user_id"))
    seconds = time.process_time() - started
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return len(rows.arms), seconds, peak * (1 if sys.platform == "darwin" else 1024)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000, help="of the larger log")
    parser.add_argument("--each", type=int, nargs="+", default=[10, 1], help="rows a person")
    options = parser.parse_args()
    print("| rows | people | file, MB | peak memory, MB | CPU, s | CPU against a tenth |")
    print("|---:|---:|---:|---:|---:|---:|")
    # A fresh process for each call, so that one's peak does not hide another's.
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, max_tasks_per_child=1) as pool,
    ):
        path = Path(folder) / "log.csv"
        for each in options.each:
            tenth = 0.0
            for rows in (options.rows // 10, options.rows):
                pool.submit(write_log, path, rows, rows // each).result()
                people, seconds, peak = pool.submit(roll_up, path).result()
                assert people == rows // each
                print(
                    f"| {rows:,} | {people:,} | {path.stat().st_size / 1e6:,.0f} | "
                    f"{peak / 1e6:,.0f} | {seconds:.1f} | "
                    f"{f'{seconds / tenth:.1f}' if tenth else ''} |",
                    flush=True,
                )
                tenth = seconds


if __name__ == "__main__":
    main()
