"""A source's rows as devices: an arm and values each, and an account of what was left out."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fedab.data import arms
from fedab.data.formats import read_table
from fedab.data.names import as_text, count, fold, listing, quote
from fedab.data.numbers import Floats, read_numbers
from fedab.data.table import ReadOptions, Table, Wanted
from fedab_common.errors import InvalidInput
from fedab_common.spec import Spec

_NO_ARM, _OTHER_ARM = -1, -2


@dataclass(frozen=True, slots=True, eq=False)
class Rows:
    """The rows that belong to an arm of the spec, in the source's order."""

    arms: NDArray[np.int64]  # indexes into spec.arms
    values: dict[str, Floats]  # for each of spec.columns; NaN where missing, not clipped
    warnings: tuple[str, ...]
    caveats: tuple[str, ...] = ()  # short sentences without which a headline would mislead
    source: str = ""  # the files' names


def read_rows(
    source: object,
    spec: Spec,
    arm_column: str,
    options: ReadOptions = ReadOptions(),  # noqa: B008 (frozen)
) -> Rows:
    """Reads a CSV, TSV, xlsx or Parquet file, or a pandas or Polars frame."""
    wanted = Wanted(tuple(dict.fromkeys((arm_column, *spec.columns))), spec.arms)
    table = read_table(source, wanted, options)
    labels = arms.labels_of(table.columns[arm_column])
    if not labels:
        raise InvalidInput(f"{table.source} has a header but no rows. Check the export.")
    tally = Counter(labels)
    meaning = _match(table, arm_column, labels, spec)
    held = listing(label for label, _ in tally.most_common() if meaning[label] != _NO_ARM)
    codes = np.array([meaning[label] for label in labels], dtype=np.int64)
    kept = np.flatnonzero(codes >= 0)
    if not kept.size:
        remedy = "Correct the spec's arms, or --arm-column."
        if "\ufffd" in held or not "".join(spec.arms).isascii():
            remedy += " If letters are garbled, give --encoding."
        raise InvalidInput(
            f"{table.source}: no row is in an arm of the spec ({listing(spec.arms)}). "
            f"Column {arm_column!r} holds {held or 'only blanks'}. {remedy}"
        )
    _check_repeated_headers(table, arm_column, labels, meaning)
    values, assumed = read_numbers(table, spec.columns, kept.tolist(), options.decimal)
    warnings = [*table.warnings, *assumed]
    if blank := int((codes == _NO_ARM).sum()):
        warnings.append(f"Left out {count(blank, 'row')} with no arm.")
    if foreign := int((codes == _OTHER_ARM).sum()):
        others = listing(label for label, _ in tally.most_common() if meaning[label] == _OTHER_ARM)
        warnings.append(f"Left out {count(foreign, 'row')} with an arm not in the spec: {others}.")
    warnings += [
        f"No row is in arm {quote(arm)}. Column {arm_column!r} holds {held}."
        for index, arm in enumerate(spec.arms)
        if index not in meaning.values()
    ]
    return Rows(codes[kept], values, (*warnings, *_on_values(spec, values)))


def _match(table: Table, column: str, labels: list[str], spec: Spec) -> dict[str, int]:
    keys = [arms.keys_of(arm) for arm in spec.arms]
    meaning = {}
    for label in dict.fromkeys(labels):
        found = arms.candidates(label, spec.arms, keys)
        if len(found) > 1:
            raise InvalidInput(
                f"{table.place(labels.index(label), column)}: {quote(label)} can be any of the "
                f"arms {listing(spec.arms[index] for index in found)}. Spell it as the spec does."
            )
        meaning[label] = found[0] if found else _NO_ARM if arms.is_blank(label) else _OTHER_ARM
    return meaning


def _check_repeated_headers(
    table: Table, arm_column: str, labels: list[str], meaning: dict[str, int]
) -> None:
    """Exports pasted one below the other must agree on the order of their columns."""
    heads = {label for label, arm in meaning.items() if arm < 0 and fold(label) == fold(arm_column)}
    for row in (row for row, label in enumerate(labels) if label in heads):
        for name, column in table.columns.items():
            if fold(found := as_text(column[row])) != fold(name):
                raise InvalidInput(
                    f"{table.place(row, name)}: a second header has {quote(found)} here. "
                    "Keep one table to a file, or give all its parts the same columns."
                )


def _on_values(spec: Spec, values: dict[str, Floats]) -> Iterator[str]:
    variables = dict.fromkeys(v for metric in spec.metrics for v in metric.variables)
    absent = {v.column: np.isnan(values[v.column]) for v in variables if v.missing is None}
    silent = np.zeros(len(values[spec.columns[0]]), dtype=bool)
    for gaps in absent.values():
        silent |= gaps
    if silent.any():
        names = listing(name for name, gaps in absent.items() if gaps.any())
        yield (
            f"{count(int(silent.sum()), 'row')} had no outcome (missing in {names}). Such a row "
            "enrols but does not report, so it is left out of the effects and shows as attrition."
        )
    for variable in variables:
        name, (low, high) = quote(variable.column), variable.bounds
        reported = values[variable.column][~silent]
        if filled := int(np.isnan(reported).sum()):
            yield (
                f"Counted {count(filled, 'missing value')} of {name} as {variable.missing:g}, "
                "by the spec's `missing` rule."
            )
        below, above = int((reported < low).sum()), int((reported > high).sum())
        if below or above:
            yield (
                f"Clipped {count(below + above, 'value')} of {name} to [{low:g}, {high:g}]: "
                f"{below:,} below, {above:,} above."
            )
