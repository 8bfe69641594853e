"""`fedab certs`."""

from pathlib import Path
from typing import Annotated

import typer

from fedab.views.terminal import safe


def certs(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write them.")] = Path(
        "certs"
    ),
    host: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[DAEMON=]NAME",
            help="A name or address to certify besides loopback: for every daemon, or only for "
            "aggregator, estimator, dashboard, trustee or postgres. Repeatable.",
        ),
    ] = None,
    days: Annotated[int, typer.Option(min=1, max=3650, help="How long they are valid.")] = 365,
    by_role: Annotated[
        bool,
        typer.Option(
            "--by-role",
            help="Give each role a subfolder with only what it needs, and PostgreSQL a password.",
        ),
    ] = False,
    trustee: Annotated[
        bool,
        typer.Option(
            "--for-trustee",
            "--trustee",
            help="Write a trustee's set instead, under a CA of its own.",
        ),
    ] = False,
) -> None:
    """Make TLS certificates under a development CA, and a token for each role."""
    from fedab.certificates import AGGREGATOR, TRUSTEE, write_credentials

    operator = TRUSTEE if trustee else AGGREGATOR
    if names := write_credentials(folder, host or [], days, by_role=by_role, operator=operator):
        print(f"Wrote {', '.join(names)} in {safe(folder)}.")
    else:
        print(f"{safe(folder)} already holds them for these hosts. Nothing was changed.")
