"""Opens a file. The format is told from the content, since file names often mislead."""

import gzip
import io
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from os import PathLike
from pathlib import Path

from fedab.data.formats import delimited, frames, header, json_lines, textfile
from fedab.data.tables.layout import ReadOptions
from fedab.data.tables.names import fold
from fedab.data.tables.table import Opened, Wanted
from fedab_common.errors import InvalidInput

_CODE_PAGES = (
    *("cp1252", "utf-8", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"),
    *("cp1258", "cp874", "cp932", "gb18030", "cp949", "cp950", "iso8859-15", "iso8859-2"),
    *("mac-roman", "cp850", "cp852", "cp866", "koi8-r"),
)


def opener_of(source: str | PathLike[str]) -> textfile.Opener:
    """Returns a function that opens the file anew at each call, and unpacks it if it is gzip."""
    with textfile.reading(source, "data file"):
        path = Path(source).expanduser()
        # A pipe can be read only once.
        held = None if path.is_file() else path.read_bytes()

    def plain() -> io.BufferedIOBase:
        with textfile.reading(source, "data file"):
            return path.open("rb") if held is None else io.BytesIO(held)

    with plain() as stream:
        if stream.read(2) != b"\x1f\x8b":
            return plain
    return lambda: gzip.GzipFile(path) if held is None else gzip.GzipFile(fileobj=plain())


@contextmanager
def unpacking(name: str) -> Iterator[None]:
    """Turns a damaged gzip file or a failed read inside the block into `InvalidInput`."""
    try:
        yield
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InvalidInput(f"{name} is a damaged gzip file ({error}). Copy it again.") from None
    except OSError as error:
        raise InvalidInput(f"{name} cannot be read to its end: {error.strerror}.") from None


def open_file(opener: textfile.Opener, name: str, wanted: Wanted, options: ReadOptions) -> Opened:
    """Tells a file's format from its first bytes, and finds the wanted columns in it."""
    with opener() as stream:
        head = stream.read(8)
        if head.startswith(b"PK\x03\x04"):
            from fedab.data.formats import workbook

            return workbook.open_workbook(head + stream.read(), name, wanted, options.sheet)
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InvalidInput(
            f"{name} is an old .xls workbook, or one with a password. "
            "Save it as .xlsx or CSV, without a password."
        )
    if options.sheet is not None:
        raise InvalidInput(f"{name} is not a workbook and has no sheets. Leave out --sheet.")
    if head.startswith(b"PAR1\x15"):
        return frames.open_parquet(opener, name, wanted)
    text: Callable[[], Iterator[str]]
    if codec := textfile.find_encoding(opener, options.encoding):
        text = partial(textfile.pieces, opener, name, codec)
    else:
        text = _in_code_page(opener, name, wanted)
    open_text = json_lines.open_text if json_lines.is_json(text()) else delimited.open_text
    return open_text(text, name, wanted)


def _in_code_page(
    opener: textfile.Opener, source: str, wanted: Wanted
) -> Callable[[], Iterator[str]]:
    """Reads text that is not Unicode, in the code page in which the expected names appear.

    Numbers are ASCII in all code pages, so only names can be misread, and those are known.
    """
    names = {fold(name) for name in (*wanted.columns, *wanted.labels) if not name.isascii()}
    if wanted.labels:
        page = _best_page(opener, source, names)
        return lambda: textfile.pieces(opener, source, page, "replace")
    if names:
        raise InvalidInput(f"{source} is not UTF-8. Give its code page: --encoding cp1252, say.")
    # Names are to be learned from the file, so those in doubt are left visibly garbled.
    return lambda: (
        piece.replace("\xa0", " ").encode("latin-1").decode("ascii", "replace")
        for piece in textfile.pieces(opener, source, "latin-1")
    )


def _best_page(opener: textfile.Opener, source: str, names: set[str]) -> str:
    held: dict[str, set[str]] = {page: set() for page in _CODE_PAGES}
    for piece in textfile.pieces(opener, source, "latin-1"):
        lines = [line for line in piece.split("\n") if not line.isascii()]
        # An even spread of lines meets every arm, also in a file that is sorted by arm.
        spread = lines[: header.SEARCHED_ROWS] + lines[:: len(lines) // 5000 + 1]
        sample = "\n".join(spread).encode("latin-1")
        for page, found in held.items():
            decoded = fold(sample.decode(page, "replace"))
            found.update(name for name in names if name in decoded)
            if found == names:
                return page
    return max(held, key=lambda page: len(held[page]))
