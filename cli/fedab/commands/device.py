"""`fedab device`: one real device, from the shell."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option, Typer

from fedab.commands import options
from fedab.commands.output import emit
from fedab.views.terminal import print_json, safe
from fedab_common.errors import FedabError, InvalidInput

if TYPE_CHECKING:
    from fedab_client import Device, Progress

app = Typer(no_args_is_help=True, help="Be one real device, with its state in a file.")

State = Annotated[Path, options.setting("FEDAB_STATE", "FILE", "The device's private state file.")]


def _limit(name: str, purpose: str) -> object:
    return Option(envvar=f"FEDAB_{name}", help=f"Decline {purpose}.")


def _open(state: State) -> "Device":
    if not state.exists():
        raise InvalidInput(f"There is no state file {state}. `fedab device enrol` makes one.")
    return _connect(state)


def _connect(
    state: State,
    server: options.Server = options.LOCAL_SERVER,
    ca: options.Ca = None,
    insecure: options.Insecure = False,
    patience: options.Patience = 30.0,
    max_epsilon: Annotated[
        float | None, _limit("MAX_EPSILON", "an experiment with a larger ε")
    ] = None,
    max_delta: Annotated[float | None, _limit("MAX_DELTA", "an experiment with a larger δ")] = None,
    budget_epsilon: Annotated[
        float | None, _limit("BUDGET_EPSILON", "once ε would add up to more")
    ] = None,
    budget_delta: Annotated[
        float | None, _limit("BUDGET_DELTA", "once δ would add up to more")
    ] = None,
    budget_days: Annotated[
        float | None,
        Option(envvar="FEDAB_BUDGET_DAYS", help="The budgets cover so many days, not all time."),
    ] = None,
    min_colluding: Annotated[
        float | None, _limit("MIN_COLLUDING", "an experiment whose max_colluding is lower")
    ] = None,
    min_honest: Annotated[
        int | None, _limit("MIN_HONEST", "a wave with fewer honest devices")
    ] = None,
    trustees: Annotated[
        list[str] | None,
        Option(
            "--trustee-key",
            "--trustees",
            "--trustee",
            envvar="FEDAB_TRUSTEES",
            metavar="KEY",
            help="Decline an experiment that names no trustee with this public key. Repeatable.",
        ),
    ] = None,
) -> "Device":
    from fedab_client import Device, Policy

    default = Policy()
    policy = Policy(
        max_epsilon=default.max_epsilon if max_epsilon is None else max_epsilon,
        max_delta=default.max_delta if max_delta is None else max_delta,
        budget_epsilon=budget_epsilon,
        budget_delta=budget_delta,
        budget_days=budget_days,
        min_colluding=default.min_colluding if min_colluding is None else min_colluding,
        min_honest=default.min_honest if min_honest is None else min_honest,
        trustees=[key for keys in trustees or () for key in keys.split(",")],
    )
    return Device(server, state=state, policy=policy, ca=ca, insecure=insecure, patience=patience)


def _describe(progress: "Progress") -> str:
    waiting = f"waiting, having answered {progress.step} of 4 steps"
    return safe(f"{progress.state if progress.done else waiting}. {progress.reason}".strip())


def _finish(progress: "Progress", json: bool) -> None:
    if json:
        print_json(asdict(progress))
    if progress.state not in ("waiting", "reported"):
        raise FedabError(f"This device's part ended as {_describe(progress)}")
    if not json:
        print(_describe(progress))


@app.command()
@options.group("device", _connect, last=True)
def enrol(
    device: "Device",
    name: options.Experiment,
    token: Annotated[
        str | None, options.secret("FEDAB_ENROLMENT_KEY", "An enrolment token, or the shared key.")
    ] = None,
    arm: Annotated[
        str | None, Option(help='This device\'s arm, if the spec has assignment = "device".')
    ] = None,
    json: options.Json = False,
) -> None:
    """Enrol, and print the arm to show."""
    assigned = device.enrol(name, token=token, arm=arm)
    emit(json, {"arm": assigned}, assigned)


@app.command()
@options.group("device", _open, last=True)
def record(
    device: "Device",
    name: options.Experiment,
    values: Annotated[
        list[str],
        Argument(
            metavar="COLUMN=VALUE...", help="A number, or a segment's text. Empty takes it back."
        ),
    ],
) -> None:
    """Keep outcomes on this device."""
    from fedab_common.spec import Spec

    spec = Spec.parse(device.spec(name))
    segments = [segment.name for segment in spec.segments]
    records = [_parse(value, segments) for value in values]

    def fits(record: tuple[str, object]) -> bool:
        column, value = record
        return column in segments or (column in spec.columns and not isinstance(value, str))

    # One at a time, as a column may be given twice; and what is refused comes before all else.
    for column, value in sorted(records, key=fits):
        device.record(name, {column: value})


def _parse(text: str, segments: list[str]) -> tuple[str, float | str | None]:
    for segment in sorted(segments, key=len, reverse=True):
        if text.startswith(f"{segment}="):
            return segment, text.removeprefix(f"{segment}=") or None
    column, equals, number = text.rpartition("=")
    if not equals:
        raise InvalidInput(f"Write COLUMN=NUMBER, such as clicked=1: not {text!r}.")
    try:
        return column, float(number) if number else None
    except ValueError:
        return column, number  # whether that is an error is for the device to say


@app.command()
@options.group("device", _connect, last=True)
def step(device: "Device", name: options.Experiment, json: options.Json = False) -> None:
    """Do at most one step of a wave, or send one report."""
    _finish(device.step(name), json)


@app.command()
@options.group("device", _connect, last=True)
def participate(
    device: "Device",
    name: options.Experiment,
    timeout: Annotated[float | None, options.seconds("Stop waiting after this long.")] = None,
    json: options.Json = False,
) -> None:
    """Wait for a wave, and take part until this device is counted or none can come."""
    _finish(device.participate(name, timeout=timeout), json)


@app.command()
@options.group("device", _open, last=True)
def forget(device: "Device", name: options.Experiment) -> None:
    """Erase an experiment from this device. The ledger keeps what was spent."""
    device.forget(name)


@app.command()
@options.group("device", _open, last=True)
def status(device: "Device", json: options.Json = False) -> None:
    """Show this device's experiments, and the privacy that it has spent."""
    spent = {name: float(total) for name, total in asdict(device.spent()).items()}
    found = [(name, arm, device.progress(name)) for name, arm in device.arms().items()]
    rows = [{"name": name, "arm": arm, **asdict(progress)} for name, arm, progress in found]
    lines = [f"{name}, arm {arm}: {_describe(progress)}" for name, arm, progress in found]
    lines.append(f"Spent: epsilon {spent['epsilon']:g}, delta {spent['delta']:g}")
    emit(json, {"spent": spent, "experiments": rows}, "\n".join(lines))
