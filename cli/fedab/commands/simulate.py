"""`fedab simulate`."""

from typing import Annotated

import typer

from fedab.commands.options import (
    ArmColumn,
    Data,
    Decimal,
    Encoding,
    Json,
    Outcomes,
    Sheet,
    SpecFile,
)


def simulate(
    spec: SpecFile,
    data: Data = None,
    arm_column: ArmColumn = None,
    outcomes: Outcomes = None,
    devices: Annotated[
        str | None,
        typer.Option(metavar="N,N", help="Each arm's size; by default the file's, or about 1,000."),
    ] = None,
    repeats: Annotated[int, typer.Option(help="How many experiments to simulate.")] = 2_000,
    seed: Annotated[int, typer.Option(help="The same seed gives the same output.")] = 0,
    dropout: Annotated[float, typer.Option(help="The fraction that does not report.")] = 0.0,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    as_json: Json = False,
) -> None:
    """Measure the intervals' coverage, width and power by Monte Carlo. Needs no server."""
    from fedab.planning import sizes
    from fedab.simulation import run
    from fedab.views import planning, terminal

    with terminal.console(stderr=True).status("Simulating"):
        result = run.simulate(
            spec,
            data,
            arm_column=arm_column,
            outcomes=outcomes or (),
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
