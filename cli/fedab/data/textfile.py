"""From the bytes of a file, as editors and spreadsheets save it, to text."""

import codecs
import re
from os import PathLike
from pathlib import Path

from fedab_common.errors import InvalidInput

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)


def read_bytes(path: str | PathLike[str], what: str) -> bytes:
    """The file's content. `what` names it in errors: "spec", "data file"."""
    try:
        return Path(path).expanduser().read_bytes()
    except FileNotFoundError:
        raise InvalidInput(f"The {what} {path} does not exist. Check the path.") from None
    except IsADirectoryError:
        raise InvalidInput(f"The {what} {path} is a folder. Name a file in it.") from None
    except (OSError, ValueError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InvalidInput(
            f"The {what} {path} cannot be read: {cause}. Check the path and its permissions."
        ) from None


def decode(data: bytes, name: str, encoding: str | None = None) -> str | None:
    """The text, with every line ending in a line feed, or None for an unnamed code page.

    Bytes do not say which code page they are in, so the caller decides from what it expects.
    A byte-order mark overrides `encoding`.
    """
    encoding = next((codec for mark, codec in _MARKS if data.startswith(mark)), encoding)
    encoding = encoding or _unmarked_utf16(data)
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InvalidInput(
            f"{encoding!r} is not a text encoding. Use a name such as utf-8, utf-16 or cp1252."
        ) from None
    except UnicodeDecodeError as error:
        if encoding is not None:
            line = tidy(data[: error.start].decode(encoding, "replace")).count("\n") + 1
            raise InvalidInput(
                f"{name}, line {line}: this is not {encoding} text. Save the file again as UTF-8."
            ) from None
        text = None
    tidied = tidy(data.decode("latin-1") if text is None else text)
    if (zero := tidied.find("\0")) >= 0:
        line = tidied.count("\n", 0, zero) + 1
        raise InvalidInput(
            f"{name}, line {line}: there is a zero byte, so the file is damaged or is not text. "
            "Save it again as plain text, in UTF-8."
        )
    return None if text is None else tidied


def tidy(text: str) -> str:
    """Unifies line ends, and drops byte-order marks and DOS's end-of-file mark."""
    text = text.rstrip("\0\x1a").replace("\ufeff", "")
    # Windows turns a written CR LF into CR CR LF when the file is open in text mode.
    return re.sub(r"\r\r\n|\r\n?", "\n", text) if "\r" in text else text


def _unmarked_utf16(data: bytes) -> str | None:
    """Digits, separators and line ends are ASCII, which UTF-16 pads with a zero on one side."""
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if len(data) % 2 or max(even, odd) <= max(len(head) // 20, 4 * min(even, odd)):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"
