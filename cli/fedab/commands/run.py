"""`fedab run` and `fedab demo`."""

from typing import TYPE_CHECKING, Annotated

import typer

from fedab.commands import options
from fedab.commands.output import check_report_path, deliver

if TYPE_CHECKING:
    from pathlib import Path

    from fedab.sources import Source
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
    dropout: options.Dropout = "0",
    json: options.Json = False,
    report: options.Report = None,
    devices: options.Devices = None,
    outcomes: options.Outcomes = None,
    seed: options.Seed = None,
    processes: options.Processes = None,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    sheet: options.Sheet = None,
) -> None:
    """Replay a file through the real protocol, one device a row."""
    from fedab import local, sources
    from fedab.data import ReadOptions
    from fedab.data.specfile import load_spec
    from fedab_client.fleet.habits import Habits

    spec = local.for_local_run(load_spec(spec_file), replay=data is not None)
    reading, habits = ReadOptions(encoding, decimal, sheet), Habits.parse(dropout)
    source = sources.gather(spec, data, arm_column, reading, outcomes or (), devices, habits, seed)
    _run(spec, source, processes, json, report)


def demo(
    devices: Annotated[int, typer.Option(metavar="N", help="The size of the fleet.")] = 2000,
    dropout: options.Dropout = "0.1",
    json: options.Json = False,
    report: options.Report = None,
    seed: options.Seed = None,
    processes: options.Processes = None,
) -> None:
    """Run the whole system on a fleet whose true effect is known."""
    from fedab import local, sources
    from fedab_client.fleet.habits import Habits
    from fedab_common.spec import Spec

    spec = local.for_local_run(Spec.parse(_DEMO_SPEC), replay=False)
    source = sources.synthetic(spec, [_DEMO_OUTCOME], devices, Habits.parse(dropout), seed)
    _run(spec, source, processes, json, report)


def _run(
    spec: "Spec", source: "Source", processes: int | None, json: bool, report: "Path | None"
) -> None:
    from fedab import local
    from fedab.views.status import live_status

    check_report_path(report)
    with live_status(len(source.crowd)) as progress:
        result = local.run_source(spec, source, processes, progress)
    deliver(result, json, report, source.truth)
