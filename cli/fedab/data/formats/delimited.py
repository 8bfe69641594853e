"""CSV and its relatives: any common separator, encoding and line end."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from operator import itemgetter

from fedab.data.formats import header, textfile
from fedab.data.tables import table
from fedab.data.tables.names import count
from fedab.data.tables.table import Opened, RawTable, Wanted
from fedab_common.errors import InvalidInput

_LONGEST_CELL = 1 << 26  # characters; a quote that is never closed must not fill the memory
_USUAL_DECIMAL = {",": ".", ";": ",", "\t": None, "|": None}
_RAGGED = {
    "fewer": "The last cells were read as blank; check that the file is not cut off.",
    "more": "The extra cells were blank; check that no value was split at a separator.",
}


def open_text(text: Callable[[], Iterator[str]], source: str, wanted: Wanted) -> Opened:
    """Finds the separator and the header of delimited text. Each call of `text` starts afresh."""
    csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_CELL))
    separator, above, names = _find_header(textfile.lines(text()), wanted)
    found = header.locate(names, wanted, f"{source}, line {above + 1}")

    def blocks() -> Iterator[RawTable]:
        lines = textfile.lines(_without_padding_around_quotes(text(), separator))
        rest = islice(lines, above, None)
        return _blocks(rest, source, separator, above, len(names), found.indexes)

    return Opened(found, blocks)


def _blocks(
    lines: Iterator[str],
    source: str,
    separator: str,
    above: int,
    width: int,
    indexes: dict[str, int],
) -> Iterator[RawTable]:
    # The repeated index makes itemgetter return a tuple even for one column.
    pick, blank = itemgetter(*indexes.values(), 0), [""] * width
    rows: list[tuple[str, ...]] = []
    positions: list[int] = []
    ragged: Counter[str] = Counter()
    first: dict[str, int] = {}

    def block(*warnings: str) -> RawTable:
        columns = {name: list(map(itemgetter(slot), rows)) for slot, name in enumerate(indexes)}
        return RawTable(source, {**columns}, positions, "line", _USUAL_DECIMAL[separator], warnings)

    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    line, full, passed = above + 1, table.BLOCK_ROWS, 0
    try:
        next(reader)
        line = above + reader.line_num + 1
        for row in reader:
            if "".join(row).strip():
                if len(row) != width:
                    if "".join(row[width:]).strip():
                        raise InvalidInput(
                            f"{source}, line {line}: the row has {len(row)} cells and the header "
                            f"{width}. Put a value that holds {separator!r} in double quotes."
                        )
                    ragged[kind := "fewer" if len(row) < width else "more"] += 1
                    first.setdefault(kind, line)
                    row += blank
                rows.append(pick(row))
                positions.append(line)
                if len(rows) == full:
                    yield block()
                    rows, positions, passed = [], [], passed + full
            line = above + reader.line_num + 1
    except csv.Error as error:
        raise InvalidInput(
            f"{source}, line {line}: a cell cannot be read ({error}). Close its double quote, "
            'and write a quote inside a quoted cell as "".'
        ) from None
    # A separator at the end of every row is a habit; at the end of some, a sign of a split value.
    if ragged["more"] == passed + len(rows):
        del ragged["more"]
    yield block(
        *(
            f"{count(number, 'row')} had {kind} cells than the header, first on line "
            f"{first[kind]} of {source}. {_RAGGED[kind]}"
            for kind, number in ragged.items()
        )
    )


def _without_padding_around_quotes(pieces: Iterator[str], separator: str) -> Iterator[str]:
    """Turns `a, "b" ,c` into `a,"b",c`: to `csv`, a space after a closing quote is an error."""
    edge = re.escape(separator) + r"\n"
    padded = re.compile(rf'(?<![^{edge}]) *("(?:[^"]++|"")*+") *(?![^{edge}])')
    for piece in pieces:
        # An odd quote opens a cell of several lines, or else is a stray that never closes.
        for _ in range(8):
            if piece.count('"') % 2 == 0:
                break
            piece += next(pieces, "")
        yield padded.sub(r"\1", piece) if '" ' in piece else piece


def _find_header(text: Iterator[str], wanted: Wanted) -> tuple[str, int, list[str]]:
    """The separator, the number of lines above the header, and the header's cells."""
    lines = list(islice(text, header.SEARCHED_ROWS))
    best, found = (0, 0), (",", 0, list[str]())
    for above in range(len(lines)):
        complete = False
        for separator in _USUAL_DECIMAL:
            row = _first_row(lines[above:], separator)
            rank = header.score(row, wanted)
            if rank > best:
                best, found = rank, (separator, above, row)
                complete = rank[0] == len(wanted.columns)
        # A title that only repeats the one wanted name is not yet the header.
        if complete and best[1] > 1:
            break
    return found


def _first_row(lines: Iterable[str], separator: str) -> list[str]:
    try:
        return next(csv.reader(lines, delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
