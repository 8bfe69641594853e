"""A whole experiment on this machine: estimator, aggregator and fleet, as real processes."""

import time
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import Any

import numpy as np

from fedab import sources
from fedab.analyst import Analyst
from fedab.cluster import local_cluster
from fedab.data import ReadOptions
from fedab.data.specfile import load_spec
from fedab.printable import Result, Status
from fedab_client.fleet import supervisor
from fedab_client.fleet.habits import Habits
from fedab_client.fleet.orders import Orders
from fedab_common import limits
from fedab_common.errors import NOTHING_RELEASED, Aborted, InvalidInput
from fedab_common.plan import rules
from fedab_common.spec import Spec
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
        orders = Orders(spec, source.crowd, cluster.server, enrolment_key=cluster.enrolment_key)
        try:
            result = conduct(analyst, orders, processes, progress)
        except Aborted as error:
            cause = str(error).partition(NOTHING_RELEASED)[0]
            remedy = "Lower --dropout, or raise max_dropout in the spec."
            raise Aborted(
                " ".join((f"{cause}{NOTHING_RELEASED}", remedy, *source.warnings))
            ) from None
    return result.model_copy(update={"warnings": source.warnings + result.warnings})


def conduct(
    analyst: Analyst,
    orders: Orders,
    processes: int | None = None,
    progress: Callable[[Status], object] | None = None,
) -> Result:
    """Creates the experiment, and closes each step as soon as the fleet is through it."""
    name = analyst.create(orders.spec).name
    with supervisor.launch(orders, processes) as fleet:
        while True:
            finished, status = fleet.tally().finished, analyst.status(name)
            if progress:
                progress(status)
            if status.state == "enrolling":
                if finished >= 0:
                    analyst.collect(name)
            elif status.state != "collecting":
                return analyst.result(name)
            elif status.seconds_left is not None and finished >= status.step:
                analyst.advance(name, step=status.step)
            time.sleep(_POLL_SECONDS)


def _check_sizes(spec: Spec, source: sources.Source) -> None:
    """What would stop the collection is said before any process starts."""
    if source.crowd.arms is not None:
        sizes = np.bincount(source.crowd.arms, minlength=len(spec.arms)).tolist()
        try:
            rules.make_plan(spec, sizes)
        except InvalidInput as error:
            notes = (str(error), *source.warnings, sample_ratio.mismatch(spec, sizes))
            raise InvalidInput(" ".join(filter(None, notes))) from None
