"""Writing to a terminal or a pipe. Users' text is shown, never interpreted."""

import json
import math
import re
import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.console import Console

# Controls (but for the line feed), line separators, bidirectional overrides and lone surrogates.
_UNSAFE = re.compile(
    "[\x00-\x09\x0b-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069\ud800-\udfff]"
)


def console(stderr: bool = False) -> "Console":
    """A console that prints text as it is: no markup, emoji codes or highlighting."""
    from rich.console import Console

    stream = sys.stderr if stderr else sys.stdout
    # A pipe on Windows, or an ASCII locale, has no ε: that must not cost the user a result.
    if getattr(stream, "errors", None) in ("strict", "surrogateescape") and hasattr(
        stream, "reconfigure"
    ):
        stream.reconfigure(errors="backslashreplace")
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False)


def safe(text: object) -> str:
    """The text, with every character that could steer a terminal written as an escape."""
    return _UNSAFE.sub(lambda found: found[0].encode("unicode_escape").decode(), str(text))


def number(x: float, digits: int = 4) -> str:
    """A whole number in full, another to `digits` significant digits: 12,345 and 0.008201."""
    if not math.isfinite(x):
        return str(x)
    if abs(x) < 1e15 and (x == int(x) or abs(x) >= 10 ** (digits - 1)):
        return f"{round(x):,}"
    return re.sub(r"e\+?(-?)0*", r"e\1", f"{x:,.{digits}g}")


def print_json(obj: object) -> None:
    """Writes a mapping or a pydantic model to standard output as one object. NaN becomes null."""
    print(json.dumps(_plain(obj), indent=2, allow_nan=False), flush=True)


def _plain(value: object) -> object:
    if hasattr(value, "model_dump"):
        return _plain(value.model_dump(mode="json"))
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
