"""`fedab experiment`: the analyst's side of a running server."""

import time
from collections.abc import Callable
from json import dumps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option, Typer

from fedab.commands import options
from fedab.commands.output import check_report_path, deliver, emit
from fedab.views.terminal import console, print_json
from fedab_common.errors import Aborted, InvalidInput, OutOfStep

if TYPE_CHECKING:
    from fedab.analyst import Analyst
    from fedab.printable import Status

app = Typer(no_args_is_help=True, help="Create, ramp, analyse and stop experiments on a server.")

_TRAFFIC = "The share of new devices that is admitted, such as 10%."
_SignedBy = Annotated[
    list[Path] | None,
    Option(metavar="FILE", help="A public key whose signed tokens admit. Repeat for more."),
]


def _connect(
    server: options.Server = options.LOCAL_SERVER,
    analyst_token: options.AnalystToken = None,
    ca: options.Ca = None,
    insecure: options.Insecure = False,
    patience: options.Patience = 5.0,
) -> "Analyst":
    from fedab.analyst import Analyst

    return Analyst(server, token=analyst_token, ca=ca, insecure=insecure, patience=patience)


def _command(name: str | None = None) -> Callable[[options.Command], options.Command]:
    """Registers a subcommand whose `analyst` is made from the options of `_connect`."""
    return lambda command: app.command(name)(options.group("analyst", _connect, last=True)(command))


def _show(status: "Status", json: bool) -> None:
    if json:
        print_json(status)
    else:
        console().print(str(status), soft_wrap=True)


def _enrolled(status: "Status") -> int:
    return sum(arm.enrolled for arm in status.arms)


def _follow(analyst: "Analyst", name: str, wave: int | None = None) -> "Status":
    from fedab.views.status import live_status

    with live_status() as progress:
        status = analyst.wait(name, progress=progress, wave=wave)
    followed = next((each for each in status.waves if each.number == wave), status)
    if followed.state != "released":
        raise Aborted(status.reason or followed.reason or "The experiment was cancelled.")
    return status


@_command()
def create(
    analyst: "Analyst",
    spec_file: options.SpecFile,
    traffic: Annotated[str | None, Option(metavar="SHARE", help=_TRAFFIC)] = None,
    signed_by: _SignedBy = None,
    json: options.Json = False,
) -> None:
    """Create an experiment and open its enrolment."""
    _show(analyst.create(spec_file, traffic=traffic, signed_by=signed_by or ()), json)


@_command()
def traffic(
    analyst: "Analyst",
    name: options.Experiment,
    share: Annotated[str, Argument(help=_TRAFFIC)],
    json: options.Json = False,
) -> None:
    """Set the share of new devices that is admitted. The others see the control."""
    _show(analyst.traffic(name, share), json)


@_command()
def stop(
    analyst: "Analyst",
    name: options.Experiment,
    show: Annotated[
        str | None, Option(metavar="ARM", help="The arm to show; by default the control.")
    ] = None,
    json: options.Json = False,
) -> None:
    """Close enrolment, and have every device show one arm. What was collected still counts."""
    _show(analyst.stop(name, show=show), json)


@_command()
def rollout(analyst: "Analyst", name: options.Experiment, json: options.Json = False) -> None:
    """Print the arms, weights and traffic as JSON, for a page to inline in its script."""
    del json  # it is JSON either way
    print(dumps(analyst.rollout(name)).replace("<", "\\u003c"))


@_command("list")
def list_experiments(analyst: "Analyst", json: options.Json = False) -> None:
    """List the server's experiments."""
    from fedab.views.status import columns, summary

    found = analyst.experiments()
    if json:
        print_json({"experiments": found})
    else:
        rows = [[s.name, summary(s), f"{_enrolled(s):,}"] for s in found]
        console().print(columns([["name", "state", "enrolled"], *rows], 2), soft_wrap=True)


@_command()
def status(
    analyst: "Analyst",
    name: options.Experiment,
    watch: Annotated[bool, Option("--watch", help="Follow the experiment to its end.")] = False,
    json: options.Json = False,
) -> None:
    """Show an experiment's state, its waves, and how many devices have come."""
    _show(_follow(analyst, name) if watch else analyst.status(name), json)


