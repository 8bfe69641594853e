"""Turns cells into times: microseconds since 1970 in UTC, or NaN for a blank."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np

from fedab.data.cells import notation
from fedab.data.cells.labels import texts_of
from fedab.data.tables import shapes
from fedab.data.tables.names import as_text, fold, quote
from fedab.data.tables.table import Flags, Floats, RawTable
from fedab_common.errors import InvalidInput

SECOND = 1e6
DAY = 86_400 * SECOND

_EPOCH, _EPOCH_UTC = datetime(1970, 1, 1), datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
# From 1990 to 2100, a count of seconds has one size in each unit, so its size tells the unit.
_EARLIEST, _LATEST = 631_152_000 * SECOND, 4_102_444_800 * SECOND
_UNITS = (SECOND, 1e3, 1.0, 1e-3)
_YEAR_FIRST = re.compile(r"(\d{4})([-/.])(\d\d?)\2(\d\d?)(?:[ T]+(\d\d?)(:.*))?", re.IGNORECASE)
_ZONE = re.compile(r" ?(?:UTC|GMT|Z)? ?([-+]\d\d(?::?\d\d)?)?$", re.IGNORECASE)
_ROUNDED = re.compile(r"\d([.,]\d{1,5})?E\+\d+")
_SERIAL = re.compile(r"[3-6]\d{4}([.,]\d+)?")  # a spreadsheet's days since 1900
_HAS_CLOCK = re.compile(r"[:TE]|\d{9}|,\d{3}")
_YEAR_LAST = re.compile(r"\d\d?([-/.]) ?\d\d?\1 ?\d{2,4}\b")
_MONTH = re.compile(r"(?i)(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec).*\d\d")
_REMEDY = "Export the times as ISO 8601, such as 2026-03-14 09:30:00, or as seconds since 1970."


class Times:
    """Reads the times of all sources, and notices where they cannot be compared for certain."""

    def __init__(self) -> None:
        self._examples: dict[bool, str] = {}  # the place of a time with a zone, and of one without
        self._has_clock: dict[str, bool] = {}  # by source: whether any time is not midnight

    def read(self, table: RawTable, column: str, rows: Sequence[int]) -> Floats:
        """Returns a column's times in these rows, NaN for a blank. Any other cell is an error."""
        found = table.cells(column, rows)
        times, zoned = _read_uniform(found) or _read_each(table, column, rows)
        known = ~np.isnan(times)
        for has_zone in {False, True} - self._examples.keys():
            if (such := known & (zoned == has_zone)).any():
                row = int(such.argmax())
                place = table.place(rows[row], column)
                self._examples[has_zone] = f"{quote(as_text(found[row]))} ({place})"
        if known.any() and not self._has_clock.get(table.source):
            self._has_clock[table.source] = bool((times[known] % DAY).any())
        return times

    def warnings(self) -> Iterator[str]:
        """Warns of times with and without a zone, and of dates beside full times."""
        if len(self._examples) == 2:
            yield (
                f"Some times have no zone, such as {self._examples[False]}, and others do, such as "
                f"{self._examples[True]}. The first were read as UTC. If they are not, export "
                "them with their zone."
            )
        if len(set(self._has_clock.values())) == 2:
            source = min(self._has_clock, key=self._has_clock.__getitem__)
            yield (
                f"{source} has dates without a time of day, so it is not known whether its rows "
                "came before or after others of the same day. Export it with full times."
            )


def latest(table: RawTable, column: str, rows: Sequence[int], times: Floats) -> Floats:
    """Returns the last moment that each time can mean: a bare date lasts until its day ends."""
    midnights, ends = np.flatnonzero(times % DAY == 0), times.copy()
    texts = texts_of(table.cells(column, [rows[index] for index in midnights.tolist()]))
    ends[midnights] += [0 if _HAS_CLOCK.search(text) else DAY - 1 for text in texts]
    return ends


