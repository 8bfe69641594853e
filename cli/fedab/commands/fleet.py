"""`fedab fleet`."""

import shlex
import time
from pathlib import Path
from typing import Annotated

import typer

from fedab.commands import options
from fedab.views.terminal import print_json, safe
from fedab_common.errors import Aborted, InvalidInput

_WAITING = ("waiting for `experiment collect`", "waiting for the deadline")


def fleet(
    spec_file: options.SpecFile,
    data: options.Data = None,
    arm_column: options.ArmColumn = None,
    devices: options.Devices = None,
    outcomes: options.Outcomes = None,
    dropout: options.Dropout = "0",
    delay: Annotated[
        str,
        typer.Option(
            metavar="SECONDS",
            help="A device waits up to this long before each step; or S1,S2,S3,S4.",
        ),
    ] = "0",
    shard: Annotated[
        str, typer.Option(metavar="I/N", help="Be only part I of N of the fleet, counting from 0.")
    ] = "0/1",
    seed: options.Seed = None,
    processes: options.Processes = None,
    wait: Annotated[
        bool, typer.Option("--wait", help="Wait for the experiment to be created.")
    ] = False,
    batch: Annotated[
        bool, typer.Option(help="Send several devices' calls in one RPC, as a gateway would.")
    ] = True,
    tokens: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Single-use enrolment tokens, one a line.")
    ] = None,
    enrolment_key: options.EnrolmentKey = None,
    server: options.Server = options.LOCAL_SERVER,
    ca: options.Ca = None,
    insecure: options.Insecure = False,
    patience: options.Patience = 30.0,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    sheet: options.Sheet = None,
    json: options.Json = False,
) -> None:
    """Enrol simulated devices with a running server, and take part in its collection."""
    from fedab import sources
    from fedab.data import ReadOptions
    from fedab.data.specfile import load_spec
    from fedab.views.status import COUNTS, step_bars
    from fedab_client.fleet import supervisor
    from fedab_client.fleet.crowd import parse_shard
    from fedab_client.fleet.habits import Habits
    from fedab_client.fleet.orders import Orders

    spec, habits = load_spec(spec_file), Habits.parse(dropout, delay)
    reading = ReadOptions(encoding, decimal, sheet)
    source = sources.gather(spec, data, arm_column, reading, outcomes or (), devices, habits, seed)
    crowd = source.crowd.with_tokens(_read_tokens(tokens)) if tokens else source.crowd
    crowd = crowd.shard(*parse_shard(shard))
    orders = Orders(
        spec, crowd, server, habits.delay, enrolment_key, ca, insecure, patience, wait, batch
    )
    with (
        supervisor.launch(orders, processes) as running,
        step_bars(len(crowd)) as show,
    ):
        while True:
            tally = running.tally()
            # Only a step that some device has answered is known to have opened.
            opened = max(step for step, count in enumerate(tally.answered) if count or not step)
            if tally.finished == 4:
                show(tally.answered, opened + 1, "")
                break
            waiting = _WAITING[opened > 0] if opened == tally.finished else ""
            show(tally.answered, tally.finished + 1, waiting)
            time.sleep(0.2)

    warnings = list(source.warnings)
    for (state, reason), count in tally.endings.items():
        if state == "aborted" or not tally.answered[3]:
            raise Aborted(reason)
        if state != "reported":
            warnings.append(f"{count:,} devices ended as {state}. {reason}")
    counts = dict(zip(COUNTS, tally.answered, strict=True))
    if json:
        print_json(counts | {"warnings": warnings})
    else:
        print(f"{counts['reported']:,} of {counts['enrolled']:,} devices uploaded their counts.")
        print(f"See `fedab experiment result {safe(shlex.quote(spec.name))}`.")
        for warning in warnings:
            print(f"Warning: {safe(warning)}")


def _read_tokens(path: Path) -> list[str]:
    from fedab_common.credentials import check_token

    try:
        lines = path.read_text("utf-8-sig", errors="replace").split()
    except OSError as error:
        raise InvalidInput(f"Cannot read the tokens in {path}: {error.strerror}.") from None
    return [check_token(f"token {number} in {path}", line) for number, line in enumerate(lines, 1)]
