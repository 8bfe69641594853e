"""`fedab init`: a commented spec to start from."""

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
    _create(file, draft.toml(masks))
    lines = [f"Wrote {file}.", *draft.advice(), f"Then: {shlex.join(command)}"]
    terminal.console().print(terminal.safe("\n".join(lines)), soft_wrap=True)


def _create(file: Path, text: str) -> None:
    try:
        with file.open("x", encoding="utf-8") as stream:
            stream.write(text)
    except FileExistsError:
        raise InvalidInput(f"{file} already exists. Name another file, or remove it.") from None
    except OSError as error:
        raise InvalidInput(f"{file} cannot be written: {error.strerror}. Check the path.") from None
