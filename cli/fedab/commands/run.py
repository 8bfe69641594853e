"""`fedab run`, `fedab demo` and `fedab analyse`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option

from fedab.commands import options
from fedab.commands.output import check_report_path, deliver
from fedab_common.errors import InvalidInput

_DEMO_SPEC = {
    "name": "demo",
    "arms": ["control", "treatment"],
    "privacy": {"epsilon": 1.0, "delta": 1e-6},
    "metrics": [{"name": "converted", "bounds": [0, 1]}],
}
_DEMO_OUTCOME = "converted=bernoulli(0.30);bernoulli(0.40)"


@options.reads_files
def run(
    spec_file: options.SpecFile,
    *,
    files: options.DataFiles,
    dropout: options.Dropout = "0",
    waves: options.Waves = None,
    returning: Annotated[
        str, options.returning("The chance that a dropout joins the next wave.")
    ] = "1",
    missing_at_random: options.MissingAtRandom = None,
    faulty: options.Faulty = 0,
    masks: Annotated[
        options.Masks | None,
        Option(
            help="Whom devices mask with, in place of the spec's. A trustee is started if needed."
        ),
    ] = None,
    json: options.Json = False,
    report: options.Report = None,
    export: Annotated[
        Path | None,
        Option(metavar="FILE.json", help="Also write the released sums, for `fedab analyse`."),
    ] = None,
    devices: options.Devices = None,
    outcomes: options.Outcomes = None,
    seed: options.Seed = None,
    processes: options.Processes = None,
    batch: options.Batch = True,
) -> None:
    """Run an experiment on this machine, with the people in a file or with simulated ones."""
    _run(
        spec_file,
        json,
        report,
        devices=devices,
        outcomes=outcomes or (),
        dropout=dropout,
        waves=waves,
        returning=returning,
        missing_at_random=missing_at_random,
        faulty=faulty,
        masks=masks,
        seed=seed,
        processes=processes,
        batch=batch,
        export=export,
        **vars(files),
    )


def demo(
    context: Context,
    devices: Annotated[int, Option(metavar="N", help="The people in both arms together.")] = 2000,
    dropout: options.Dropout = "0.1",
    waves: Annotated[
        int | None,
        Option(metavar="W", min=1, help="Take a result after each of W equal parts of the people."),
    ] = None,
    masks: Annotated[
        options.Masks | None, Option(help="Whom devices mask with; by default, their peers.")
    ] = None,
    json: options.Json = False,
    report: options.Report = None,
    seed: options.Seed = None,
    processes: options.Processes = None,
    web: Annotated[
        bool, Option("--web", help="Serve a small shop, whose visitor joins the crowd.")
    ] = False,
    seconds: Annotated[
        float | None, Option(metavar="S", min=0, help="With --web, stop after this long.")
    ] = None,
) -> None:
    """Run the whole system on a fleet whose true effect is known."""
    if web:
        return _web_demo(context, seconds)
    if seconds is not None:
        raise InvalidInput("--seconds goes with --web. Without it, the demo ends by itself.")
    return _run(
        _DEMO_SPEC,
        json,
        report,
        devices=devices,
        outcomes=[_DEMO_OUTCOME],
        dropout=dropout,
        waves=waves,
        masks=masks,
        seed=seed,
        processes=processes,
    )


@options.analyses
def analyse(
    file: Annotated[Path, Argument(metavar="FILE.json", help="An export.")],
    analysis: options.AnalysisOptions,
    json: options.Json = False,
    report: options.Report = None,
) -> None:
    """Show the result of an exported experiment, with no server.

    The options replace those of the spec's [analysis] table, which costs no privacy.
    """
    from fedab.analysis import analyse

    check_report_path(report)
    deliver(analyse(file, **vars(analysis)), json, report)


def _web_demo(context: Context, seconds: float | None) -> None:
    from fedab.webdemo.demo import serve_demo

    for name in sorted(context.params.keys() - {"web", "seconds"}):
        if (source := context.get_parameter_source(name)) and source.name == "COMMANDLINE":
            raise InvalidInput(f"--web has its own experiment and crowd, and takes no --{name}.")
    serve_demo(seconds)


def _run(spec: Path | dict[str, Any], json: bool, report: Path | None, **arguments: Any) -> None:
    """Calls `fedab.run` with progress bars, and prints its result."""
    from fedab.local_run import api

    check_report_path(report)
    with api.ProgressBars() as bars:
        result = api.run(spec, progress=bars, **arguments)
    deliver(result, json, report, bars.source.truth)
