"""`fedab simulate`."""

from typing import Annotated

import typer

from fedab.commands import options

Masks = Annotated[
    options.Masks | None,
    typer.Option(help="Whom devices mask with, in place of the spec's."),
]
NeverCounted = Annotated[
    str, typer.Option(metavar="F", help="The fraction that is never counted, such as 0.1 or 10%.")
]
Skipped = Annotated[
    list[str] | None,
    typer.Option(
        "--skipped",
        metavar="METRIC=X",
        help='The share of devices without a value, for a metric with missing = "skip".',
    ),
]


def simulate(
    spec: options.SpecFile,
    data: options.Data = None,
    arm_column: options.ArmColumn = None,
    id_column: options.IdColumn = None,
    time_column: options.TimeColumn = None,
    where: options.Where = None,
    event_id_column: options.EventIdColumn = None,
    outcomes: options.Outcomes = None,
    skipped: Skipped = None,
    devices: Annotated[
        str | None, options.arm_sizes("By default the file's, or the spec's, or 1,000 each.")
    ] = None,
    waves: options.Waves = None,
    masks: Masks = None,
    repeats: Annotated[int, typer.Option(help="How many experiments to simulate.")] = 2_000,
    seed: Annotated[int, typer.Option(help="The same seed gives the same output.")] = 0,
    dropout: NeverCounted = "0",
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    sheet: options.Sheet = None,
    as_json: options.Json = False,
) -> None:
    """Repeat an experiment many times, and measure its verdicts and intervals. Needs no server."""
    from fedab.planning import named_options, sizes
    from fedab.simulation import api
    from fedab.views import planning, terminal

    with terminal.console(stderr=True).status("Simulating"):
        result = api.simulate(
            spec,
            data or None,
            arm_column=arm_column,
            id_column=id_column,
            time_column=time_column,
            where=where,
            event_id_column=event_id_column,
            outcomes=outcomes or (),
            skipped=named_options.from_flags("skipped", skipped),
            waves=waves,
            masks=masks,
            devices=None if devices is None else sizes.parse(devices),
            repeats=repeats,
            seed=seed,
            dropout=dropout,
            encoding=encoding,
            decimal=decimal,
            sheet=sheet,
        )
    if as_json:
        terminal.print_json(result.to_dict())
    else:
        planning.show(planning.of_simulation(result))
