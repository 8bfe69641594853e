"""Tells a source's format from its content, since file names often mislead."""

import gzip
import zlib
from os import PathLike

from fedab.data import delimited, frames, textfile
from fedab.data.table import ReadOptions, Table, Wanted
from fedab_common.errors import InvalidInput


def read_table(source: object, wanted: Wanted, options: ReadOptions) -> Table:
    if isinstance(source, list | tuple) and source:
        if len(source) > 1:
            raise InvalidInput("Give one data file.")
        (source,) = source
    if not isinstance(source, str | PathLike):
        return frames.read_frame(source, wanted)
    name, data = str(source), textfile.read_bytes(source, "data file")
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.decompress(data)
        except (OSError, EOFError, zlib.error) as error:
            raise InvalidInput(f"{name} is a damaged gzip file ({error}). Copy it again.") from None
    if data.startswith(b"PK\x03\x04"):
        from fedab.data import workbook

        return workbook.read(data, name, wanted, options)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InvalidInput(
            f"{name} is an old .xls workbook, or one with a password. "
            "Save it as .xlsx or CSV, without a password."
        )
    if options.sheet is not None:
        raise InvalidInput(f"{name} is not a workbook and has no sheets. Leave out --sheet.")
    if data.startswith(b"PAR1\x15"):
        return frames.read_parquet(data, name, wanted)
    return delimited.read(data, name, wanted, options)
