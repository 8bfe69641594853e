"""From the options of `run` and `fleet` to a crowd of simulated people."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from fedab.data import ReadOptions, read_rows, row_order
from fedab_client.fleet.availability import Availability
from fedab_client.fleet.crowd import Crowd
from fedab_client.fleet.synthetic import Synthetic
from fedab_common.errors import InvalidInput
from fedab_common.spec import Spec


@dataclass(frozen=True)
class Source:
    crowd: Crowd
    warnings: tuple[str, ...] = ()  # only a replay knows of rows left out and values clipped
    truth: dict[tuple[str, str], float] | None = None  # by metric and arm
    caveats: tuple[str, ...] = ()
    name: str = "a synthetic fleet"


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
    in_order: bool = False,
) -> Source:
    """`in_order` says that the order of the data's rows is that of time."""
    if data is not None:
        if outcomes or devices is not None:
            raise InvalidInput(
                "--data gives one device a row, so leave out --devices and --outcome."
            )
        if arm_column is None:
            raise InvalidInput("Say which column of the data holds the arm, with --arm-column.")
        rows = read_rows(data, spec, arm_column, options)
        if not in_order:
            warnings = (*rows.warnings, *row_order.unused(rows))
            rows = replace(row_order.shuffled(rows), warnings=warnings)
        crowd = Crowd.replayed(spec, rows.arms, dict(rows.values), availability, seed)
        return Source(crowd, rows.warnings, caveats=rows.caveats, name=rows.source)
    if options.id_column is not None:
        raise InvalidInput("--id-column names a column of a file, so it needs --data.")
    if devices is None or arm_column is not None:
        raise InvalidInput(
            "Give --data FILE with --arm-column COL, or --devices N for a synthetic fleet."
        )
    return synthetic(spec, outcomes, devices, availability, seed)


def synthetic(
    spec: Spec, outcomes: Sequence[str], devices: int, availability: Availability, seed: int | None
) -> Source:
    source = Synthetic.parse(spec, outcomes)
    truth = {
        (metric.name, arm): source.effect(metric, index)
        for metric in spec.metrics
        for index, arm in enumerate(spec.arms)
        if index
    }
    return Source(Crowd.drawn(spec, source, devices, availability, seed), truth=truth)
