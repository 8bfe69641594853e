"""A whole experiment on this machine: estimator, aggregator and fleet, as real processes."""

import os
import time
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import Any

import numpy as np

from fedab import sources
from fedab.analyst import Analyst
from fedab.cluster import local_cluster
from fedab.records import Result, Status
from fedab_client.fleet import supervisor
from fedab_client.fleet.datafile import ReadOptions
from fedab_client.fleet.habits import Habits
from fedab_client.fleet.orders import Orders
from fedab_common import limits, planning
from fedab_common.errors import InvalidInput
from fedab_common.spec import Spec
from fedab_common.specfile import load_spec
from fedab_server import sample_ratio

_POLL_SECONDS = 0.2


def run(
    spec: str | PathLike[str] | Mapping[str, Any] | Spec,
    data: object = None,
    *,
    arm_column: str | None = None,
    devices: int | None = None,
    outcomes: Sequence[str] = (),
    dropout: float | Sequence[float] = 0.0,
    seed: int | None = None,
    processes: int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    progress: Callable[[Status], object] | None = None,
) -> Result:
    """Takes every row of `data`, as one device, through the real protocol.

    `data` is a file's path, or a pandas or Polars frame. Without it, `devices` synthetic devices
    draw from `outcomes`. `dropout` is one fraction, or one for each of the four steps. `seed`
    fixes who drops out and the synthetic outcomes; it never fixes keys or noise.
    """
    loaded = for_local_run(load_spec(spec), replay=data is not None)
    options, habits = ReadOptions(encoding, decimal, sheet), Habits.parse(dropout)
    source = sources.gather(loaded, data, arm_column, options, outcomes, devices, habits, seed)
    return run_source(loaded, source, processes, progress)


def for_local_run(spec: Spec, *, replay: bool) -> Spec:
    """A file fixes the arms; and a step ends when the fleet is through it, not by the clock."""
    aggregation = spec.aggregation.model_copy(
        update={"step_seconds": (float(limits.MAX_STEP_SECONDS),) * 4}
    )
    assignment = "device" if replay else spec.assignment
    return spec.model_copy(update={"aggregation": aggregation, "assignment": assignment})


def run_source(
    spec: Spec,
    source: sources.Source,
    processes: int | None,
    progress: Callable[[Status], object] | None,
) -> Result:
    _check_sizes(spec, source)
    with (
        local_cluster() as cluster,
        Analyst(cluster.server, token=cluster.analyst_token, patience=30) as analyst,
    ):
        analyst.create(spec)
        orders = Orders(spec, source.crowd, cluster.server, enrolment_key=cluster.enrolment_key)
        with supervisor.launch(
            orders, default_processes() if processes is None else processes
        ) as fleet:
            while True:
                finished, status = fleet.tally().finished, analyst.status(spec.name)
                if progress:
                    progress(status)
                if status.state not in ("enrolling", "collecting"):
                    break
                if status.state == "enrolling" and finished >= 0:
                    analyst.collect(spec.name)
                elif status.seconds_left is not None and finished >= status.step:
                    analyst.advance(spec.name, step=status.step)
                time.sleep(_POLL_SECONDS)
        result = analyst.result(spec.name)
    return result.model_copy(update={"warnings": source.warnings + result.warnings})


def default_processes() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, 8)


def _check_sizes(spec: Spec, source: sources.Source) -> None:
    """What would stop the collection is said before any process starts."""
    if source.crowd.arms is not None:
        sizes = np.bincount(source.crowd.arms, minlength=len(spec.arms)).tolist()
        try:
            planning.make_plan(spec, sizes)
        except InvalidInput as error:
            notes = (str(error), *source.warnings, sample_ratio.mismatch(spec, sizes))
            raise InvalidInput(" ".join(filter(None, notes))) from None
