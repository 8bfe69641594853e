"""Turns cells into times: microseconds since 1970 in UTC, or NaN for a blank."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from itertools import chain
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
_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {name[:size]: n for n, name in enumerate(_MONTHS.split(), 1) for size in (3, 4, 9)}
_DAY, _YEAR = r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<year>\d{4})"
_WEEKDAY, _NAME = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?", r"(?P<month>[a-z]{3,9})\.?"
_CLOCK = (
    r"(?:(?:,? at |,? +|T)(?P<hour>\d\d?)(?P<rest>:[\d:.,]+)(?:\s?(?P<half>[ap])m)?(?P<zone>.*))?"
)
_EITHER_WAY = re.compile(rf"(?P<day>\d\d?)([-/.]) ?(?P<month>\d\d?)\2 ?{_YEAR}")
_DATES = [
    re.compile(form + _CLOCK, re.IGNORECASE)
    for form in (
        rf"{_YEAR}([-/.])(?P<month>\d\d?)\2{_DAY}",
        _EITHER_WAY.pattern,
        rf"{_WEEKDAY}{_DAY}\.?[-/ ]?{_NAME},?[-/ ]?{_YEAR}",
        rf"{_WEEKDAY}{_NAME} {_DAY},? {_YEAR}",
    )
]
_ZONE = re.compile(r" ?(?:UTC|GMT|Z)? ?([-+]\d\d(?::?\d\d)?)?$", re.IGNORECASE)
_ROUNDED = re.compile(r"\d([.,]\d{1,5})?E\+\d+")
_SERIAL = re.compile(r"[3-6]\d{4}([.,]\d+)?")  # a spreadsheet's days since 1900
_HAS_CLOCK = re.compile(r":|\d[TE][\d+]|\d{9}|,\d{3},")
_YEAR_LAST = re.compile(r"\d\d?([-/.]) ?\d\d?\1 ?\d{2,4}\b")
_MONTH = re.compile(r"(?i)(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec).*\d\d")
_REMEDY = "Export the times as ISO 8601, such as 2026-03-14 09:30:00, or as seconds since 1970."


class Times:
    """Reads the times of all sources, and notices where they cannot be compared for certain.

    It looks ahead in `tables` if a date such as 03/04/2026 does not say which number is the day.
    """

    def __init__(self, tables: Iterable[RawTable] = ()) -> None:
        self._tables, self._assumed = tables, ""
        self._day_first: dict[str, bool | None] = {}  # by source; None if no date shows it
        self._examples: dict[bool, str] = {}  # the place of a time with a zone, and of one without
        self._has_clock: dict[str, bool] = {}  # by source: whether any time is not midnight

    def read(self, table: RawTable, column: str, rows: Sequence[int]) -> Floats:
        """Returns a column's times in these rows, NaN for a blank. Any other cell is an error."""
        found = table.cells(column, rows)
        times, zoned = _read_uniform(found) or self._read_each(table, column, rows)
        known = ~np.isnan(times)
        for has_zone in {False, True} - self._examples.keys():
            if (such := known & (zoned == has_zone)).any():
                row = int(such.argmax())
                place = table.place(rows[row], column)
                self._examples[has_zone] = f"{quote(as_text(found[row]))} ({place})"
        if known.any() and not self._has_clock.get(table.source):
            self._has_clock[table.source] = bool((times[known] % DAY).any())
        return times

    def _read_each(self, table: RawTable, column: str, rows: Sequence[int]) -> tuple[Floats, Flags]:
        times, zoned = np.zeros(len(rows)), np.zeros(len(rows), bool)
        for index, cell in enumerate(table.cells(column, rows)):
            unsure = _EITHER_WAY.match(text := as_text(cell))
            day_first = self._order(table, column, unsure) if unsure else True
            if day_first is None or (found := _read_cell(cell, day_first)) is None:
                place, why = table.place(rows[index], column), _why_no_time(text, day_first)
                raise InvalidInput(f"{place}: {quote(text)} {why}. {_REMEDY}")
            times[index], zoned[index] = found
        return times, zoned

    def _order(self, table: RawTable, column: str, unsure: re.Match[str]) -> bool | None:
        """Whether a source puts the day first, by the first of its dates that fits one way."""
        if table.source not in self._day_first:
            own = (each for each in chain([table], self._tables) if each.source == table.source)
            dates = (_EITHER_WAY.match(as_text(cell)) for t in own for cell in t.cells(column))
            pairs = ((int(each["day"]), int(each["month"])) for each in dates if each)
            shown = next((first > 12 for first, second in pairs if max(first, second) > 12), None)
            if shown is None and unsure[2] == ".":  # the countries that write points all do
                shown, self._assumed = True, f"{quote(unsure[0])} in {table.source}"
            self._day_first[table.source] = shown
        return self._day_first[table.source]

    def warnings(self) -> Iterator[str]:
        """Warns of an assumed order, times with and without a zone, and dates beside times."""
        if self._assumed:
            yield f"Read dates such as {self._assumed} with the day first, as is usual with points."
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


