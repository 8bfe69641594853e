"""The commands that run and set up the servers: `server`, `estimator`, `trustee` and the like."""

import sys
import time
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from fedab.commands import hosting, options
from fedab.commands.options import setting
from fedab.views.terminal import safe
from fedab_common import limits

_LOCAL_ESTIMATOR = "127.0.0.1:7071"

_DATABASE = "trustee.db"
_KEY = Path("trustee.secret")

Key = Annotated[Path, setting("FEDAB_KEY", "FILE", "The trustee's private key.")]


def server(
    listen: hosting.Listen = options.LOCAL_SERVER,
    database: hosting.Database = "fedab.db",
    estimator: Annotated[
        str, setting("FEDAB_ESTIMATOR", "HOST:PORT", "Where the estimator is.")
    ] = _LOCAL_ESTIMATOR,
    tls_cert: hosting.TlsCert = None,
    tls_key: hosting.TlsKey = None,
    ca: Annotated[
        Path | None, setting("FEDAB_CA", "FILE", "The CA of the estimator's certificate.")
    ] = None,
    analyst_token: hosting.AnalystToken = None,
    analysts: Annotated[
        Path | None,
        setting("FEDAB_ANALYSTS", "FILE", "A TOML file of analysts, each with a name and a token."),
    ] = None,
    reader_token: hosting.ReaderToken = None,
    estimator_token: hosting.EstimatorToken = None,
    enrolment_key: hosting.EnrolmentKey = None,
    trustee: Annotated[
        str | None,
        Option(
            "--trustee-address",
            "--trustee",
            envvar="FEDAB_TRUSTEE",
            metavar="HOST:PORT",
            help="Where the trustee is, if any.",
        ),
    ] = None,
    trustee_token: hosting.TrusteeToken = None,
    trustee_ca: Annotated[
        Path | None, setting("FEDAB_TRUSTEE_CA", "FILE", "The CA of the trustee's certificate.")
    ] = None,
    trustees: Annotated[
        Path | None,
        setting(
            "FEDAB_TRUSTEES",
            "FILE",
            "A TOML file of further trustees, each with its key, address and token.",
        ),
    ] = None,
    insecure: hosting.Insecure = False,
    metrics: hosting.Metrics = None,
    http: Annotated[
        str | None, setting("FEDAB_HTTP", "HOST:PORT", "Also serve browsers' calls here.")
    ] = None,
    allow_origin: Annotated[
        list[str] | None,
        setting(
            "FEDAB_ALLOW_ORIGIN",
            "ORIGIN",
            "Pages that may call --http, like https://shop.example, or *. Repeatable.",
        ),
    ] = None,
    workers: Annotated[
        int,
        setting(
            "FEDAB_WORKERS",
            "N",
            "Processes for a wave's heavy work. With 0, a thread does it.",
            min=0,
        ),
    ] = 2,
    lease_seconds: Annotated[
        float,
        options.seconds(
            "How long until another replica takes over a dead one's work.", "FEDAB_LEASE_SECONDS", 1
        ),
    ] = 10.0,
    drain_seconds: Annotated[
        float,
        options.seconds(
            "How long to go on serving after SIGTERM, while a load balancer withdraws it.",
            "FEDAB_DRAIN_SECONDS",
        ),
    ] = 0.0,
    max_devices: Annotated[
        int,
        setting(
            "FEDAB_MAX_DEVICES",
            "N",
            "The most devices in one experiment.",
            min=1,
            max=limits.MAX_DEVICES,
        ),
    ] = limits.MAX_DEVICES,
    max_rate: Annotated[
        int, setting("FEDAB_MAX_RATE", "N", "The most calls a second from all devices.", min=1)
    ] = 20_000,
    source_calls: Annotated[
        int | None,
        setting("FEDAB_SOURCE_CALLS", "N", "The most calls a minute from one address.", min=1),
    ] = None,
    source_enrolments: Annotated[
        int | None,
        setting(
            "FEDAB_SOURCE_ENROLMENTS", "N", "The most enrolments an hour from one address.", min=1
        ),
    ] = None,
    trusted_proxy: hosting.TrustedProxy = None,
    erase_after_days: Annotated[
        float | None,
        setting(
            "FEDAB_ERASE_AFTER_DAYS",
            "DAYS",
            "Erase an experiment's rows for single devices this long after it has ended.",
            min=0,
        ),
    ] = None,
    log_level: hosting.LogLevel = "info",
    exit_with_parent: hosting.ExitWithParent = False,
) -> None:
    """Run the aggregator, which enrols devices and adds up what they send."""
    from fedab_server.aggregator.daemon import Settings, serve_aggregator

    settings = Settings(
        listener=hosting.listener(
            listen, tls_cert, tls_key, metrics, insecure, http, allow_origin or ()
        ),
        database=database,
        estimator=estimator,
        ca=ca,
        analyst_token=analyst_token,
        analysts=analysts,
        reader_token=reader_token,
        estimator_token=estimator_token,
        enrolment_key=enrolment_key,
        trustee=trustee,
        trustee_token=trustee_token,
        trustee_ca=trustee_ca,
        trustees=trustees,
        workers=workers,
        lease_seconds=lease_seconds,
        drain_seconds=drain_seconds,
        max_devices=max_devices,
        max_rate=max_rate,
        source_calls=source_calls,
        source_enrolments=source_enrolments,
        trusted_proxies=tuple(trusted_proxy or ()),
        erase_after_days=erase_after_days,
    )
    hosting.until_stopped("aggregator", serve_aggregator(settings), log_level, exit_with_parent)


