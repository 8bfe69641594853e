"""`fedab fleet`."""

import shlex
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from fedab.commands import options
from fedab.views.terminal import print_json, safe
from fedab_common.errors import Aborted, InvalidInput

if TYPE_CHECKING:
    from fedab_fleet.supervisor import Fleet
    from fedab_fleet.worker_messages import FleetProgress, FleetSettings

_ENDINGS = {
    "turned away": "were turned away",
    "left-out": "were left out",
    "aborted": "were in a wave that aborted",
    "waiting": "were still waiting",
}


@options.reads_files
def fleet(
    spec_file: options.SpecFile,
    *,
    files: options.DataFiles,
    devices: options.Devices = None,
    outcomes: options.Outcomes = None,
    dropout: options.Dropout = "0",
    delay: Annotated[
        str,
        Option(
            metavar="SECONDS",
            help="A device waits up to this long before each step; or S1,S2,S3,S4.",
        ),
    ] = "0",
    arrivals: Annotated[float, options.seconds("Devices enrol evenly over this long.")] = 0,
    session: Annotated[
        float | None, options.seconds("A visit's mean length. Without it, devices stay.")
    ] = None,
    returning: Annotated[
        str, options.returning("The chance of another visit after each, or after a dropout.")
    ] = "0",
    away: Annotated[
        float | None, options.seconds("The mean time between visits; by default, between waves.")
    ] = None,
    faulty: options.Faulty = 0,
    shard: Annotated[
        str, Option(metavar="I/N", help="Be only part I of N of the fleet, counting from 0.")
    ] = "0/1",
    seed: options.Seed = None,
    processes: options.Processes = None,
    wait: Annotated[bool, Option("--wait", help="Wait for the experiment to be created.")] = False,
    batch: options.Batch = True,
    tokens: Annotated[
        Path | None, Option(metavar="FILE", help="Single-use enrolment tokens, one a line.")
    ] = None,
    enrolment_key: options.EnrolmentKey = None,
    server: options.Server = options.LOCAL_SERVER,
    ca: options.Ca = None,
    insecure: options.Insecure = False,
    patience: options.Patience = 30.0,
    json: options.Json = False,
) -> None:
    """Enrol simulated devices with a running server, and take part in its waves."""
    from fedab.data import load_spec
    from fedab.local_run import sources
    from fedab_fleet import supervisor
    from fedab_fleet.availability import Availability
    from fedab_fleet.crowd import parse_shard
    from fedab_fleet.worker_messages import FleetSettings

    spec = load_spec(spec_file)
    reading = files.read_options()
    availability = Availability.parse(
        dropout,
        delay,
        arrivals=arrivals,
        session=session,
        returning=returning,
        away=away,
        faulty=faulty,
    )
    source = sources.gather(
        spec, files.data, files.arm_column, reading, outcomes or (), devices, availability, seed
    )
    crowd = source.crowd.with_tokens(_read_tokens(tokens)) if tokens else source.crowd
    crowd = crowd.shard(*parse_shard(shard))
    settings = FleetSettings(
        spec, crowd, server, enrolment_key, ca, insecure, patience, wait, batch
    )
    with supervisor.launch(settings, processes) as running:
        tally = _watch(running, settings)
    _sum_up(tally, settings, list(source.warnings), json)


def _watch(running: "Fleet", settings: "FleetSettings") -> "FleetProgress":
    from fedab.views.status import STEPS, step_bars

    steps = ("enrol", "report") if settings.spec.mode.takes_reports else STEPS
    cut = "the next wave" if settings.spec.waves else "`experiment collect`"
    with step_bars(len(settings.crowd), steps=steps) as show:
        while True:
            tally = running.tally()
            answered = tally.answered[: len(steps)]
            # Only a step that some device has answered is known to have opened.
            opened = max(step for step, count in enumerate(answered) if count or not step)
            if tally.done:
                show(answered, opened + 1, "")
                return tally
            if answered[0] < len(settings.crowd):
                show(answered, 0, "")
            elif steps is STEPS and answered[opened] >= tally.due(opened):
                waits = f"waiting for {'the deadline' if opened else cut}"
                show(answered, min(opened + 1, len(steps) - 1), waits)
            else:
                show(answered, opened, "")
            time.sleep(0.2)


def _sum_up(
    tally: "FleetProgress", settings: "FleetSettings", warnings: list[str], json: bool
) -> None:
    from fedab.views.status import COUNTS

    counts = dict(zip(COUNTS, tally.answered, strict=True))
    for (state, reason), count in tally.endings.items():
        if not counts["reported"] or (state == "aborted" and not settings.spec.waves):
            raise Aborted(reason)
        if state != "reported":
            warnings.append(f"{count:,} devices {_ENDINGS.get(state, state)}. {reason}")
    if json:
        print_json(counts | {"warnings": warnings})
        return
    print(f"{counts['reported']:,} of {counts['enrolled']:,} devices uploaded their counts.")
    spec, name = settings.spec, safe(shlex.quote(settings.spec.name))
    if not (spec.waves or spec.mode.among_peers):
        print(f"`fedab experiment collect {name} --wait` ends enrolment, and adds them up.")
    print(f"`fedab experiment result {name}` shows the result, once a wave has ended.")
    for warning in warnings:
        print(f"Warning: {safe(warning)}")


def _read_tokens(path: Path) -> list[str]:
    from fedab_common.credentials import check_token

    try:
        lines = path.read_text("utf-8-sig", errors="replace").split()
    except OSError as error:
        raise InvalidInput(f"Cannot read the tokens in {path}: {error.strerror}.") from None
    return [check_token(f"token {number} in {path}", line) for number, line in enumerate(lines, 1)]
