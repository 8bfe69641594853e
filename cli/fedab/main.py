"""The `fedab` command."""

import codecs
import io
import os
import signal
import sys
import unicodedata
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from fedab.commands import daemons, dashboard, device, experiment, fleet, init, plan, run
from fedab.views.terminal import safe
from fedab_common.errors import FedabError, InvalidInput
from fedab_common.processes import QUIET_LIBRARIES

COMMANDS_BY_TASK = {
    "Work on this machine, with no server": ("demo", "init", "plan", "simulate", "run", "analyse"),
    "Work with a running server": ("experiment", "dashboard", "device", "fleet", "script"),
    "Run the servers": ("server", "estimator", "trustee", "trustee-key", "certs", "health"),
}

# For what a legacy code page, such as cp1252, lacks.
_SPELLINGS = {
    "ε": "epsilon", "δ": "delta", "θ": "theta", "α": "alpha", "σ": "sigma", "−": "-", "–": "-",
    "…": "...", "±": "+/-", "×": "x", "≤": "<=", "≥": ">=", "≈": "~", "→": "->", "─": "-", "│": "|",
}  # fmt: skip


class _ByTask(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands))
        for task, names in COMMANDS_BY_TASK.items():
            with formatter.section(task):
                formatter.write_dl(
                    [(n.ljust(width), self.commands[n].get_short_help_str(200)) for n in names]
                )


app = typer.Typer(
    cls=_ByTask,
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,  # they print local variables, which may be secrets
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for command in (
    run.demo,
    init.init,
    init.script,
    plan.plan,
    plan.simulate,
    run.run,
    run.analyse,
    daemons.server,
    daemons.estimator,
    daemons.trustee,
    daemons.trustee_key,
    daemons.health,
    dashboard.dashboard,
    fleet.fleet,
    daemons.certs,
):
    app.command()(command)
app.add_typer(experiment.app, name="experiment")
app.add_typer(device.app, name="device")


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"fedab {version('fedab')}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """A/B testing in which no server ever sees one person's outcome."""


def main() -> None:
    """Runs the command. It exits with 2 for bad input, and 1 for any other expected error."""
    tolerate_any_text()
    for name, value in QUIET_LIBRARIES.items():
        os.environ.setdefault(name, value)
    # Exiting by an exception lets a command stop its children and remove its files.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        app(prog_name="fedab")
    except FedabError as error:
        print(f"Error: {safe(error)}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InvalidInput) else 1)
    except OSError as error:
        print(f"Error: {safe(error)}", file=sys.stderr, flush=True)
        os._exit(1)  # flushing a full standard output at exit would fail again


def _spell(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    plain = _SPELLINGS.get(character)
    if plain is None and unicodedata.name(character, "").startswith("SUPERSCRIPT"):
        follows = unicodedata.name(error.object[error.start - 1], "").startswith("SUPERSCRIPT")
        plain = ("" if follows else "^") + unicodedata.normalize("NFKC", character).replace(
            "−", "-"
        )
    return plain or character.encode("ascii", "backslashreplace").decode(), error.start + 1


def tolerate_any_text() -> None:
    """Makes standard output and error spell out or escape what their encoding lacks."""
    codecs.register_error("fedab", _spell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="fedab")
