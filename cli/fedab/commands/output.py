"""How the commands hand over a result."""

import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from fedab.views.terminal import print_json, safe
from fedab_common.errors import InvalidInput

if TYPE_CHECKING:
    from fedab.printable import Result


def check_report_path(path: Path | None) -> None:
    """Raises if the report cannot be written, before a typing mistake costs a whole run."""
    if path is None:
        return
    if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
        raise InvalidInput(
            f"Cannot write the report to {path}. Name a file in a folder that exists."
        )
    if path.exists() and path.suffix.lower() not in (".html", ".htm"):
        raise InvalidInput(f"The report would overwrite {path}. Give it a name that ends in .html.")


def emit(json: bool, record: object, text: str) -> None:
    """Prints the record as JSON or, without `json`, the text with its control codes escaped."""
    if json:
        print_json(record)
    else:
        print(safe(text))


def deliver(
    result: "Result",
    json: bool,
    report: Path | None,
    truth: Mapping[tuple[str, str], float] | None = None,
) -> None:
    """Prints a result as text or JSON, and writes its web page if `report` names a file.

    `truth` has the true effects of a synthetic fleet, by metric and arm.
    """
    from fedab.views.report import write_report
    from fedab.views.result import of_result
    from fedab.views.sections import show

    if json:
        record = result.to_dict()
        for effect in record["effects"] if truth else ():
            effect["truth"] = truth and truth.get((effect["metric"], effect["arm"]))
        print_json(record)
    else:
        show(of_result(result, truth))
    if report:
        write_report(result, report, truth)
        print(f"Wrote {safe(str(report))}.", file=sys.stderr)
