"""JSON Lines: one object a line. A key inside another is the column `outer.inner`."""

import json
import re
from collections.abc import Callable, Iterator
from itertools import islice

from fedab.data.formats import header, textfile
from fedab.data.tables import table
from fedab.data.tables.names import heading
from fedab.data.tables.table import Opened, RawTable, Wanted
from fedab_common.errors import InvalidInput

Row = dict[str, object]

_START = re.compile(r'\s*(\[\s*)?\{\s*"')
_SEARCHED_ROWS = 100_000  # for keys that nobody asked for


def is_json(text: Iterator[str]) -> bool:
    """Whether the text starts as a JSON object or an array of objects does."""
    return bool(_START.match("".join(islice(textfile.lines(text), 10))))


def open_text(text: Callable[[], Iterator[str]], source: str, wanted: Wanted) -> Opened:
    """Finds the wanted keys in JSON Lines. Each call of `text` starts afresh."""
    found = header.locate(_keys(_rows(text(), source), wanted), wanted, source)
    keys = {column: found.names[index] for column, index in found.indexes.items()}

    def blocks() -> Iterator[RawTable]:
        rows, more = _rows(text(), source), True
        while more:
            lines: list[int] = []
            columns: dict[str, list[object]] = {column: [] for column in keys}
            for line, row in islice(rows, table.BLOCK_ROWS):
                lines.append(line)
                for column, key in keys.items():
                    columns[column].append(row.get(key))
            more = len(lines) == table.BLOCK_ROWS
            yield RawTable(source, {**columns}, lines, "line", usual_decimal=".")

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
            row = _flat(parsed, "", {}) if isinstance(parsed, dict) else None
        except (ValueError, RecursionError) as error:
            row, cause = None, getattr(error, "msg", "it is too large")
        if row is None:
            raise InvalidInput(
                f"{source}, line {number}: this is not one JSON object ({cause}). JSON is read as "
                "JSON Lines, with one whole object on each line: convert an array with "
                "`jq -c '.[]'`, or export the file again."
            )
        yield number, row


def _flat(nested: Row, prefix: str, row: Row) -> Row:
    for key, value in nested.items():
        if isinstance(value, dict):
            _flat(value, f"{prefix}{key}.", row)
        else:
            row[prefix + key.strip()] = value
    return row
