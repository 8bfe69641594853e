"""`fedab dashboard`."""

from typing import Annotated

import typer

from fedab.commands import hosting, options


def dashboard(
    server: options.Server = options.LOCAL_SERVER,
    reader_token: hosting.ReaderToken = None,
    analyst_token: hosting.AnalystToken = None,
    ca: options.Ca = None,
    insecure: Annotated[
        bool,
        typer.Option(
            "--insecure",
            envvar="FEDAB_INSECURE",
            help="Allow a connection to the server without TLS.",
        ),
    ] = False,
    listen: hosting.Listen = "127.0.0.1:7090",
    tls_cert: hosting.TlsCert = None,
    tls_key: hosting.TlsKey = None,
    dashboard_password: Annotated[
        str | None,
        hosting.reloadable(
            "FEDAB_DASHBOARD_PASSWORD", "The password that readers log in with.", "PASSWORD"
        ),
    ] = None,
    allow_host: Annotated[
        list[str] | None,
        typer.Option(
            envvar="FEDAB_ALLOW_HOST",
            metavar="NAME",
            help="A host name by which browsers reach the dashboard. Repeatable.",
        ),
    ] = None,
    trusted_proxy: hosting.TrustedProxy = None,
    log_level: hosting.LogLevel = "warning",
    exit_with_parent: hosting.ExitWithParent = False,
) -> None:
    """Show a server's experiments as live, read-only web pages."""
    from fedab.dashboard.app import Logins, Reader, serve_dashboard
    from fedab.dashboard.gate import Gate
    from fedab_server.serving.access import Reloadable

    listener = hosting.listener(listen, tls_cert, tls_key, metrics=None, insecure=False)
    logins = Reloadable(lambda: Logins.read(dashboard_password, reader_token, analyst_token))
    hosts = [str(listener.address), *(allow_host or ())]
    gate = Gate(lambda: logins.current.password, hosts, trusted_proxy or ())
    reader = Reader(server, lambda: logins.current.token, ca, insecure)
    service = serve_dashboard(reader, listener, gate, logins.reload)
    hosting.until_stopped("dashboard", service, log_level, exit_with_parent)
