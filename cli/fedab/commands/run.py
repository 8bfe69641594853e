"""`fedab run` and `fedab demo`."""

from typing import TYPE_CHECKING, Annotated

import typer

from fedab.commands import options
from fedab.commands.fleet import Batch
from fedab.commands.output import check_report_path, deliver
from fedab_common.errors import InvalidInput

if TYPE_CHECKING:
    from pathlib import Path

    from fedab.local_run.api import Setup
    from fedab.local_run.sources import Source
    from fedab_common.spec import Spec

_DEMO_SPEC = {
    "name": "demo",
    "arms": ["control", "treatment"],
    "privacy": {"epsilon": 1.0, "delta": 1e-6},
    "metrics": [{"name": "converted", "bounds": [0, 1]}],
}
_DEMO_OUTCOME = "converted=bernoulli(0.30);bernoulli(0.40)"


def run(
    spec_file: options.SpecFile,
    data: options.Data = None,
    arm_column: options.ArmColumn = None,
    id_column: options.IdColumn = None,
    time_column: options.TimeColumn = None,
    where: options.Where = None,
    event_id_column: options.EventIdColumn = None,
    dropout: options.Dropout = "0",
    waves: options.Waves = None,
    returning: Annotated[
        float,
        typer.Option(
            "--return", metavar="P", help="The chance that a dropout joins the next wave."
        ),
    ] = 1.0,
    faulty: options.Faulty = 0,
    masks: Annotated[
        options.Masks | None,
        typer.Option(
            help="Whom devices mask with, in place of the spec's. A trustee is started if needed."
        ),
    ] = None,
    json: options.Json = False,
    report: options.Report = None,
    devices: options.Devices = None,
    outcomes: options.Outcomes = None,
    seed: options.Seed = None,
    processes: options.Processes = None,
    batch: Batch = True,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    sheet: options.Sheet = None,
) -> None:
    """Run an experiment on this machine, with the people in a file or with simulated ones."""
    from fedab.data import ReadOptions, load_spec
    from fedab.local_run import api, sources
    from fedab_fleet.availability import Availability

    spec = api.for_local_run(load_spec(spec_file), replay=data is not None)
    reading = ReadOptions.parse(
        encoding, decimal, sheet, id_column, time_column, where, event_id_column
    )
    availability = Availability.parse(dropout, returning=returning, faulty=faulty)
    source = sources.gather(
        spec,
        data,
        arm_column,
        reading,
        outcomes or (),
        devices,
        availability,
        seed,
        waves=waves,
    )
    _run(spec, source, api.Setup(waves, masks, processes, batch), json, report)


def demo(
    context: typer.Context,
    devices: Annotated[
        int, typer.Option(metavar="N", help="The people in both arms together.")
    ] = 2000,
    dropout: options.Dropout = "0.1",
    waves: Annotated[
        int | None,
        typer.Option(
            metavar="W", min=1, help="Take a result after each of W equal parts of the people."
        ),
    ] = None,
    masks: Annotated[
        options.Masks | None, typer.Option(help="Whom devices mask with; by default, their peers.")
    ] = None,
    json: options.Json = False,
    report: options.Report = None,
    seed: options.Seed = None,
    processes: options.Processes = None,
    web: Annotated[
        bool, typer.Option("--web", help="Serve a small shop, whose visitor joins the crowd.")
    ] = False,
    seconds: Annotated[
        float | None, typer.Option(metavar="S", min=0, help="With --web, stop after this long.")
    ] = None,
) -> None:
    """Run the whole system on a fleet whose true effect is known."""
    if web:
        return _web_demo(context, seconds)
    if seconds is not None:
        raise InvalidInput("--seconds goes with --web. Without it, the demo ends by itself.")

    from fedab.local_run import api, sources
    from fedab_common.spec import Spec
    from fedab_fleet.availability import Availability

    spec = api.for_local_run(Spec.parse(_DEMO_SPEC), replay=False)
    availability = Availability.parse(dropout, returning=1)
    source = sources.synthetic(spec, [_DEMO_OUTCOME], devices, availability, seed)
    return _run(spec, source, api.Setup(waves, masks, processes), json, report)


def _web_demo(context: typer.Context, seconds: float | None) -> None:
    from fedab.webdemo.demo import serve_demo

    for name in sorted(context.params.keys() - {"web", "seconds"}):
        if (source := context.get_parameter_source(name)) and source.name == "COMMANDLINE":
            raise InvalidInput(f"--web has its own experiment and crowd, and takes no --{name}.")
    serve_demo(seconds)


def _run(spec: "Spec", source: "Source", setup: "Setup", json: bool, report: "Path | None") -> None:
    from fedab.local_run import api
    from fedab.views.status import live_status

    check_report_path(report)
    with live_status(len(source.crowd)) as progress:
        result = api.run_source(spec, source, setup, progress)
    deliver(result, json, report, source.truth)
