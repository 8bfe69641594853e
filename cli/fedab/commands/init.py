"""`fedab init` and `fedab script`, which write the files that an experiment starts from."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from fedab.commands import options
from fedab_common.errors import InvalidInput


@options.reads_files
def init(
    file: Annotated[Path, Argument(help="The spec to write.")] = Path("experiment.toml"),
    *,
    files: options.DataFiles,
    metric: Annotated[
        list[str] | None,
        Option(
            metavar="COL",
            help="A column of --data to measure; may be repeated. Default: every numeric one.",
        ),
    ] = None,
    control: Annotated[str | None, Option(metavar="ARM", help="The control arm in --data.")] = None,
    masks: Annotated[
        options.Masks | None,
        Option(help='Whom devices mask with. "trustee" also sets compact reports.'),
    ] = None,
) -> None:
    """Write a commented spec, from scratch or from a data file. It never overwrites."""
    import shlex

    from fedab.data import read_profile
    from fedab.views import init_template, terminal

    data, arm_column, reading = files.data, files.arm_column, files.read_options()
    path = f"./{file}" if str(file).startswith("-") else str(file)
    if data is not None and arm_column is not None:
        found = read_profile(data, arm_column, metric or (), reading)
        draft = init_template.from_profile(file.stem, found, control, chosen=bool(metric))
        flags = [*(("--data", str(each)) for each in data), ("--arm-column", arm_column)]
        flags += [*found.options.flags(), ("--report", "report.html")]
        command = ["fedab", "run", path, *(word for flag in flags for word in flag)]
    elif data or reading.flags() or metric or control is not None or arm_column is not None:
        raise InvalidInput("To fill the spec in from a file, give both --data and --arm-column.")
    else:
        draft = init_template.example(file.stem)
        command = ["fedab", "plan", path, "--arm-sizes", "10000,10000"]
    _write(file, draft.toml(masks).encode(), "xb")
    lines = [f"Wrote {file}.", *draft.advice(), f"Then: {shlex.join(command)}"]
    terminal.console().print(terminal.safe("\n".join(lines)), soft_wrap=True)


def _write(file: Path, content: bytes, mode: str) -> None:
    try:
        with file.open(mode) as stream:
            stream.write(content)
    except FileExistsError:
        raise InvalidInput(f"{file} already exists. Name another file, or remove it.") from None
    except OSError as error:
        raise InvalidInput(f"{file} cannot be written: {error.strerror}. Check the path.") from None


def script(
    file: Annotated[
        Path | None, Argument(help="The file to write. By default, standard output.")
    ] = None,
) -> None:
    """Write the browser SDK as one script for a web page, and show its integrity hash."""
    from base64 import b64encode
    from hashlib import sha384
    from importlib.resources import files

    content = (files("fedab.webdemo") / "static/fedab.js").read_bytes()
    if file is None:
        sys.stdout.buffer.write(content)
    elif file.exists() and file.suffix != ".js":
        raise InvalidInput(f"The script would overwrite {file}. Give it a name that ends in .js.")
    else:
        _write(file, content, "wb")
    print(f'integrity="sha384-{b64encode(sha384(content).digest()).decode()}"', file=sys.stderr)
