"""CSV and its relatives: any common separator, encoding and line end."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from operator import itemgetter

from fedab.data import header, textfile
from fedab.data.names import count, fold
from fedab.data.table import ReadOptions, Table, Wanted
from fedab_common.errors import InvalidInput

_USUAL_DECIMAL = {",": ".", ";": ",", "\t": None, "|": None}
_CODE_PAGES = (
    *("cp1252", "utf-8", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"),
    *("cp1258", "cp874", "cp932", "gb18030", "cp949", "cp950", "iso8859-15", "iso8859-2"),
    *("mac-roman", "cp850", "cp852", "cp866", "koi8-r"),
)


def read(data: bytes, source: str, wanted: Wanted, options: ReadOptions) -> Table:
    text = textfile.decode(data, source, options.encoding)
    if text is None:
        text = _from_code_page(data, source, wanted)
    separator, above, names = _find_header(text, wanted)
    indexes = header.locate(names, wanted, f"{source}, line {above + 1}")
    if '"' in text:
        text = _without_padding_around_quotes(text, separator)
    width, blank = len(names), [""] * len(names)
    # The repeated index makes itemgetter return a tuple even for one column.
    pick = itemgetter(*indexes.values(), 0)
    rows, lines, short, long = [], [], [], []
    reader = csv.reader(_lines(text, above), delimiter=separator, strict=True)
    line = above + 1
    try:
        next(reader)
        line = above + reader.line_num + 1
        for row in reader:
            if "".join(row).strip():
                if len(row) < width:
                    short.append(line)
                    row += blank
                elif len(row) > width:
                    if "".join(row[width:]).strip():
                        raise InvalidInput(
                            f"{source}, line {line}: the row has {len(row)} cells and the header "
                            f"{width}. Put a value that holds {separator!r} in double quotes."
                        )
                    long.append(line)
                rows.append(pick(row))
                lines.append(line)
            line = above + reader.line_num + 1
    except csv.Error as error:
        raise InvalidInput(
            f"{source}, line {line}: a cell cannot be read ({error}). Close its double quote, "
            'and write a quote inside a quoted cell as "".'
        ) from None
    columns: dict[str, Sequence[object]] = {
        name: list(map(itemgetter(index), rows)) for index, name in enumerate(indexes)
    }
    # A separator at the end of every row is a habit; at the end of some, a sign of a split value.
    warnings = _on_ragged(short, long if len(long) < len(rows) else [])
    return Table(source, columns, lines, "line", _USUAL_DECIMAL[separator], tuple(warnings))


def _on_ragged(short: list[int], long: list[int]) -> Iterator[str]:
    if short:
        yield (
            f"{count(len(short), 'row')} had fewer cells than the header, first on line "
            f"{short[0]}. The last cells were read as blank; check that the file is not cut off."
        )
    if long:
        yield (
            f"{count(len(long), 'row')} had more cells than the header, first on line {long[0]}. "
            "The extra cells were blank; check that no value was split at a separator."
        )


def _lines(text: str, skipped: int) -> Iterator[str]:
    return islice(io.StringIO(text), skipped, None)


def _without_padding_around_quotes(text: str, separator: str) -> str:
    """Turns `a, "b" ,c` into `a,"b",c`: to `csv`, a quote after a space is no quote."""
    if ' "' not in text and '" ' not in text:
        return text
    edge = re.escape(separator) + r"\n"
    return re.sub(rf'(?<![^{edge}]) *("(?:[^"]++|"")*+") *(?![^{edge}])', r"\1", text)


def _find_header(text: str, wanted: Wanted) -> tuple[str, int, list[str]]:
    """The separator, the number of lines above the header, and the header's cells."""
    lines = list(islice(io.StringIO(text[:4_000_000]), header.SEARCHED_ROWS))
    best, found = (0, 0), (",", 0, list[str]())
    for above in range(len(lines)):
        complete = False
        for separator in _USUAL_DECIMAL:
            row = _first_row(lines[above:], separator)
            rank = header.likeness(row, wanted)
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


def _from_code_page(data: bytes, source: str, wanted: Wanted) -> str:
    """Picks the code page in which the expected names appear.

    Numbers are ASCII in all of them, so only names can be misread, and those are known.
    """
    names = {fold(name) for name in (*wanted.columns, *wanted.arms) if not name.isascii()}
    foreign = [line for line in data.splitlines() if not line.isascii()]
    if not wanted.arms:
        # Names are to be learned from the file, so those in doubt are left visibly garbled.
        if names:
            raise InvalidInput(
                f"{source} is not UTF-8. Give its code page: --encoding cp1252, say."
            )
        return textfile.tidy(data.replace(b"\xa0", b" ").decode("ascii", "replace"))
    return textfile.tidy(data.decode(_best_page(foreign, names), "replace"))


def _best_page(lines: list[bytes], names: set[str]) -> str:
    best, found = _CODE_PAGES[0], 0
    # An even spread of lines meets every arm, also in a file that is sorted by arm.
    sample = b"\n".join(lines[: header.SEARCHED_ROWS] + lines[:: len(lines) // 5000 + 1])
    for page in _CODE_PAGES:
        if found == len(names):
            break
        text = fold(sample.decode(page, "replace"))
        if (held := sum(name in text for name in names)) > found:
            best, found = page, held
    return best