@_command()
def tokens(
    analyst: "Analyst",
    name: options.Experiment,
    count: Annotated[int | None, Option(help="How many single-use tokens to issue.")] = None,
    signed_by: _SignedBy = None,
    json: options.Json = False,
) -> None:
    """Issue single-use enrolment tokens, one a line; or accept those that a back end signs."""
    if (count is None) == (signed_by is None):
        raise InvalidInput("Give either --count, or --signed-by.")
    if count is None:
        _show(analyst.signed_by(name, signed_by or ()), json)
        return
    issued = analyst.issue_tokens(name, count)
    console(stderr=True).print(
        "Keep these: they are shown once, and only tokens now admit devices."
    )
    emit(json, {"tokens": issued}, "\n".join(issued))


@_command()
def collect(
    analyst: "Analyst",
    name: options.Experiment,
    min_devices: Annotated[
        int, Option(metavar="N", help="First wait until this many have enrolled.")
    ] = 0,
    wait: Annotated[bool, Option("--wait", help="Follow the wave to its end.")] = False,
    json: options.Json = False,
) -> None:
    """Start a wave now: add up the devices that are ready, and release their sums.

    Without [waves] in the spec, this also closes enrolment.
    """
    now = analyst.status(name)
    if now.can_collect and _enrolled(now) < min_devices:
        console(stderr=True).print(
            f"Waiting for {min_devices:,} devices; {_enrolled(now):,} so far."
        )
    while now.can_collect and _enrolled(now) < min_devices:
        time.sleep(0.5)
        now = analyst.status(name)
    # With --wait the command can be run again after a crash: it picks up what it began.
    if not (wait and not now.can_collect and now.state in ("collecting", "released")):
        now = analyst.collect(name)
    _show(_follow(analyst, name, now.attempt) if wait else now, json)


@_command()
def close(
    analyst: "Analyst",
    name: options.Experiment,
    wait: Annotated[bool, Option("--wait", help="Follow the experiment to its end.")] = False,
    json: options.Json = False,
) -> None:
    """End enrolment. The last wave follows as soon as every device is ready."""
    now = analyst.close_enrolment(name)
    _show(_follow(analyst, name) if wait else now, json)


@_command()
def advance(
    analyst: "Analyst",
    name: options.Experiment,
    force: Annotated[
        bool, Option("--force", help="End the last step even if that loses the wave for good.")
    ] = False,
    json: options.Json = False,
) -> None:
    """End a wave's open step before its deadline. Devices that have not answered it drop out."""
    if (now := analyst.status(name)).seconds_left is None:
        raise OutOfStep(f"No step of {name!r} is open. `fedab experiment status` shows its state.")
    _show(analyst.advance(name, step=now.step, force=force), json)


@_command()
@options.analyses
def result(
    analyst: "Analyst",
    name: options.Experiment,
    analysis: options.AnalysisOptions,
    json: options.Json = False,
    report: options.Report = None,
) -> None:
    """Show the verdict and the intervals.

    The options replace those of the spec's [analysis] table, which costs no privacy.
    """
    check_report_path(report)
    deliver(analyst.result(name, **vars(analysis)), json, report)


@_command()
def export(
    analyst: "Analyst",
    name: options.Experiment,
    file: Annotated[Path, Argument(metavar="FILE.json", help="The file to write.")],
    json: options.Json = False,
) -> None:
    """Write the spec and the released sums to a file, from which `fedab analyse` gives the result.

    The file holds nothing of a single device.
    """
    analyst.export(name, file)
    emit(json, {"exported": name, "file": str(file)}, f"Wrote {file}.")


@_command()
def cancel(
    analyst: "Analyst",
    name: options.Experiment,
    collection_only: Annotated[
        bool, Option("--collection-only", help="End only the running wave.")
    ] = False,
    json: options.Json = False,
) -> None:
    """End an experiment for good, and show the control. What its waves have released stays."""
    if collection_only and ((now := analyst.status(name)).can_collect or now.state != "collecting"):
        raise OutOfStep(f"No wave of {name!r} is running.")
    _show(analyst.cancel(name, collection_only=collection_only), json)


@_command()
def delete(
    analyst: "Analyst",
    name: options.Experiment,
    keep_result: Annotated[
        bool,
        Option(
            "--keep-result", help="Keep the result, and remove only what is stored for each device."
        ),
    ] = False,
    json: options.Json = False,
) -> None:
    """Remove an experiment that has ended."""
    analyst.delete(name, keep_result=keep_result)
    text = f"{name}: {'its devices are' if keep_result else 'it is'} deleted."
    emit(json, {"deleted": name, "kept_result": keep_result}, text)
