"""JSON Lines: one object a line. A key inside another is the column `outer.inner`.

A list of `{key, value}`, as Google Analytics 4 exports its parameters, is read as an object.
"""

import json
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any

import numpy as np

from fedab.data.formats import header, textfile
from fedab.data.tables import table
from fedab.data.tables.names import heading
from fedab.data.tables.table import Opened, RawTable, Wanted
from fedab_common.errors import InvalidInput

Row = dict[str, object]

_START = re.compile(r'\s*(\[\s*)?\{\s*"')
# Google Analytics 4 fills one of these. A user property also has `set_timestamp_micros`.
_TYPED = ("string_value", "int_value", "double_value", "float_value")
_SEARCHED_ROWS = 100_000  # for keys that nobody asked for


def is_json(text: Iterator[str]) -> bool:
    """Whether the text starts as a JSON object or an array of objects does."""
    return bool(_START.match("".join(islice(textfile.lines(text), 10))))


def open_text(text: Callable[[], Iterator[str]], source: str, wanted: Wanted) -> Opened:
    """Finds the wanted keys in JSON Lines. Each call of `text` starts afresh."""
    return open_rows(lambda: _rows(text(), source), source, wanted, "line")


def open_rows(
    read: Callable[[], Iterator[tuple[int, Row]]], source: str, wanted: Wanted, unit: str
) -> Opened:
    """Finds the wanted keys in flat objects, which `read` yields with their positions."""
    found = header.locate(_keys(read(), wanted), wanted, source)
    keys = {column: found.names[index] for column, index in found.indexes.items()}

    def blocks() -> Iterator[RawTable]:
        rows, more = read(), True
        while more:
            lines: list[int] = []
            columns: dict[str, list[object]] = {column: [] for column in keys}
            for line, row in islice(rows, table.BLOCK_ROWS):
                lines.append(line)
                for column, key in keys.items():
                    columns[column].append(row.get(key))
            more = len(lines) == table.BLOCK_ROWS
            yield RawTable(source, {**columns}, lines, unit, usual_decimal=".")

    return Opened(found, blocks)


def _keys(rows: Iterator[tuple[int, Row]], wanted: Wanted) -> list[str]:
    """Collects the objects' keys. There is no header, and a key may first appear on any line."""
    keys: dict[str, None] = {}
    unseen = set(map(heading, wanted.columns))
    for line, row in rows:
        if new := [key for key in row if key not in keys]:
            keys.update(dict.fromkeys(new))
            unseen.difference_update(map(heading, new))
        if line >= _SEARCHED_ROWS and not (unseen or wanted.others):
            break
    return list(keys)


def _rows(text: Iterator[str], source: str) -> Iterator[tuple[int, Row]]:
    for number, line in enumerate(textfile.lines(text), 1):
        if line.isspace():
            continue
        try:
            parsed, cause = json.loads(line), "it is another kind of value"
            row = flat(parsed, "", {}) if isinstance(parsed, dict) else None
        except (ValueError, RecursionError) as error:
            row, cause = None, getattr(error, "msg", "it is too large")
        if row is None:
            raise InvalidInput(
                f"{source}, line {number}: this is not one JSON object ({cause}). JSON is read as "
                "JSON Lines, with one whole object on each line: convert an array with "
                "`jq -c '.[]'`, or export the file again."
            )
        yield number, row


def flat(nested: Row, prefix: str, row: Row) -> Row:
    """Adds an object's values to `row`, each under the path of its keys, and returns that."""
    for key, value in nested.items():
        if isinstance(value, dict):
            flat(value, f"{prefix}{key}.", row)
        elif isinstance(value, list | np.ndarray) and len(value) and all(map(_is_parameter, value)):
            flat(_by_key(value), f"{prefix}{key}.", row)
        else:
            row[prefix + key.strip()] = value
    return row


def _is_parameter(item: object) -> bool:
    return isinstance(item, dict) and "key" in item and item.keys() <= {"key", "value"}


def _by_key(parameters: Iterable[dict[str, Any]]) -> Row:
    """A key that comes again with another value gives a list, which no column can be read as."""
    found: Row = {}
    for each in parameters:
        key, value = str(each["key"]), each.get("value")
        if isinstance(value, dict) and value.keys() <= {*_TYPED, "set_timestamp_micros"}:
            value = next((value[kind] for kind in _TYPED if value.get(kind) is not None), None)
        found[key] = value if found.get(key) in (None, value) else [found[key], value]
    return found
