"""Opens sources. The format is told from the content, since file names often mislead."""

import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path

from fedab.data import delimited, frames, textfile
from fedab.data.names import heading
from fedab.data.table import Blocks, RawTable, ReadOptions, Wanted
from fedab_common.errors import InvalidInput


class Sources:
    """A file or frame, or a list of them, as one table whose columns are matched by name."""

    def __init__(self, data: object, wanted: Wanted, options: ReadOptions) -> None:
        given = list(data) if isinstance(data, list | tuple) else [data]
        if not given:
            raise InvalidInput("The list of data is empty. Give a file's path or a data frame.")
        self._parts: list[tuple[str, Blocks]] = []
        short, files = [], set[tuple[int, int]]()
        for number, source in enumerate(given, 1):
            if isinstance(source, str | PathLike):
                name, opener = str(source), _opener(source, files)
                with _unpacking(name):
                    self._parts.append((name, _read(opener, name, wanted, options)))
                short.append(Path(source).name)
            else:
                name = "The data frame" if len(given) == 1 else f"Data frame {number}"
                self._parts.append((name, partial(frames.read_frame, source, name, wanted)))
                short.append("a data frame" if len(given) == 1 else name.lower())
        self.name = ", ".join(name for name, _ in self._parts)
        self.short_name = ", ".join(short)  # without folders, for a report that is passed on

    def __iter__(self) -> Iterator[RawTable]:
        """Reads all blocks from the start. A column keeps the spelling that it had first."""
        spellings: dict[str, str] = {}
        for name, blocks in self._parts:
            rows = 0
            with _unpacking(name):
                for table in blocks():
                    columns = {}
                    for column, cells in table.columns.items():
                        first = spellings.setdefault(heading(column), column)
                        columns[column if first in table.columns else first] = cells
                    rows += len(table.positions)
                    yield replace(table, columns=columns)
            if not rows:
                raise InvalidInput(f"{name} has a header but no rows. Check the export.")


def _opener(source: str | PathLike[str], files: set[tuple[int, int]]) -> textfile.Opener:
    with textfile.reading(source, "data file"):
        path = Path(source).expanduser()
        status = path.stat()
        # A pipe can be read only once.
        held = None if path.is_file() else path.read_bytes()
    if status.st_ino and (status.st_dev, status.st_ino) in files:
        raise InvalidInput(f"{source} is given twice, so its rows would count twice. Give it once.")
    files.add((status.st_dev, status.st_ino))

    def plain() -> io.BufferedIOBase:
        with textfile.reading(source, "data file"):
            return path.open("rb") if held is None else io.BytesIO(held)

    with plain() as stream:
        if stream.read(2) != b"\x1f\x8b":
            return plain
    return lambda: gzip.GzipFile(path) if held is None else gzip.GzipFile(fileobj=plain())


@contextmanager
def _unpacking(name: str) -> Iterator[None]:
    try:
        yield
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InvalidInput(f"{name} is a damaged gzip file ({error}). Copy it again.") from None
    except OSError as error:
        raise InvalidInput(f"{name} cannot be read to its end: {error.strerror}.") from None


def _read(opener: textfile.Opener, name: str, wanted: Wanted, options: ReadOptions) -> Blocks:
    with opener() as stream:
        head = stream.read(8)
        if head.startswith(b"PK\x03\x04"):
            from fedab.data import workbook

            table = workbook.read(head + stream.read(), name, wanted, options)
            return lambda: [table]
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InvalidInput(
            f"{name} is an old .xls workbook, or one with a password. "
            "Save it as .xlsx or CSV, without a password."
        )
    if options.sheet is not None:
        raise InvalidInput(f"{name} is not a workbook and has no sheets. Leave out --sheet.")
    if head.startswith(b"PAR1\x15"):
        return partial(frames.read_parquet, opener, name, wanted)
    return delimited.read(opener, name, wanted, options)
