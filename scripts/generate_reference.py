"""Writes the reference pages for the commands and the Python API, from the code.

Usage: python scripts/generate_reference.py [--check]. It fails at anything that has no help text.
"""

import ast
import inspect
import re
import sys
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any, get_args

import typer.main
from pydantic import BaseModel

import fedab
import fedab_client
from fedab.main import COMMANDS_BY_TASK, app

FOLDER = Path(__file__).parents[1] / "docs/reference"
ROOT: Any = typer.main.get_command(app)
CONTEXT = typer.Context(ROOT)
NOTICE = "<!-- `make reference` writes this page from the code. Edit the code, not the page. -->"


def described(text: str | None, name: str) -> str:
    """The text as Markdown that shows it letter for letter, but for its `code`."""
    if not text:
        sys.exit(f"{name} has no help text or docstring.")
    parts = inspect.cleandoc(text).split("`")
    parts[::2] = [re.sub(r"([*<|])", r"\\\1", part) for part in parts[::2]]
    return "`".join(parts)


def commands_page() -> Iterator[str]:
    yield "# Commands"
    yield (
        "`fedab COMMAND --help` prints the same. Where an option has several names, they mean the "
        "same.\nEvery command exits with 0 when done, 2 for bad input, and 1 for anything else, "
        "such as an aborted\nwave or a server that cannot be reached. A token, key or database "
        "address written as `@FILE` is read\nfrom that file, "
        "which keeps it out of the process list."
    )
    for task, names in COMMANDS_BY_TASK.items():
        yield f"## {task}"
        for name in names:
            yield from command_section(f"fedab {name}", ROOT.commands[name])


def command_section(name: str, command: Any) -> Iterator[str]:
    yield f"### `{name}`"
    yield described(command.help, name)
    subcommands = getattr(command, "commands", {})
    rows = {each: option_rows(f"{name} {each}", sub) for each, sub in subcommands.items()}
    everywhere = list(rows.values()) or [option_rows(name, command)]
    shared = [row for row in everywhere[0] if all(row in each for each in everywhere)]
    if subcommands and shared:
        yield "Each of its commands takes these:"
    yield from option_table(shared)
    for each, sub in subcommands.items():
        yield f"#### `{name} {each}`"
        yield described(sub.help, f"{name} {each}")
        yield from option_table([row for row in rows[each] if row not in shared])


def option_table(rows: list[str]) -> Iterator[str]:
    if rows:
        yield "\n".join(["| argument or option | default | meaning |", "|---|---|---|", *rows])


def option_rows(name: str, command: Any) -> list[str]:
    return [option_row(name, each) for each in command.params if not each.hidden]


def option_row(command: str, option: Any) -> str:
    usage = option.metavar or option.name.upper()
    if option.param_type_name == "option":
        usage = option.get_help_record(CONTEXT)[0]
    silent = option.default is None or isinstance(option.default, bool)
    default = "required" if option.required else "" if silent else f"`{option.default}`"
    meaning = described(option.help, f"{command} {usage}")
    if option.envvar:
        meaning += f" Variable: `{option.envvar}`."
    return "| `{}` | {} | {} |".format(usage.replace("|", r"\|"), default, meaning)


def python_page() -> Iterator[str]:
    yield "# Python API"
    yield (
        "This page lists all that `fedab` and `fedab_client` export. Other modules may change in "
        "any release.\n[Working in Python](../analysts/python.md) and "
        "[A device in Python](../developers/device.md) show "
        "how to use them."
    )
    records: dict[str, type[BaseModel]] = {}
    shown = set()
    for package in (fedab, fedab_client):
        yield f"## `{package.__name__}`"
        yield described(package.__doc__, package.__name__)
        members = [getattr(package, name) for name in package.__all__]
        errors = [m for m in members if inspect.isclass(m) and issubclass(m, Exception)]
        for member in sorted(members, key=inspect.isclass):
            if member not in errors:
                yield from member_section(member)
                collect_records(member, records)
        if set(errors) <= shown:
            names = ", ".join(f"`{error.__name__}`" for error in errors)
            yield f"### Its errors\n\nThey are the [same classes](#errors): {names}."
        else:
            shown.update(errors)
            rows = (f"| `{e.__name__}` | {described(e.__doc__, e.__name__)} |" for e in errors)
            yield "\n".join(["### Errors\n", "| error | meaning |", "|---|---|", *rows])
    yield "## The fields of results"
    yield "`--json` and `to_dict()` use the same names."
    for record in records.values():
        yield fields(record)


def member_section(member: Any) -> Iterator[str]:
    name = member.__name__
    yield f"### `{name}`"
    if not is_record(member):
        yield "```text\n{}\n```".format(
            textwrap.fill(call(name, member), 100, subsequent_indent="    ")
        )
    yield described(member.__doc__, name)
    if is_record(member):
        yield "[Its fields](#the-fields-of-results) are below."
    methods = []
    for each, method in inspect.getmembers(member, inspect.isfunction):
        if not each.startswith("_") and method.__module__.startswith("fedab"):
            wait = "await " if inspect.iscoroutinefunction(method) else ""
            meaning = " ".join(described(method.__doc__, f"{name}.{each}").split())
            methods.append(f"| `{wait}{call(each, method)}` | {meaning} |")
    if methods:
        yield "\n".join(["| method | what it does |", "|---|---|", *methods])


def call(name: str, function: Any) -> str:
    parameters = inspect.signature(function).parameters.values()
    plain = [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
    return f"{name}{inspect.Signature(plain)}"


def is_record(annotation: Any) -> bool:
    return inspect.isclass(annotation) and BaseModel in getattr(annotation, "__mro__", ())


def collect_records(annotation: Any, found: dict[str, type[BaseModel]]) -> None:
    inner = get_args(annotation)
    if is_record(annotation):
        # The public class adds only methods to the record of the same name.
        record = next(each for each in annotation.__mro__ if inspect.get_annotations(each))
        found[f"{record.__module__}.{record.__name__}"] = record
        inner = tuple(field.annotation for field in record.model_fields.values())
    for each in inner:
        collect_records(each, found)


def fields(record: type[BaseModel]) -> str:
    """As the source declares them, with their comments."""
    source = inspect.getsource(record)
    lines, declared = source.splitlines(), [f"class {record.__name__}:"]
    for node in ast.parse(source).body[0].body:  # type: ignore[attr-defined]
        if isinstance(node, ast.AnnAssign | ast.Expr):
            declared += lines[node.lineno - 1 : node.end_lineno]
    return "```text\n{}\n```".format("\n".join(declared))


def main() -> None:
    for name, paragraphs in (("commands.md", commands_page()), ("python-api.md", python_page())):
        page, text = FOLDER / name, "\n\n".join([*paragraphs, NOTICE]) + "\n"
        if "--check" not in sys.argv:
            page.write_text(text, "utf-8")
        elif page.read_text("utf-8") != text:
            sys.exit(f"{page} is out of date. Run `make reference`.")


if __name__ == "__main__":
    main()