def holds_times(column: str, found: Sequence[object]) -> bool:
    """Whether the first cell that is not blank is a time, also in a form that is not read."""
    text = next((text for text in map(as_text, found) if fold(text) not in notation.MISSING), "")
    if any(form.match(text) for form in (_YEAR_FIRST, _YEAR_LAST)) or _MONTH.search(text):
        return True
    if _SERIAL.fullmatch(text):
        return shapes.is_time(column)
    if _ROUNDED.fullmatch(text):
        return not math.isnan(_from_count(float(text.replace(",", "."))))
    return (time := _read_cell(text)) is not None and time[0] >= _EARLIEST


def _read_uniform(found: Sequence[Any]) -> tuple[Floats, Flags] | None:
    """A shortcut for plain cells of one kind, which `_read_cell` reads alike but more slowly."""
    kinds = set(map(type, found))
    with suppress(ValueError, TypeError, OverflowError):
        if kinds == {str} and all(text[4:5] == "-" for text in found):
            moments = list(map(datetime.fromisoformat, found))
            epoch = _EPOCH_UTC if moments[0].tzinfo else _EPOCH
            times = np.array([(moment - epoch) / _MICROSECOND for moment in moments])
            return times, np.full(len(found), epoch is _EPOCH_UTC)
        if kinds <= {int, float} or "".join(found).replace(".", "").isdigit():
            times = np.array([_from_count(float(cell)) for cell in found], np.float64)
            return None if np.isnan(times).any() else (times, np.full(len(found), True))
    return None


def _read_each(table: RawTable, column: str, rows: Sequence[int]) -> tuple[Floats, Flags]:
    times, zoned = np.zeros(len(rows)), np.zeros(len(rows), bool)
    for index, cell in enumerate(table.cells(column, rows)):
        if (found := _read_cell(cell)) is None:
            text, place = as_text(cell), table.place(rows[index], column)
            raise InvalidInput(f"{place}: {quote(text)} {_why_no_time(text)}. {_REMEDY}")
        times[index], zoned[index] = found
    return times, zoned


def _read_cell(cell: object) -> tuple[float, bool] | None:
    """The time and whether it has a zone; or None, if the cell is not a time."""
    if isinstance(cell, datetime):
        zoned = cell.tzinfo is not None
        return (cell - (_EPOCH_UTC if zoned else _EPOCH)) // _MICROSECOND, zoned
    if isinstance(cell, date):
        return (cell - _EPOCH.date()).days * DAY, False
    text = notation.unwrap(as_text(cell))
    if (parts := _YEAR_FIRST.fullmatch(text)) or re.fullmatch(r"(19|20)\d{6}(T.+)?", text):
        if parts:
            year, _, month, day, hour, rest = parts.groups("")
            clock = "T" + hour.zfill(2) + _with_plain_zone(rest) if hour else ""
            text = f"{year}-{month:0>2}-{day:0>2}{clock}"
        try:
            return _read_cell(datetime.fromisoformat(text))
        except ValueError:
            return None
    if fold(text) in notation.MISSING:
        return math.nan, False
    point, comma, unit = notation.read_cell(text)
    count = comma if point is None else point
    if count is None or unit or _ROUNDED.fullmatch(text):
        return None
    time = _from_count(count)
    return None if math.isnan(time) else (time, True)


def _with_plain_zone(clock: str) -> str:
    """Warehouses write `09:30:00 UTC` and `09:30:00 -0800`."""
    return _ZONE.sub(lambda zone: zone[1] or (zone[0] and "Z"), clock, count=1)


def _from_count(count: float) -> float:
    """Converts s, ms, µs or ns since 1970 to µs. NaN if no unit gives a year in 1990–2099."""
    for unit in _UNITS:
        if _EARLIEST <= count * unit < _LATEST:
            return round(count * unit)
    return math.nan


def _why_no_time(text: str) -> str:
    if _YEAR_LAST.match(text):
        return (
            "does not start with its year, and fedab does not guess which is the day or the month"
        )
    if _SERIAL.fullmatch(text):
        return "seems to be a spreadsheet's count of days"
    if _ROUNDED.fullmatch(text):
        return "was rounded by a spreadsheet"
    if re.fullmatch(r"-?[\d.,]+", text):
        return "is no count of seconds, milliseconds or microseconds from 1970 to a recent time"
    return "is not a time that can be read"
