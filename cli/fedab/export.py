"""An export: one JSON file with all that a result follows from.

`docs/reference/export.md` gives its format. Every later release must open each version of it.
"""

import json
import os
import re
import tempfile
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, ValidationError

from fedab_common.errors import InvalidInput
from fedab_common.release import Release
from fedab_common.spec import Spec

_FORMAT, _VERSION = "fedab-export", 1
_WITHHELD = "The replayed data cannot be trusted to decide this. The run that read them said why."
_MAKE_ONE = "`fedab experiment export` and `fedab run --export` write one."


class Export(BaseModel):
    """The file's content. A field that is added to a `Release` needs a new `version`."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, strict=True)

    format: Literal["fedab-export"] = "fedab-export"
    version: Literal[1] = 1
    source: str  # the server or file that the devices came from
    spec: dict[str, Any]
    release: Release


def check_path(path: str | PathLike[str]) -> None:
    """Raises unless an export can be written there, and would replace nothing but another."""
    path = Path(path)
    if path.is_dir() or not os.access(path.parent, os.W_OK):
        raise InvalidInput(
            f"Cannot write the export to {path}. Name a file in a folder that exists."
        )
    if path.exists() and not (path.is_file() and _is_replaceable(path)):
        raise InvalidInput(f"The export would overwrite {path}, which is none. Give a new name.")


def _is_replaceable(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(100)
    return not start or bool(re.match(rb'\s*{\s*"format"\s*:\s*"%b"' % _FORMAT.encode(), start))


def write(path: str | PathLike[str], spec: Spec, release: Release, source: str) -> None:
    """Writes an export whole, or leaves the file as it was."""
    # A replay's own words count the file's rows exactly.
    release = replace(release, caveats=(_WITHHELD,) if release.caveats else ())
    content = Export(source=source, spec=json.loads(spec.to_json()), release=release)
    try:
        with tempfile.TemporaryDirectory(dir=Path(path).parent) as folder:
            with (whole := Path(folder, "export")).open("wb") as file:
                file.write(content.model_dump_json().encode() + b"\n")
                file.flush()
                os.fsync(file.fileno())  # the experiment may be deleted next
            whole.replace(path)
    except OSError as error:
        raise InvalidInput(f"Cannot write the export to {path}: {error.strerror}.") from None


def read(path: str | PathLike[str]) -> Export:
    """Reads an export. The statistics then check that its sums and plans fit its spec."""
    try:
        found = json.loads(Path(path).read_bytes())  # in any of the encodings that editors save
    except OSError as error:
        raise InvalidInput(f"Cannot read {path}: {error.strerror}.") from None
    except (ValueError, RecursionError) as error:
        raise InvalidInput(f"{path} is no whole export ({error}). {_MAKE_ONE}") from None
    if not isinstance(found, dict) or found.get("format") != _FORMAT:
        raise InvalidInput(f"{path} is no export, and holds no sums. {_MAKE_ONE}")
    if (version := found.get("version")) != _VERSION:
        raise InvalidInput(
            f"{path} has version {version!r:.20} of the export's format, and this fedab reads "
            f"version {_VERSION}. Upgrade fedab."
        )
    try:
        return Export.model_validate_json(json.dumps(found))
    except ValidationError as error:
        first = error.errors()[0]
        where = ".".join(map(str, first["loc"]))
        raise InvalidInput(f"{path} is damaged at {where:.200}: {first['msg']}.") from None
