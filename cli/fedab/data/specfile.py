"""Reads a spec from a TOML file, however an editor saved it."""

import re
import tomllib
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

from fedab.data.formats import textfile
from fedab_common.errors import InvalidInput
from fedab_common.spec import Spec

_STRING_OR_COMMENT = re.compile(
    r'''("""(?:\\.|[^\\])*?"""|\'\'\'.*?\'\'\'|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|#[^\n]*)''', re.DOTALL
)
_ODD_SPACES = dict.fromkeys(map(ord, "\xa0\u2002\u2003\u2007\u2009\u200b\u202f\u3000"), " ")

# Slips on a line that TOML rejects, most specific first.
_REMEDIES = (
    (r"^```", "Remove the lines of backticks that came with the pasted text."),
    (r"[“”„‘’«»]", 'Replace the curly quotes with straight ones (").'),
    (r"[−–—]\s*\d", "Write the minus sign as a plain hyphen (-)."),
    (r"=\s*-?\d+,\d", "Write numbers with a decimal point and no thousands separator."),
    (r"\d\s*%", "Write a fraction, such as 0.05 for 5%."),
    (r"[=\[,\s]-?\.\d|\d\.(?!\d)", "Write a digit on each side of the decimal point, as in 0.5."),
    (r"\[.*;", "Separate the entries of a list with commas."),
    (r"^\s*(//|;)", "Start a comment with #."),
    (r"^\s*\w+\s*:", "Write key = value, with an equals sign."),
    (r"^\s*\[metrics\]", "Start each metric with [[metrics]], in double brackets."),
    (r"^\s*\[segments\]", "Start each segment with [[segments]], in double brackets."),
    (r'"[^"]*\\', "Double the backslash, or put the text in single quotes."),
    (r"=\s*\[?\s*[^\W\d]", 'Put text in quotes, as in name = "checkout".'),
)


def load_spec(source: str | PathLike[str] | Mapping[str, Any] | Spec) -> Spec:
    """The spec in a TOML file, or in a mapping with the same keys."""
    if isinstance(source, Spec):
        return source.as_written()
    if isinstance(source, Mapping):
        return Spec.parse(source).as_written()
    if not isinstance(source, str | PathLike):
        raise InvalidInput(
            f"A spec is the path of a TOML file, a mapping or a Spec, not {type(source).__name__}."
        )
    name = str(source)
    if "\n" in name:
        raise InvalidInput("This is a spec's text. Give its file's path, or tomllib.loads(text).")
    with textfile.reading(source, "spec"):
        data = Path(source).expanduser().read_bytes()
    text = textfile.decode(data, name)
    if text is None:
        text = _from_code_page(data, name)
    # Odd spaces come with text pasted from a web page. Inside a name they are the author's.
    parts = _STRING_OR_COMMENT.split(text)
    parts[::2] = [part.translate(_ODD_SPACES) for part in parts[::2]]
    text = "".join(parts)
    table = _parse_toml(text, name)
    if not table:
        raise InvalidInput(f"The spec {name} is empty. `fedab init` writes one to start from.")
    try:
        return Spec.parse(table).as_written()
    except InvalidInput as error:
        line = _line_of_first_problem(str(error), text)
        raise InvalidInput(f"{name}{f', line {line}' if line else ''}: {error}") from None


def _from_code_page(data: bytes, name: str) -> str:
    """Reads a file that is not Unicode, provided that no name depends on which code page it is."""
    text = textfile.tidy(data.decode("latin-1"))

    def recode(token: re.Match[str]) -> str:
        raw = token[0].encode("latin-1")
        with suppress(UnicodeDecodeError):  # a UTF-8 file, but for a stray byte elsewhere
            return raw.decode()
        western = raw.decode("cp1252", "replace")
        if raw.startswith(b"#") or _reads_one_way(raw):
            return western
        line = text.count("\n", 0, token.start()) + 1
        raise InvalidInput(
            f"{name}, line {line}: the file is not UTF-8, and {western:.60} reads differently "
            "from one code page to the next. Save the file as UTF-8."
        )

    return _STRING_OR_COMMENT.sub(recode, text)


def _reads_one_way(raw: bytes) -> bool:
    """Whether this is Latin text on which the Windows code pages agree."""
    if len({raw.decode(page, "replace") for page in ("cp1250", "cp1252", "cp1254")}) > 1:
        return False
    for word in re.findall(rb"[A-Za-z\x80-\xff]+", raw):
        high = [byte for byte in word if byte > 127]
        # Other scripts make whole words of high bytes; DOS and Mac letters lie below 0xC0.
        accented = 2 * len(high) <= len(word) and all(byte >= 0xC0 for byte in high)
        if not accented and word not in (b"\x80", b"\x96", b"\x97"):
            return False
    return True


def _parse_toml(text: str, name: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InvalidInput(f"{name}: its lists are nested too deeply. Remove brackets.") from None
    except ValueError as error:
        cause, _, place = str(error).partition(" (at ")
    lines = text.rstrip("\n").split("\n")
    found = re.match(r"line (\d+)", place)
    number = min(int(found[1]), len(lines)) if found else len(lines)
    line = lines[number - 1].strip()
    code = _STRING_OR_COMMENT.sub(lambda t: "" if t[0].startswith("#") else t[0], line)
    remedy = next((remedy for slip, remedy in _REMEDIES if re.search(slip, code)), None)
    if cause.startswith("Cannot") and not code.startswith(("[metrics]", "[segments]")):
        remedy = "Set each key and table only once."
    elif cause.startswith(("Unclosed", "Unterminated", "Illegal character '\\n'")):
        remedy = remedy or "Close the quote or bracket that opens on or before this line."
    remedy = remedy or "A spec is a TOML file; `fedab init` writes an example."
    raise InvalidInput(f"{name}, line {number}: {cause}, in {line[:100]!r}. {remedy}")


def _line_of_first_problem(message: str, text: str) -> int | None:
    """Where the key that a validation error names first is set, or else its table."""
    named = re.match(r"The spec is not valid\. ([\w.\[\]-]+): ", message)
    if not named:
        return None
    enclosing = [
        (len(path), line)
        for path, line in _key_paths(text)
        if named[1] == path or named[1].startswith((f"{path}.", f"{path}["))
    ]
    return max(enclosing)[1] if enclosing else None


def _key_paths(text: str) -> Iterator[tuple[str, int]]:
    """Each table and key with its line, spelled as in errors: metrics[2].bounds."""
    table, seen = "", Counter[str]()
    for number, line in enumerate(text.split("\n"), 1):
        if header := re.match(r"\s*(\[\[?)\s*([\w-]+)([\w.-]*)\s*\]\]?\s*(#|$)", line):
            top, inner = header[2], header[3]
            seen[top] += header[1] == "[[" and not inner
            table = f"{top}[{seen[top]}]{inner}" if seen[top] else top + inner
            yield table, number
        elif key := re.match(r"\s*([\w.-]+)\s*=", line):
            yield f"{table}.{key[1]}".lstrip("."), number
