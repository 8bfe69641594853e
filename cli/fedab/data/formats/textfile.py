"""From the bytes of a file, as editors and spreadsheets save it, to text."""

import codecs
import io
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from os import PathLike

from fedab_common.errors import InvalidInput

Opener = Callable[[], io.BufferedIOBase]  # opens a file at its start

PIECE_BYTES = 1 << 20

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)


@contextmanager
def reading(path: str | PathLike[str], what: str) -> Iterator[None]:
    """Explains why a file cannot be opened. `what` names it: "spec", "data file"."""
    try:
        yield
    except FileNotFoundError:
        raise InvalidInput(f"The {what} {path} does not exist. Check the path.") from None
    except IsADirectoryError:
        raise InvalidInput(f"The {what} {path} is a folder. Name a file in it.") from None
    except (OSError, ValueError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InvalidInput(
            f"The {what} {path} cannot be read: {cause}. Check the path and its permissions."
        ) from None


def decode(data: bytes, name: str) -> str | None:
    """Decodes a whole file. Returns None if it is not Unicode, so that its code page is unknown."""
    codec = find_encoding(lambda: io.BytesIO(data), None)
    text = "".join(pieces(lambda: io.BytesIO(data), name, codec or "latin-1"))
    return text if codec else None


def find_encoding(opener: Opener, given: str | None) -> str | None:
    """The file's encoding, or None for an unnamed code page. A byte-order mark overrides `given`.

    Bytes do not say which code page they are in, so the caller decides from what it expects.
    """
    with opener() as stream:
        data = stream.read(4096)
        marked = next((codec for mark, codec in _MARKS if data.startswith(mark)), given)
        if wide := re.fullmatch(r"(?i)utf[-_ ]?(16|32)", marked or ""):  # with no byte order named
            return f"utf-{wide[1]}-{'be' if data.startswith(bytes(1)) else 'le'}"
        if codec := marked or _unmarked_utf16(data):
            return codec
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            while data:
                decoder.decode(data)
                data = stream.read(PIECE_BYTES)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError:
            return None
    return "utf-8"


def pieces(opener: Opener, name: str, codec: str, errors: str = "strict") -> Iterator[str]:
    """The text, in pieces of whole lines that end in a line feed."""
    try:
        "".encode(codec)
    except (LookupError, ValueError):
        raise InvalidInput(
            f"{codec!r} is not a text encoding. Use a name such as utf-8, utf-16 or cp1252."
        ) from None
    decoder = codecs.getincrementaldecoder(codec)(errors)
    line, rest, more = 1, "", True
    with opener() as stream:
        while more:
            data = stream.read(PIECE_BYTES)
            more = bool(data)
            try:
                text = rest + decoder.decode(data, final=not more)
            except UnicodeError as error:
                valid = (
                    error.object[: error.start] if isinstance(error, UnicodeDecodeError) else b""
                )
                line += tidy(rest + valid.decode(codec, "ignore")).count("\n")
                raise InvalidInput(
                    f"{name}, line {line}: this is not {codec} text. Save the file again as UTF-8."
                ) from None
            # A carriage return at the very end may yet be followed by its line feed.
            body = text.rstrip("\r")
            end = max(body.rfind("\n"), body.rfind("\r")) + 1 if more else len(text)
            piece, rest = tidy(text[:end]), text[end:]
            if (zero := piece.find("\0")) >= 0:
                line += piece.count("\n", 0, zero)
                raise InvalidInput(
                    f"{name}, line {line}: there is a zero byte, so the file is damaged or is not "
                    "text. Save it again as plain text, in UTF-8."
                )
            line += piece.count("\n")
            if piece:
                yield piece


def lines(text: Iterable[str]) -> Iterator[str]:
    """Splits the result of `pieces` into lines, at line feeds only."""
    return chain.from_iterable(map(io.StringIO, text))


def tidy(text: str) -> str:
    """Unifies line ends, and drops byte-order marks and DOS's end-of-file mark."""
    text = text.rstrip("\0\x1a").replace("\ufeff", "")
    # Windows turns a written CR LF into CR CR LF when the file is open in text mode.
    return re.sub(r"\r\r\n|\r\n?", "\n", text) if "\r" in text else text


def _unmarked_utf16(head: bytes) -> str | None:
    """Recognises UTF-16 without a byte-order mark, by the zero that pads ASCII characters."""
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if len(head) % 2 or max(even, odd) <= max(len(head) // 20, 4 * min(even, odd)):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"
