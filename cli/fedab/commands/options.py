"""Arguments and options that several commands share."""

import functools
import inspect
import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Argument, BadParameter, Option

from fedab_common import credentials

if TYPE_CHECKING:
    from fedab.data import ReadOptions

Command = Callable[..., None]

# The spec's own `Masks` would make `--help` load pydantic.
Masks = Literal["peers", "both", "trustee"]
OtherMasks = Annotated[Masks | None, Option(help="Whom devices mask with, in place of the spec's.")]

SpecFile = Annotated[Path, Argument(metavar="SPEC", help="The experiment's TOML file.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]


def setting(variable: str, metavar: str, purpose: str, **more: Any) -> Any:
    """An option that can also be given in an environment variable."""
    return Option(envvar=variable, metavar=metavar, help=purpose, **more)


def _column(purpose: str) -> Any:
    return Option(metavar="COL", help=purpose)


@dataclass(frozen=True)
class DataFiles:
    """The data files and how to read them. The Python API has arguments of the same names."""

    data: Annotated[
        list[Path] | None,
        Option(
            metavar="FILE",
            help="A CSV, TSV, JSON Lines, xlsx or Parquet file. Each row is one person, unless you "
            "give --id-column. Repeat it to read several files as one.",
        ),
    ] = None
    arm_column: Annotated[str | None, _column("The column that holds the arm.")] = None
    id_column: Annotated[
        str | None,
        _column(
            "Rows with one value here are one person, combined by each metric's `combine`. "
            "It also joins files that hold different columns."
        ),
    ] = None
    time_column: Annotated[
        list[str] | None,
        _column(
            "When each row happened, in ISO 8601 or epoch s, ms or µs. Puts rows and people in "
            "order, and leaves out outcomes from before the exposure or after the window. Repeat "
            "it if the files name it differently."
        ),
    ] = None
    where: Annotated[
        list[str] | None,
        Option(
            metavar="COL=VALUE",
            help="Read only these rows, and those with no arm that are blank in COL. Repeat it for "
            "another value of COL, or for another column that must match too.",
        ),
    ] = None
    event_id_column: Annotated[
        str | None,
        _column("Leave out a row whose id here was seen before, as where exports overlap."),
    ] = None
    encoding: Annotated[str | None, Option(help="The file's text encoding, such as cp1252.")] = None
    decimal: Annotated[str | None, Option(help="The file's decimal mark: '.' or ','.")] = None
    sheet: Annotated[str | None, Option(help="The worksheet of an xlsx file.")] = None

    def read_options(self) -> "ReadOptions":
        """Checks the options other than `data` and `arm_column`, and returns them parsed."""
        from fedab.data import ReadOptions

        return ReadOptions.parse(
            **{key: given for key, given in vars(self).items() if key not in ("data", "arm_column")}
        )


Outcomes = Annotated[
    list[str] | None,
    Option(
        "--outcome",
        metavar="COLUMN=DIST;DIST",
        help="A synthetic outcome for each arm, such as 'clicked=bernoulli(0.3);bernoulli(0.35)'.",
    ),
]
Devices = Annotated[
    int | None, Option(metavar="N", help="Simulate this many people in all arms together.")
]
Dropout = Annotated[
    str,
    Option(
        metavar="F",
        help="The fraction of devices that vanishes, such as 0.1 or 10%: spread over the four "
        "steps, or F1,F2,F3,F4. For each arm its own, write '0.1;0.2'.",
    ),
]
MissingAtRandom = Annotated[
    bool | None,
    Option(
        "--missing-at-random/--no-missing-at-random",
        help="Assume that devices that are not counted, or have no value, are like the rest. "
        "Otherwise a gain must hold whatever their outcomes.",
        show_default=False,
    ),
]


def returning(meaning: str) -> Any:
    """The option `--return`, with what it means in one command."""
    return Option("--return", metavar="P", help=f"{meaning} For each arm its own, write '1;0.9'.")


Waves = Annotated[
    int | None,
    Option(
        metavar="W",
        min=1,
        help="Let the people arrive in order, and take a result after each of W equal parts. "
        "If the spec plans W looks, the parts have their sizes.",
    ),
]
Faulty = Annotated[
    int, Option(metavar="N", min=0, help="Add N devices that send impossible counts.")
]
Seed = Annotated[
    int | None, Option(help="Fixes synthetic outcomes and dropouts; never keys or noise.")
]
Processes = Annotated[int | None, Option(min=1, help="For the fleet. [default: one a core]")]
Batch = Annotated[bool, Option(help="Send several devices' calls in one RPC, as a gateway would.")]
Report = Annotated[Path | None, Option(metavar="FILE.html", help="Also write a web page.")]

LOCAL_SERVER = "127.0.0.1:7070"
Experiment = Annotated[str, Argument(metavar="NAME", help="The experiment's name.")]
Server = Annotated[
    str, setting("FEDAB_SERVER", "HOST:PORT", "Or several replicas, separated by commas.")
]
Ca = Annotated[Path | None, setting("FEDAB_CA", "FILE", "Use TLS, and trust this CA certificate.")]
Insecure = Annotated[
    bool, Option("--insecure", envvar="FEDAB_INSECURE", help="Allow no TLS beyond loopback.")
]


def arm_sizes(default: str) -> Any:
    """The option `--arm-sizes`. `default` is a sentence on what happens without it."""
    purpose = f"The number of people in each arm, the control first. {default}"
    return Option("--arm-sizes", "--devices", metavar="N,N", help=purpose)


def _a_number(value: float | None) -> float | None:
    """Refuses NaN, which the oldest supported typer lets through a range."""
    if value is not None and math.isnan(value):
        raise BadParameter("must be a number of seconds.")
    return value


def seconds(purpose: str, variable: str | None = None, least: float = 0) -> Any:
    """An option for a number of seconds, which refuses NaN and anything below `least`."""
    return Option(envvar=variable, metavar="SECONDS", min=least, callback=_a_number, help=purpose)


Patience = Annotated[float, seconds("How long to retry a failed call.", "FEDAB_PATIENCE")]


def _first_line(value: str | None) -> str | None:
    return value and credentials.lines(value)[0]


def secret(
    variable: str,
    purpose: str,
    metavar: str = "TOKEN",
    read: Callable[[str | None], str | None] | None = _first_line,
) -> Any:
    """An option for a credential, which may be given as @FILE.

    `read` turns what was typed into the value. If it is None, an @FILE is passed on unread.
    """
    return setting(variable, f"{metavar}|@FILE", purpose, callback=read)


AnalystToken = Annotated[str | None, secret("FEDAB_ANALYST_TOKEN", "The analysts' credential.")]
EnrolmentKey = Annotated[
    str | None, secret("FEDAB_ENROLMENT_KEY", "The key that all devices share to enrol.", "KEY")
]


@dataclass
class AnalysisOptions:
    """The options that replace a spec's [analysis] table. `analyses` gives them to a command."""

    confidence: Annotated[float | None, Option(help="The intervals' level, such as 0.9.")] = None
    estimand: Annotated[
        Literal["pate", "sate"] | None,
        Option(
            help="Whose effect: pate is that in the population that the devices come from, and "
            "sate that on these very devices."
        ),
    ] = None
    interval: Annotated[
        Literal["asymptotic", "finite-sample", "sequential"] | None,
        Option(
            help="asymptotic is the usual interval, for one look; sequential holds at every look; "
            "finite-sample holds at any size, and is wider."
        ),
    ] = None
    alternative: Annotated[
        Literal["two-sided", "greater", "less"] | None,
        Option(help="Test for any change, only for an increase, or only for a decrease."),
    ] = None
    trust_enrolment: Annotated[
        bool,
        Option(
            "--trust-enrolment",
            help="No stranger had the enrolment key, so the verdict need not warn of that.",
        ),
    ] = False
    missing_at_random: MissingAtRandom = None


def group(name: str, make: Callable[..., Any], last: bool = False) -> Callable[[Command], Command]:
    """A decorator that replaces a command's parameter `name` with the options that `make` takes.

    The command gets what `make` returns; a context manager stays entered while it runs. The
    options are listed in the parameter's place or, with `last`, after all others.
    """
    shared = inspect.signature(make).parameters

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def run(**given: object) -> None:
            made = make(**{key: given.pop(key) for key in shared})
            with made if isinstance(made, AbstractContextManager) else nullcontext(made) as value:
                command(**given, **{name: value})

        own = inspect.signature(command).parameters
        listed = [parameter for key, parameter in own.items() if key != name]
        place = len(listed) if last else list(own).index(name)
        listed[place:place] = shared.values()
        parameters = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in listed]
        vars(run)["__signature__"] = inspect.Signature(parameters)
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        del vars(run)["__wrapped__"]
        return run

    return decorate


reads_files = group("files", DataFiles)
analyses = group("analysis", AnalysisOptions)
