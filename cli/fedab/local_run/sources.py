"""From the options of `run` and `fleet` to a crowd of simulated people."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fedab.data import ReadOptions, Rows, read_rows, row_order
from fedab_common.errors import InvalidInput
from fedab_common.spec import Spec
from fedab_fleet.availability import Availability
from fedab_fleet.crowd import Crowd
from fedab_fleet.synthetic import Synthetic


@dataclass(frozen=True)
class Source:
    """The simulated people of a run, with what is known of where they came from."""

    crowd: Crowd
    warnings: tuple[str, ...] = ()  # only a replay knows of rows left out and values clipped
    truth: dict[tuple[str, str], float] | None = None  # by metric and arm
    caveats: tuple[str, ...] = ()
    name: str = "a synthetic fleet"
    arms_in_time: NDArray[np.int64] | None = None  # of a replay whose order is that of time
    rows: Rows | None = None  # of a replay, in the crowd's order


def gather(
    spec: Spec,
    data: object,
    arm_column: str | None,
    options: ReadOptions,
    outcomes: Sequence[str],
    devices: int | None,
    availability: Availability,
    seed: int | None,
    *,
    waves: int | None = None,
) -> Source:
    """Makes a crowd from the rows of `data` or, without it, of `devices` synthetic people.

    The data's devices arrive in order only with `waves` or a column of times.
    """
    if data is not None:
        if outcomes or devices is not None:
            raise InvalidInput(
                "With --data the people come from the file, so leave out --devices and --outcome."
            )
        if arm_column is None:
            raise InvalidInput("Say which column of the data holds the arm, with --arm-column.")
        rows = read_rows(data, spec, arm_column, options)
        warnings = (*rows.warnings, *row_order.order_warnings(rows, waves))
        in_time = rows.arms if waves is not None or rows.in_order_of_time else None
        if in_time is None:
            rows = row_order.shuffled(rows)
        crowd = Crowd.replayed(spec, rows.arms, dict(rows.values), availability, seed)
        return Source(crowd, warnings, None, rows.caveats, rows.source, in_time, rows)
    options.check_without_data()
    if devices is None or arm_column is not None:
        raise InvalidInput(
            "Give --data FILE with --arm-column COL, or --devices N for a synthetic fleet."
        )
    return synthetic(spec, outcomes, devices, availability, seed)


def synthetic(
    spec: Spec, outcomes: Sequence[str], devices: int, availability: Availability, seed: int | None
) -> Source:
    """Makes a crowd whose values are drawn from `outcomes`, and works out its true effects."""
    source = Synthetic.parse(spec, outcomes)
    truth = {
        (metric.name, arm): source.effect(metric, index)
        for metric in spec.metrics
        for index, arm in enumerate(spec.arms)
        if index
    }
    return Source(Crowd.drawn(spec, source, devices, availability, seed), truth=truth)
