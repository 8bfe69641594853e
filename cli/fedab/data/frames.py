"""Sources whose columns are already typed: Parquet files, and pandas and Polars frames."""

from collections.abc import Iterator, Sequence
from typing import Any

from fedab.data import header, table
from fedab.data.table import RawTable, Wanted
from fedab.data.textfile import Opener
from fedab_common.errors import InvalidInput


def read_parquet(opener: Opener, source: str, wanted: Wanted) -> Iterator[RawTable]:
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
            file = pyarrow.parquet.ParquetFile(stream, pre_buffer=False)
            names, start = file.schema_arrow.names, 1
            indexes = header.locate(names, wanted, source)
            yield RawTable(source, dict.fromkeys(indexes, ()), ())
            used = [names[index] for index in set(indexes.values())]
            for batch in file.iter_batches(table.BLOCK_ROWS, columns=used, use_threads=False):
                columns = {name: batch[names[i]].to_pylist() for name, i in indexes.items()}
                yield RawTable(source, columns, range(start, start + len(batch)), usual_decimal=".")
                start += len(batch)
    except (pyarrow.ArrowException, OSError) as error:
        raise InvalidInput(
            f"{source} is not a readable Parquet file ({error}). Export it again."
        ) from None


def read_frame(frame: Any, source: str, wanted: Wanted) -> Iterator[RawTable]:
    """Recognises the frame by its methods, so that neither library is ever imported."""
    if hasattr(frame, "collect_schema") and not hasattr(frame, "to_series"):
        frame = frame.collect()
    polars = hasattr(frame, "to_series")
    if not hasattr(frame, "columns") or not (polars or hasattr(frame, "iloc")):
        raise InvalidInput(
            "The data must be the path of a file, a pandas or Polars data frame, or a list of "
            f"those, not {type(frame).__name__}."
        )
    indexes = header.locate(frame.columns, wanted, source)
    for start in range(0, len(frame) or 1, table.BLOCK_ROWS):
        rows = slice(start, start + table.BLOCK_ROWS)
        columns: dict[str, Sequence[object]] = {}
        for name, index in indexes.items():
            if polars:
                columns[name] = frame.to_series(index)[rows].to_list()
            else:
                series = frame.iloc[rows, index]
                columns[name] = series.astype(object).where(series.notna(), None).tolist()
        yield RawTable(source, columns, range(len(frame))[rows], "position", usual_decimal=".")
