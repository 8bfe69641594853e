"""`fedab dashboard`."""

from typing import Annotated

import typer

from fedab.commands import hosting, options


def dashboard(
    server: options.Server = options.LOCAL_SERVER,
    analyst_token: options.AnalystToken = None,
    ca: options.Ca = None,
    insecure: Annotated[
        bool,
        typer.Option("--insecure", envvar="FEDAB_INSECURE", help="Allow no TLS to the server."),
    ] = False,
    listen: hosting.Listen = "127.0.0.1:7090",
    tls_cert: hosting.TlsCert = None,
    tls_key: hosting.TlsKey = None,
    dashboard_password: Annotated[
        str | None,
        options.secret("FEDAB_DASHBOARD_PASSWORD", "What readers log in with.", "PASSWORD"),
    ] = None,
    allow_host: Annotated[
        list[str] | None,
        typer.Option(
            envvar="FEDAB_ALLOW_HOST", metavar="NAME", help="A name by which browsers reach it."
        ),
    ] = None,
    log_level: hosting.LogLevel = "warning",
    exit_with_parent: hosting.ExitWithParent = False,
) -> None:
    """Show a server's experiments as live, read-only web pages."""
    from fedab.analyst import Analyst
    from fedab.dashboard.daemon import serve_dashboard
    from fedab.dashboard.gate import Gate
    from fedab_server.serving.access import Secret, check_distinct

    listener = hosting.listener(listen, tls_cert, tls_key, metrics=None, insecure=False)
    gate = Gate(dashboard_password, [str(listener.address), *(allow_host or ())])
    check_distinct(gate.password, Secret("analyst token", analyst_token or None))
    analyst = Analyst(server, token=analyst_token, ca=ca, insecure=insecure, patience=0)
    service = serve_dashboard(analyst, listener, gate)
    hosting.until_stopped("dashboard", service, log_level, exit_with_parent)
