"""What the commands of all daemons share: their options, and running until told to stop."""

import signal
from collections.abc import Callable, Sequence
from contextlib import AbstractAsyncContextManager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Protocol

from typer import Option

from fedab.commands import options
from fedab.commands.options import setting
from fedab_common import credentials
from fedab_common.errors import InvalidInput

if TYPE_CHECKING:
    import asyncio

    from fedab_server.serving.listener import Listener


def reloadable(variable: str, purpose: str, metavar: str = "TOKEN") -> Any:
    """A secret option whose @FILE the daemon reads itself: at its start, and on SIGHUP."""
    return options.secret(variable, purpose, metavar, read=None)


def _whole_file(value: str | None) -> str | None:
    return value and credentials.resolve(value)


Listen = Annotated[
    str, setting("FEDAB_LISTEN", "HOST:PORT", "The address to serve on. Port 0 takes a free one.")
]
Database = Annotated[
    str,
    options.secret("FEDAB_DATABASE", "A SQLite file, or postgresql://…", "ADDRESS", _whole_file),
]
TlsCert = Annotated[
    Path | None, setting("FEDAB_TLS_CERT", "FILE", "This server's TLS certificate.")
]
TlsKey = Annotated[Path | None, setting("FEDAB_TLS_KEY", "FILE", "The certificate's private key.")]
TrusteeToken = Annotated[
    str | None, reloadable("FEDAB_TRUSTEE_TOKEN", "The aggregator's credential at the trustee.")
]
EstimatorToken = Annotated[
    str | None, reloadable("FEDAB_ESTIMATOR_TOKEN", "The aggregator's credential at the estimator.")
]
AnalystToken = Annotated[str | None, reloadable("FEDAB_ANALYST_TOKEN", "The analysts' credential.")]
ReaderToken = Annotated[
    str | None, reloadable("FEDAB_READER_TOKEN", "A credential that can only read experiments.")
]
EnrolmentKey = Annotated[
    str | None, reloadable("FEDAB_ENROLMENT_KEY", "The key that all devices share to enrol.", "KEY")
]
TrustedProxy = Annotated[
    list[str] | None,
    setting(
        "FEDAB_TRUSTED_PROXY",
        "NETWORK",
        "A proxy whose X-Forwarded-For is believed, like 10.0.0.0/8. Repeatable.",
    ),
]
Metrics = Annotated[
    str | None, setting("FEDAB_METRICS", "HOST:PORT", "Serve Prometheus metrics here.")
]
Insecure = Annotated[
    bool,
    Option(
        "--insecure",
        envvar="FEDAB_INSECURE",
        help="Allow serving beyond loopback without TLS or credentials.",
    ),
]
LogLevel = Annotated[
    Literal["info", "warning", "error"],
    setting("FEDAB_LOG_LEVEL", None, "The lowest level that is logged."),
]
ExitWithParent = Annotated[
    bool, Option("--exit-with-parent", envvar="FEDAB_EXIT_WITH_PARENT", hidden=True)
]


class Listening(Protocol):
    """A daemon that has started, as `until_stopped` needs it."""

    @property
    def address(self) -> object:
        """The address that it is bound to."""

    @property
    def reload(self) -> Callable[[], None]:
        """A function that reads its credentials again."""


def listener(
    listen: str,
    cert: Path | None,
    key: Path | None,
    metrics: str | None,
    insecure: bool,
    http: str | None = None,
    origins: Sequence[str] = (),
) -> "Listener":
    """Parses a daemon's options for addresses, TLS and origins into a `Listener`."""
    from fedab_common.wire.address import Address, parse_origin
    from fedab_server.serving.listener import Listener

    if origins and not http:
        raise InvalidInput("--allow-origin needs --http HOST:PORT, where browsers will call.")
    return Listener(
        Address.parse(listen),
        cert,
        key,
        Address.parse(metrics) if metrics else None,
        insecure,
        Address.parse(http) if http else None,
        tuple(map(parse_origin, origins)),
    )


def until_stopped(
    name: str,
    service: AbstractAsyncContextManager[Listening],
    log_level: str,
    exit_with_parent: bool,
) -> None:
    """Runs the service until SIGTERM or Ctrl-C. SIGHUP reloads its credentials.

    The first line of output ends in its address and, with --http, the second in that URL.
    """
    import asyncio
    import gc
    import logging

    from fedab_common.processes import run_loop, when_parent_lets_go
    from fedab_server.serving import descriptors, logs

    async def main() -> None:
        loop, stop, hung_up = asyncio.get_running_loop(), asyncio.Event(), asyncio.Event()

        def tell(event: asyncio.Event, *_: object) -> None:
            if not loop.is_closed():
                loop.call_soon_threadsafe(event.set)

        async def reload_when_told(serving: Listening) -> None:
            while await hung_up.wait():
                hung_up.clear()
                try:
                    await asyncio.to_thread(serving.reload)
                except Exception as error:
                    logs.log_bug("credentials not reloaded", error)

        _on_signals(loop, partial(tell, stop), "SIGTERM", "SIGINT", "SIGBREAK")
        _on_signals(loop, partial(tell, hung_up), "SIGHUP")
        if exit_with_parent:
            when_parent_lets_go(partial(tell, stop))
        async with service as serving:
            gc.freeze()  # what is loaded by now stays, and need not be swept again
            gc.set_threshold(20_000, 5, 5)  # nor need thousands of held calls, all the time
            print(f"fedab {name} is listening on {serving.address}", flush=True)
            if url := getattr(serving, "http", None):
                print(f"fedab {name} answers browsers at {url}", flush=True)
            reloading = asyncio.create_task(reload_when_told(serving))
            await stop.wait()
            reloading.cancel()

    logs.configure(logging.getLevelNamesMapping()[log_level.upper()])
    descriptors.raise_limit()
    run_loop(main())


def _on_signals(
    loop: "asyncio.AbstractEventLoop", action: Callable[..., None], *names: str
) -> None:
    for name in names:
        if number := getattr(signal, name, None):
            try:
                loop.add_signal_handler(number, action)
            except NotImplementedError:  # Windows
                signal.signal(number, action)
