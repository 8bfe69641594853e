"""Text that is not Unicode, read in the code page in which the expected names appear."""

from collections.abc import Callable, Iterator

from fedab.data.formats import header, textfile
from fedab.data.tables.names import fold
from fedab.data.tables.table import Wanted
from fedab_common.errors import InvalidInput

_CODE_PAGES = (
    *("cp1252", "utf-8", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"),
    *("cp1258", "cp874", "cp932", "gb18030", "cp949", "cp950", "iso8859-15", "iso8859-2"),
    *("mac-roman", "cp850", "cp852", "cp866", "koi8-r"),
)


def text(opener: textfile.Opener, source: str, wanted: Wanted) -> Callable[[], Iterator[str]]:
    """Numbers are ASCII in all code pages, so only names can be misread, and those are known."""
    names = {fold(name) for name in (*wanted.columns, *wanted.labels) if not name.isascii()}
    if wanted.labels:
        page = _best_page(opener, source, names)
        return lambda: textfile.pieces(opener, source, page, "replace")
    if names:
        raise InvalidInput(f"{source} is not UTF-8. Give its code page: --encoding cp1252, say.")
    # Names are to be learned from the file, so those in doubt are left visibly garbled.
    return lambda: (
        piece.replace("\xa0", " ").encode("latin-1").decode("ascii", "replace")
        for piece in textfile.pieces(opener, source, "latin-1")
    )


def _best_page(opener: textfile.Opener, source: str, names: set[str]) -> str:
    held: dict[str, set[str]] = {page: set() for page in _CODE_PAGES}
    for piece in textfile.pieces(opener, source, "latin-1"):
        lines = [line for line in piece.split("\n") if not line.isascii()]
        # An even spread of lines meets every arm, also in a file that is sorted by arm.
        spread = lines[: header.SEARCHED_ROWS] + lines[:: len(lines) // 5000 + 1]
        sample = "\n".join(spread).encode("latin-1")
        for page, found in held.items():
            decoded = fold(sample.decode(page, "replace"))
            found.update(name for name in names if name in decoded)
            if found == names:
                return page
    return max(held, key=lambda page: len(held[page]))
