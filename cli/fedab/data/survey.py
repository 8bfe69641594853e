"""What a file holds, for someone who has no spec yet."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fedab.data import arms
from fedab.data.formats import read_table
from fedab.data.names import count, listing, quote
from fedab.data.numbers import Floats, read_numbers
from fedab.data.table import ReadOptions, Wanted
from fedab_common import limits
from fedab_common.errors import InvalidInput

_SUMMARY_ROWS = ("total", "totals", "grand total", "sum")
_IN_DOUBT = "needs --decimal"


@dataclass(frozen=True, slots=True, eq=False)
class Survey:
    arms: dict[str, int]  # each arm's number of rows, in order of first appearance
    values: dict[str, Floats]  # the numeric columns
    skipped: dict[str, str]  # the other columns, each with the reason


def survey(source: object, arm_column: str, columns: Sequence[str], options: ReadOptions) -> Survey:
    """The arms, and the named columns or, if none is named, all that hold numbers."""
    wanted = Wanted(tuple(dict.fromkeys((arm_column, *columns))), others=not columns)
    table = read_table(source, wanted, options)
    labels = arms.labels_of(table.columns[arm_column])
    ignored = (*_SUMMARY_ROWS, arms.keys_of(arm_column)[1])
    spellings: dict[str, Counter[str]] = {}
    for label, size in Counter(labels).items():
        key = arms.keys_of(label)[1]
        # "None" is a usual name for a control arm.
        if key == "none" or not (arms.is_blank(label) or key in ignored):
            spellings.setdefault(key, Counter())[label] = size
    sizes = {seen.most_common(1)[0][0]: seen.total() for seen in spellings.values()}
    if not 2 <= len(sizes) <= limits.MAX_ARMS:
        raise InvalidInput(
            f"{table.source}: column {arm_column!r} holds {count(len(sizes), 'distinct value')}"
            f"{f' ({listing(sizes, 5)})' if sizes else ''}, and an experiment has 2 to "
            f"{limits.MAX_ARMS} arms. Check --arm-column."
        )
    known = {label for seen in spellings.values() for label in seen}
    rows = [row for row, label in enumerate(labels) if label in known]
    values, _ = read_numbers(table, columns, rows, options.decimal)
    skipped: dict[str, str] = {}
    others = [name for name in table.columns if name not in wanted.columns]
    # A column that is in doubt alone is tried again beside those that may prove the decimal mark.
    for again in (False, True):
        for name in others:
            if again and skipped.get(name) != _IN_DOUBT:
                continue
            try:
                names = [*values, name] if again else [name]
                found = read_numbers(table, names, rows, options.decimal)[0][name]
            except InvalidInput as error:
                skipped[name] = _IN_DOUBT if "--decimal" in str(error) else "not numbers"
            else:
                skipped[name] = "empty"
                if not np.isnan(found).all():
                    values[name] = found
                    del skipped[name]
    if garbled := next((name for name in (*sizes, *values) if "\ufffd" in name), None):
        raise InvalidInput(
            f"{table.source} is not UTF-8, so {quote(garbled)} cannot be read for certain. "
            "Give its code page, such as --encoding cp1252."
        )
    return Survey(sizes, values, skipped)
