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
            help="A file that counts the trustee's replies, so that it notices a restored "
            "database. Keep it on other storage. By default, the key's path with .mark added.",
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
            help="A TOML file of further aggregators, each with its token and quota.",
        ),
    ] = None,
    insecure: hosting.Insecure = False,
    metrics: hosting.Metrics = None,
    log_level: hosting.LogLevel = "info",
    exit_with_parent: hosting.ExitWithParent = False,
) -> None:
    """Run the trustee, a second server that somebody else operates."""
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
    """Print the trustee's public key. The first call makes the key and the database."""
    from fedab_server.trustee.custody import make_key

    print(make_key(key, database, replace=replace).hex())
