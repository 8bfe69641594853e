"""`fedab server`, `fedab estimator` and `fedab health`."""

import signal
from contextlib import AbstractAsyncContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from fedab.commands import options
from fedab_common import limits

if TYPE_CHECKING:
    from fedab_server.serving.listener import Listener, Serving

_LOCAL_ESTIMATOR = "127.0.0.1:7071"

Listen = Annotated[
    str, typer.Option(envvar="FEDAB_LISTEN", metavar="HOST:PORT", help="Port 0 takes a free one.")
]
TlsCert = Annotated[
    Path | None,
    typer.Option(envvar="FEDAB_TLS_CERT", metavar="FILE", help="This daemon's certificate."),
]
TlsKey = Annotated[
    Path | None, typer.Option(envvar="FEDAB_TLS_KEY", metavar="FILE", help="Its private key.")
]
Metrics = Annotated[
    str | None,
    typer.Option(
        envvar="FEDAB_METRICS", metavar="HOST:PORT", help="Serve Prometheus metrics here."
    ),
]
Insecure = Annotated[
    bool,
    typer.Option(
        "--insecure", envvar="FEDAB_INSECURE", help="Allow no TLS or credentials beyond loopback."
    ),
]
LogLevel = Annotated[
    Literal["info", "warning", "error"],
    typer.Option(envvar="FEDAB_LOG_LEVEL", help="The least that is logged."),
]
ExitWithParent = Annotated[
    bool, typer.Option("--exit-with-parent", envvar="FEDAB_EXIT_WITH_PARENT", hidden=True)
]


def server(
    listen: Listen = options.LOCAL_SERVER,
    database: Annotated[
        str, options.secret("FEDAB_DATABASE", "A SQLite file, or postgresql://…", "ADDRESS")
    ] = "fedab.db",
    estimator: Annotated[
        str,
        typer.Option(envvar="FEDAB_ESTIMATOR", metavar="HOST:PORT", help="Where the estimator is."),
    ] = _LOCAL_ESTIMATOR,
    tls_cert: TlsCert = None,
    tls_key: TlsKey = None,
    ca: Annotated[
        Path | None,
        typer.Option(
            envvar="FEDAB_CA", metavar="FILE", help="The CA of the estimator's certificate."
        ),
    ] = None,
    analyst_token: options.AnalystToken = None,
    estimator_token: options.EstimatorToken = None,
    enrolment_key: options.EnrolmentKey = None,
    insecure: Insecure = False,
    metrics: Metrics = None,
    workers: Annotated[
        int,
        typer.Option(
            envvar="FEDAB_WORKERS", min=0, help="Processes that route and unmask; 0: a thread."
        ),
    ] = 2,
    lease_seconds: Annotated[
        float,
        options.seconds("Until a dead replica's work is taken over.", "FEDAB_LEASE_SECONDS", 1),
    ] = 10.0,
    max_devices: Annotated[
        int,
        typer.Option(
            envvar="FEDAB_MAX_DEVICES", min=1, max=limits.MAX_DEVICES, help="In one experiment."
        ),
    ] = limits.MAX_DEVICES,
    max_rate: Annotated[
        int, typer.Option(envvar="FEDAB_MAX_RATE", min=1, help="Devices' calls a second.")
    ] = 20_000,
    log_level: LogLevel = "info",
    exit_with_parent: ExitWithParent = False,
) -> None:
    """Run the aggregator."""
    from fedab_server.aggregator.daemon import Settings, serve_aggregator

    settings = Settings(
        listener=_listener(listen, tls_cert, tls_key, metrics, insecure),
        database=database,
        estimator=estimator,
        ca=ca,
        analyst_token=analyst_token,
        estimator_token=estimator_token,
        enrolment_key=enrolment_key,
        workers=workers,
        lease_seconds=lease_seconds,
        max_devices=max_devices,
        max_rate=max_rate,
    )
    _until_stopped("aggregator", serve_aggregator(settings), log_level, exit_with_parent)


def estimator(
    listen: Listen = _LOCAL_ESTIMATOR,
    tls_cert: TlsCert = None,
    tls_key: TlsKey = None,
    estimator_token: options.EstimatorToken = None,
    insecure: Insecure = False,
    metrics: Metrics = None,
    log_level: LogLevel = "info",
    exit_with_parent: ExitWithParent = False,
) -> None:
    """Run the estimator."""
    from fedab_server.estimator.service import serve_estimator

    service = serve_estimator(
        _listener(listen, tls_cert, tls_key, metrics, insecure), estimator_token
    )
    _until_stopped("estimator", service, log_level, exit_with_parent)


def health(
    server: options.Server = options.LOCAL_SERVER,
    ca: options.Ca = None,
    insecure: options.Insecure = False,
    patience: options.Patience = 0.0,
) -> None:
    """Exit with 0 if an aggregator or estimator is serving."""
    from contextlib import closing

    from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse

    from fedab_common.errors import Unavailable
    from fedab_common.wire.connection import Connection
    from fedab_common.wire.rpcs import Rpc

    check = Rpc("grpc.health.v1.Health", "Check", HealthCheckRequest, HealthCheckResponse)
    with closing(Connection(server, ca=ca, insecure=insecure, patience=patience)) as connection:
        if connection.call(check, HealthCheckRequest(), None).status != HealthCheckResponse.SERVING:
            raise Unavailable(f"{server} is stopping, or cannot reach its database. See its log.")
    print("serving")


def _listener(
    listen: str, cert: Path | None, key: Path | None, metrics: str | None, insecure: bool
) -> "Listener":
    from fedab_common.wire.address import Address
    from fedab_server.serving.listener import Listener

    return Listener(
        Address.parse(listen), cert, key, Address.parse(metrics) if metrics else None, insecure
    )


def _until_stopped(
    name: str,
    service: AbstractAsyncContextManager["Serving"],
    log_level: str,
    exit_with_parent: bool,
) -> None:
    import asyncio
    import gc
    import logging

    from fedab_common.children import when_parent_lets_go
    from fedab_server.serving import logs

    async def main() -> None:
        loop, stop = asyncio.get_running_loop(), asyncio.Event()

        def request_stop(*_: object) -> None:
            if not loop.is_closed():
                loop.call_soon_threadsafe(stop.set)

        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, request_stop)
        if exit_with_parent:
            when_parent_lets_go(request_stop)
        async with service as serving:
            gc.freeze()  # what is loaded by now stays, and need not be swept again
            print(f"fedab {name} is listening on {serving.address}", flush=True)
            await stop.wait()

    logs.configure(logging.getLevelNamesMapping()[log_level.upper()])
    asyncio.run(main())
