"""Sources whose columns are already typed: Parquet files, and pandas and Polars frames."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from fedab.data.formats import header, json_lines
from fedab.data.formats.textfile import Opener
from fedab.data.tables import table
from fedab.data.tables.table import Opened, RawTable, Wanted
from fedab_common.errors import InvalidInput

_EVERYTHING = Wanted((), others=True)


def open_parquet(opener: Opener, source: str, wanted: Wanted) -> Opened:
    """Finds the wanted columns in a Parquet file. Only those are decoded, block by block."""
    with _parquet(opener, source) as file:
        names = file.schema_arrow.names
    if _looks_inside(names, wanted):
        return _flattened(open_parquet(opener, source, _EVERYTHING), source, wanted, "row")
    found = header.locate(names, wanted, source)
    used = [names[index] for index in set(found.indexes.values())]

    def blocks() -> Iterator[RawTable]:
        yield RawTable(source, dict.fromkeys(found.indexes, ()), ())
        with _parquet(opener, source) as file:
            start = 1
            for batch in file.iter_batches(table.BLOCK_ROWS, columns=used, use_threads=False):
                columns = {name: _cells(batch[names[i]]) for name, i in found.indexes.items()}
                yield RawTable(source, columns, range(start, start + len(batch)), usual_decimal=".")
                start += len(batch)

    return Opened(found, blocks)


def _looks_inside(names: Iterable[object], wanted: Wanted) -> bool:
    """Whether a wanted column is no column itself, but `outer.inner` of one."""
    known = set(map(str, names))
    return any(c not in known and c.partition(".")[0] in known for c in wanted.columns)


def _flattened(whole: Opened, source: str, wanted: Wanted, unit: str) -> Opened:
    def rows() -> Iterator[tuple[int, json_lines.Row]]:
        for block in whole.blocks():
            for position, *cells in zip(block.positions, *block.columns.values(), strict=True):
                yield (
                    position,
                    json_lines.flat(dict(zip(block.columns, cells, strict=True)), "", {}),
                )

    return json_lines.open_rows(rows, source, wanted, unit)


@contextmanager
def _parquet(opener: Opener, source: str) -> Iterator[Any]:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise InvalidInput(
            f"{source} is a Parquet file, which needs fedab's parquet extra. Run "
            "`pip install pyarrow`, or save the data as CSV."
        ) from None
    try:
        with opener() as stream:
            yield pyarrow.parquet.ParquetFile(stream, pre_buffer=False)
    except (pyarrow.ArrowException, OSError) as error:
        raise InvalidInput(
            f"{source} is not a readable Parquet file ({error}). Export it again."
        ) from None


def _cells(column: Any) -> Sequence[object]:
    """Converts an Arrow column to Python values, whose times end at microseconds and in 9999."""
    import pyarrow

    kind = column.type
    if pyarrow.types.is_timestamp(kind):
        column = column.cast(pyarrow.timestamp("us", kind.tz and "+00:00"), safe=False)
    elif getattr(kind, "unit", None) == "ns":
        coarser = pyarrow.duration if pyarrow.types.is_duration(kind) else pyarrow.time64
        column = column.cast(coarser("us"), safe=False)
    try:
        return list(column.to_pylist())
    except (ValueError, OverflowError):
        return [_cell(scalar) for scalar in column]


def _cell(scalar: Any) -> object:
    try:
        return scalar.as_py()
    except (ValueError, OverflowError):
        return f"a {scalar.type} out of range"


def open_frame(frame: Any, source: str, wanted: Wanted) -> Opened:
    """Finds the wanted columns in a pandas or Polars frame.

    The frame is recognised by its methods, so that neither library is ever imported.
    """
    if hasattr(frame, "collect_schema") and not hasattr(frame, "to_series"):
        frame = frame.collect()
    polars = hasattr(frame, "to_series")
    if not hasattr(frame, "columns") or not (polars or hasattr(frame, "iloc")):
        raise InvalidInput(
            "The data must be the path of a file, a pandas or Polars data frame, or a list of "
            f"those, not {type(frame).__name__}."
        )
    if _looks_inside(frame.columns, wanted):
        return _flattened(open_frame(frame, source, _EVERYTHING), source, wanted, "position")
    found = header.locate(frame.columns, wanted, source)

    def blocks() -> Iterator[RawTable]:
        for start in range(0, len(frame) or 1, table.BLOCK_ROWS):
            rows = slice(start, start + table.BLOCK_ROWS)
            columns: dict[str, Sequence[object]] = {}
            for name, index in found.indexes.items():
                if polars:
                    columns[name] = frame.to_series(index)[rows].to_list()
                else:
                    series = frame.iloc[rows, index]
                    columns[name] = series.astype(object).where(series.notna(), None).tolist()
            yield RawTable(source, columns, range(len(frame))[rows], "position", usual_decimal=".")

    return Opened(found, blocks)
