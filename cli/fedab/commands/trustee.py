"""`fedab trustee` and `fedab trustee-key`."""

from pathlib import Path
from typing import Annotated

import typer

from fedab.commands import hosting

_DATABASE = "trustee.db"
_KEY = Path("trustee.secret")

Key = Annotated[
    Path, typer.Option(envvar="FEDAB_KEY", metavar="FILE", help="The trustee's private key.")
]


def trustee(
    listen: hosting.Listen = "127.0.0.1:7072",
    database: hosting.Database = _DATABASE,
    key: Key = _KEY,
    mark: Annotated[
        Path | None,
        typer.Option(
            envvar="FEDAB_MARK",
            metavar="FILE",
            help="Shows a database that was set back; keep it apart from it. Default: KEY.mark.",
        ),
    ] = None,
    tls_cert: hosting.TlsCert = None,
    tls_key: hosting.TlsKey = None,
    trustee_token: hosting.TrusteeToken = None,
    aggregators: Annotated[
        Path | None,
        typer.Option(
            envvar="FEDAB_AGGREGATORS",
            metavar="FILE",
            help="TOML: further aggregators to serve, each with its token and quota.",
        ),
    ] = None,
    insecure: hosting.Insecure = False,
    metrics: hosting.Metrics = None,
    log_level: hosting.LogLevel = "info",
    exit_with_parent: hosting.ExitWithParent = False,
) -> None:
    """Run the trustee."""
    from fedab_server.trustee.daemon import serve_trustee

    listener = hosting.listener(listen, tls_cert, tls_key, metrics, insecure)
    service = serve_trustee(listener, database, key, trustee_token, mark, aggregators)
    hosting.until_stopped("trustee", service, log_level, exit_with_parent)


def trustee_key(
    database: hosting.Database = _DATABASE,
    key: Key = _KEY,
    replace: Annotated[
        bool,
        typer.Option("--replace", help="Retire the database's key. Its experiments cannot go on."),
    ] = False,
) -> None:
    """Make the trustee's key and database, if they are not there, and print its public key."""
    from fedab_server.trustee.custody import make_key

    print(make_key(key, database, replace=replace).hex())
