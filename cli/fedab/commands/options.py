"""Arguments and options that several commands share."""

import functools
import inspect
import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from fedab_common import credentials

# The spec's own `Masks` would make `--help` load pydantic.
Masks = Literal["peers", "both", "trustee"]

SpecFile = Annotated[Path, typer.Argument(metavar="SPEC", help="The experiment's TOML file.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Data = Annotated[
    list[Path] | None,
    typer.Option(
        "--data",
        metavar="FILE",
        help="A CSV, TSV, JSON Lines, xlsx or Parquet file. Each row is one person, unless you "
        "give --id-column. Repeat it to read several files as one.",
    ),
]
IdColumn = Annotated[
    str | None,
    typer.Option(
        "--id-column",
        metavar="COL",
        help="Rows with one value here are one person, combined by each metric's `combine`. "
        "It also joins files that hold different columns.",
    ),
]
TimeColumn = Annotated[
    list[str] | None,
    typer.Option(
        "--time-column",
        metavar="COL",
        help="When each row happened, in ISO 8601 or epoch s, ms or µs. Puts rows and people in "
        "order, and leaves out outcomes from before the exposure or after the window. Repeat it "
        "if the files name it differently.",
    ),
]
Where = Annotated[
    list[str] | None,
    typer.Option(
        "--where",
        metavar="COL=VALUE",
        help="Read only these rows, and those with no arm that are blank in COL. Repeat it for "
        "another value of COL, or for another column that must match too.",
    ),
]
EventIdColumn = Annotated[
    str | None,
    typer.Option(
        "--event-id-column",
        metavar="COL",
        help="Leave out a row whose id here was seen before, as where exports overlap.",
    ),
]
ArmColumn = Annotated[
    str | None, typer.Option("--arm-column", metavar="COL", help="The column that holds the arm.")
]
Outcomes = Annotated[
    list[str] | None,
    typer.Option(
        "--outcome",
        metavar="COLUMN=DIST;DIST",
        help="A synthetic outcome for each arm, such as 'clicked=bernoulli(0.3);bernoulli(0.35)'.",
    ),
]
Encoding = Annotated[
    str | None, typer.Option("--encoding", help="The file's text encoding, such as cp1252.")
]
Decimal = Annotated[
    str | None, typer.Option("--decimal", help="The file's decimal mark: '.' or ','.")
]
Sheet = Annotated[str | None, typer.Option("--sheet", help="The worksheet of an xlsx file.")]
Devices = Annotated[
    int | None,
    typer.Option("--devices", metavar="N", help="Simulate this many people in all arms together."),
]
Dropout = Annotated[
    str,
    typer.Option(
        "--dropout",
        metavar="F",
        help="The fraction of devices that vanishes, such as 0.1 or 10%: spread over the four "
        "steps, or F1,F2,F3,F4.",
    ),
]
Waves = Annotated[
    int | None,
    typer.Option(
        "--waves",
        metavar="W",
        min=1,
        help="Let the people arrive in order, and take a result after each of W equal parts. "
        "If the spec plans W looks, the parts have their sizes.",
    ),
]
Faulty = Annotated[
    int,
    typer.Option("--faulty", metavar="N", min=0, help="Add N devices that send impossible counts."),
]
Seed = Annotated[
    int | None,
    typer.Option("--seed", help="Fixes synthetic outcomes and dropouts; never keys or noise."),
]
Processes = Annotated[
    int | None, typer.Option("--processes", min=1, help="For the fleet. [default: one a core]")
]
Report = Annotated[
    Path | None, typer.Option("--report", metavar="FILE.html", help="Also write a web page.")
]

LOCAL_SERVER = "127.0.0.1:7070"
Experiment = Annotated[str, typer.Argument(metavar="NAME", help="The experiment's name.")]
Server = Annotated[
    str,
    typer.Option(
        envvar="FEDAB_SERVER", metavar="HOST:PORT", help="Or several replicas, separated by commas."
    ),
]
Ca = Annotated[
    Path | None,
    typer.Option(envvar="FEDAB_CA", metavar="FILE", help="Use TLS, and trust this CA certificate."),
]
Insecure = Annotated[
    bool,
    typer.Option("--insecure", envvar="FEDAB_INSECURE", help="Allow no TLS beyond loopback."),
]

Command = Callable[..., None]


def arm_sizes(default: str) -> Any:
    purpose = f"The number of people in each arm, the control first. {default}"
    return typer.Option("--arm-sizes", "--devices", metavar="N,N", help=purpose)


def _a_number(value: float | None) -> float | None:
    """The oldest typer that is supported lets NaN through a range."""
    if value is not None and math.isnan(value):
        raise typer.BadParameter("must be a number of seconds.")
    return value


def seconds(purpose: str, variable: str | None = None, least: float = 0) -> Any:
    return typer.Option(
        envvar=variable, metavar="SECONDS", min=least, callback=_a_number, help=purpose
    )


Patience = Annotated[float, seconds("How long to retry a failed call.", "FEDAB_PATIENCE")]


def _first_line(value: str | None) -> str | None:
    return value and credentials.lines(value)[0]


def secret(
    variable: str,
    purpose: str,
    metavar: str = "TOKEN",
    read: Callable[[str | None], str | None] | None = _first_line,
) -> Any:
    """Without `read`, an @FILE is passed on as it is."""
    return typer.Option(envvar=variable, metavar=f"{metavar}|@FILE", callback=read, help=purpose)


AnalystToken = Annotated[str | None, secret("FEDAB_ANALYST_TOKEN", "The analysts' credential.")]
EnrolmentKey = Annotated[
    str | None, secret("FEDAB_ENROLMENT_KEY", "The key that all devices share to enrol.", "KEY")
]


def connected(connect: Callable[..., AbstractContextManager[Any]]) -> Callable[[Command], Command]:
    """The command's first parameter is what `connect` returns; `connect`'s become its options."""
    shared = inspect.signature(connect).parameters

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def run(**given: object) -> None:
            with connect(**{name: given.pop(name) for name in shared}) as client:
                command(client, **given)

        own = list(inspect.signature(command).parameters.values())[1:]
        parameters = [p.replace(kind=p.KEYWORD_ONLY) for p in (*own, *shared.values())]
        vars(run)["__signature__"] = inspect.Signature(parameters)
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        del vars(run)["__wrapped__"]
        return run

    return decorate
