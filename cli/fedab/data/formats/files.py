"""Opens a file. The format is told from the content, since file names often mislead."""

import gzip
import io
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from os import PathLike
from pathlib import Path

from fedab.data.formats import codepage, delimited, frames, json_lines, textfile
from fedab.data.tables.read_options import ReadOptions
from fedab.data.tables.table import Opened, Wanted
from fedab_common.errors import InvalidInput


def opener_of(source: str | PathLike[str]) -> textfile.Opener:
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
    try:
        yield
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InvalidInput(f"{name} is a damaged gzip file ({error}). Copy it again.") from None
    except OSError as error:
        raise InvalidInput(f"{name} cannot be read to its end: {error.strerror}.") from None


def is_empty(opener: textfile.Opener, name: str) -> bool:
    with unpacking(name), opener() as stream:
        return not stream.read(1)


def open_file(opener: textfile.Opener, name: str, wanted: Wanted, options: ReadOptions) -> Opened:
    with unpacking(name):
        return _open(opener, name, wanted, options)


def _open(opener: textfile.Opener, name: str, wanted: Wanted, options: ReadOptions) -> Opened:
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
        text = codepage.text(opener, name, wanted)
    reader = json_lines if json_lines.is_json(text()) else delimited
    opened: Opened = reader.open_text(text, name, wanted)
    return opened
