"""Sources whose columns are already typed: Parquet files, and pandas and Polars frames."""

from collections.abc import Sequence
from typing import Any

from fedab.data import header
from fedab.data.table import Table, Wanted
from fedab_common.errors import InvalidInput


def read_parquet(data: bytes, source: str, wanted: Wanted) -> Table:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise InvalidInput(
            f"{source} is a Parquet file, which needs fedab's parquet extra. Run "
            "`pip install pyarrow`, or save the data as CSV."
        ) from None
    try:
        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(data))
        names = file.schema_arrow.names
        indexes = header.locate(names, wanted, source)
        table = file.read([names[i] for i in set(indexes.values())], use_threads=False)
        columns = {name: table[names[index]].to_pylist() for name, index in indexes.items()}
    except (pyarrow.ArrowException, OSError) as error:
        raise InvalidInput(
            f"{source} is not a readable Parquet file ({error}). Export it again."
        ) from None
    return Table(source, columns, range(1, table.num_rows + 1), usual_decimal=".")


def read_frame(frame: Any, wanted: Wanted) -> Table:
    """Recognises the frame by its methods, so that neither library is ever imported."""
    source = "The data frame"
    columns: dict[str, Sequence[object]] = {}
    if hasattr(frame, "collect_schema") and not hasattr(frame, "to_series"):
        frame = frame.collect()
    if hasattr(frame, "to_series"):
        for name, index in header.locate(frame.columns, wanted, source).items():
            columns[name] = frame.to_series(index).to_list()
    elif hasattr(frame, "iloc") and hasattr(frame, "columns"):
        for name, index in header.locate(frame.columns, wanted, source).items():
            series = frame.iloc[:, index]
            columns[name] = series.astype(object).where(series.notna(), None).tolist()
    else:
        raise InvalidInput(
            "The data must be the path of a file, or a pandas or Polars data frame, "
            f"not {type(frame).__name__}."
        )
    return Table(source, columns, range(len(frame)), "position", usual_decimal=".")