def as_iso(time: float) -> str:
    """Writes a time for a message, to the second."""
    return f"{(_EPOCH + time * _MICROSECOND).isoformat(' ', 'seconds')} UTC"


def holds_times(column: str, found: Sequence[object]) -> bool:
    """Whether the first cell that is not blank is a time, also in a form that is not read."""
    text = next((text for text in map(as_text, found) if fold(text) not in notation.MISSING), "")
    if any(form.match(text) for form in (*_DATES, _YEAR_LAST)) or _MONTH.search(text):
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


def _read_cell(cell: object, day_first: bool = True) -> tuple[float, bool] | None:
    """The time and whether it has a zone; or None, if the cell is not a time."""
    if isinstance(cell, datetime):
        zoned = cell.tzinfo is not None
        return (cell - (_EPOCH_UTC if zoned else _EPOCH)) // _MICROSECOND, zoned
    if isinstance(cell, date):
        return (cell - _EPOCH.date()).days * DAY, False
    text = notation.unwrap(as_text(cell))
    parts = next(filter(None, (form.fullmatch(text) for form in _DATES)), None)
    if parts or re.fullmatch(r"(19|20)\d{6}(T.+)?", text):
        try:
            return _read_cell(
                datetime.fromisoformat(_in_iso_form(parts, day_first) if parts else text)
            )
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


def _in_iso_form(parts: re.Match[str], day_first: bool) -> str:
    day, month = parts.group("day", "month") if day_first else parts.group("month", "day")
    day = f"{parts['year']}-{_MONTH_NUMBERS.get(month.lower(), month):0>2}-{day:0>2}"
    if not parts["hour"]:
        return day
    hour = int(parts["hour"])
    if parts["half"] and hour <= 12:
        hour = hour % 12 + 12 * (parts["half"] in "Pp")
    return f"{day}T{hour:02}{_with_plain_zone(parts['rest'] + parts['zone'])}"


def _with_plain_zone(clock: str) -> str:
    """Warehouses write `09:30:00 UTC` and `09:30:00 -0800`."""
    return _ZONE.sub(lambda zone: zone[1] or (zone[0] and "Z"), clock, count=1)


def _from_count(count: float) -> float:
    """Converts s, ms, µs or ns since 1970 to µs. NaN if no unit gives a year in 1990–2099."""
    for unit in _UNITS:
        if _EARLIEST <= count * unit < _LATEST:
            return round(count * unit)
    return math.nan


def _why_no_time(text: str, day_first: bool | None) -> str:
    if _EITHER_WAY.match(text) and day_first is not None:
        return f"is not a time with the {'day' if day_first else 'month'} first, as in this file"
    if _YEAR_LAST.match(text):
        return "can be read in several ways, and fedab does not guess which is the day"
    if _SERIAL.fullmatch(text):
        return "seems to be a spreadsheet's count of days"
    if _ROUNDED.fullmatch(text):
        return "was rounded by a spreadsheet"
    if re.fullmatch(r"-?[\d.,]+", text):
        return "is no count of seconds, milliseconds or microseconds from 1970 to a recent time"
    return "is not a time that can be read"