def estimator(
    listen: hosting.Listen = _LOCAL_ESTIMATOR,
    tls_cert: hosting.TlsCert = None,
    tls_key: hosting.TlsKey = None,
    estimator_token: hosting.EstimatorToken = None,
    insecure: hosting.Insecure = False,
    metrics: hosting.Metrics = None,
    log_level: hosting.LogLevel = "info",
    exit_with_parent: hosting.ExitWithParent = False,
) -> None:
    """Run the estimator, which turns the aggregator's sums into intervals."""
    from fedab_server.estimator import serve_estimator

    service = serve_estimator(
        hosting.listener(listen, tls_cert, tls_key, metrics, insecure), estimator_token
    )
    hosting.until_stopped("estimator", service, log_level, exit_with_parent)


def health(
    server: options.Server = options.LOCAL_SERVER,
    ca: options.Ca = None,
    insecure: options.Insecure = False,
    patience: options.Patience = 0.0,
    expect_cert: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="Trust exactly this certificate, the server's own, in place of --ca.",
        ),
    ] = None,
) -> None:
    """Check that a server is up: the exit status is 0 if it is."""
    from contextlib import closing

    from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse

    from fedab.certificates import certified_name
    from fedab_common.errors import Unavailable
    from fedab_common.wire.connection import Connection
    from fedab_common.wire.rpcs import Rpc

    check = Rpc("grpc.health.v1.Health", "Check", HealthCheckRequest, HealthCheckResponse)
    name = certified_name(expect_cert) if expect_cert else None
    link = Connection(server, ca=expect_cert or ca, name=name, insecure=insecure, patience=patience)
    with closing(link) as connection:
        if connection.call(check, HealthCheckRequest(), None).status != HealthCheckResponse.SERVING:
            raise Unavailable(
                f"{server} is stopping, or cannot write to its database. See its log."
            )
    print("serving")


def trustee(
    listen: hosting.Listen = "127.0.0.1:7072",
    database: hosting.Database = _DATABASE,
    key: Key = _KEY,
    mark: Annotated[
        Path | None,
        Option(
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
        setting(
            "FEDAB_AGGREGATORS",
            "FILE",
            "A TOML file of further aggregators, each with its token and quota.",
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
        bool, Option("--replace", help="Retire the database's key. Its experiments cannot go on.")
    ] = False,
    patience: options.Patience = 5.0,
) -> None:
    """Print the trustee's public key. The first call makes the key and the database."""
    from fedab_common.errors import Unavailable
    from fedab_common.wire.connection import backoff
    from fedab_server.trustee.custody import make_key

    pauses, last_cause = backoff(patience, time.monotonic()), None
    while True:
        try:
            print(make_key(key, database, replace=replace).hex())
            return
        except Unavailable as error:
            if (pause := next(pauses, None)) is None:
                raise
            # A wrong password is retried too, and should not take the whole wait to show.
            if (cause := safe(error)) != last_cause:
                print(f"Retrying for up to {patience:g} s: {cause}", file=sys.stderr)
            last_cause = cause
            time.sleep(pause)


def certs(
    folder: Annotated[Path, Argument(metavar="DIR", help="Where to write them.")] = Path("certs"),
    host: Annotated[
        list[str] | None,
        Option(
            metavar="[DAEMON=]NAME",
            help="A name or address to certify besides loopback: for every daemon, or only for "
            "aggregator, estimator, dashboard, trustee or postgres. Repeatable.",
        ),
    ] = None,
    days: Annotated[int, Option(min=1, max=3650, help="How long they are valid.")] = 365,
    by_role: Annotated[
        bool,
        Option(
            "--by-role",
            help="Give each role a subfolder with only what it needs, and PostgreSQL a password.",
        ),
    ] = False,
    trustee: Annotated[
        bool,
        Option(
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
