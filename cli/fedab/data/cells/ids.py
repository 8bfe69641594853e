"""Reads columns of ids, and numbers the people or events in them in about twenty bytes each."""

import re
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fedab.data.cells import notation
from fedab.data.tables import table
from fedab.data.tables.names import as_text, listing, quote
from fedab.data.tables.table import Flags, Ints, RawTable
from fedab_common.errors import InvalidInput

NOBODY = -1

_BLANKS = {form(text) for text in notation.MISSING for form in (str.lower, str.upper, str.title)}
_BLANKS |= {"NaN", "undefined", "(not set)"}
_UUID = re.compile(r"(?i)\{?[0-9a-f]{8}(-?[0-9a-f]{4}){4}[0-9a-f]{8}\}?")

_SPREADSHEET_DIGITS, _JAVASCRIPT_DIGITS = 15, 17  # those that are kept; the rest become zeros
_CONVINCING_ZEROS = 6  # so many arise by chance once in a million
_FEWEST_ZEROED = 3
# Without a point or a plus sign, 1e234567 is a code in hexadecimal.
_SCIENTIFIC = re.compile(r"-?\d(?:[.,]\d+[eE]\+?|[eE]\+)(\d{1,3})")
_REMEDY = "Export the ids again, as text."


class Ids:
    """Gives each id the next number when it first appears.

    A dict of ten million texts would take over a gigabyte, so this is an open-addressing table of
    their 64-bit hashes. Among so many people, any two share a hash with a chance of 3 in a million.
    """

    def __init__(self) -> None:
        self.count = 0
        self._hashes = np.zeros(1024 * 2 // 3, np.int64)  # by number
        self._slots = np.full(1024, NOBODY, np.int32)  # numbers; at most two thirds full

    @property
    def hashes(self) -> Ints:
        """The hash of each id seen so far, indexed by the id's number."""
        return self._hashes[: self.count]

    def number(self, texts: Sequence[str]) -> Ints:
        """Returns each id's number, or NOBODY for a blank. A new id gets the next number."""
        numbers, named = np.full(len(texts), NOBODY, np.int64), ~are_blank(texts)
        numbers[named] = self.number_hashes(hashes_of(texts)[named])
        return numbers

    def number_hashes(self, hashes: Ints) -> Ints:
        """Does what `number` does, for ids that are already hashed and not blank."""
        distinct, first, inverse = np.unique(hashes, return_index=True, return_inverse=True)
        numbers = self._slots[self._probe(distinct)].astype(np.int64)
        new = np.flatnonzero(numbers == NOBODY)
        new = new[np.argsort(first[new])]
        numbers[new] = self._add(distinct[new])
        return numbers[inverse]

    def _add(self, hashes: Ints) -> Ints:
        start, self.count = self.count, self.count + len(hashes)
        numbers = np.arange(start, self.count)
        if self.count > len(self._hashes):
            slots = 1 << (self.count * 3 // 2).bit_length()
            self._slots = np.full(slots, NOBODY, np.int32)
            known, self._hashes = self._hashes[:start], np.zeros(slots * 2 // 3, np.int64)
            self._hashes[:start] = known
            for low in range(0, start, table.BLOCK_ROWS):
                self._place(np.arange(low, min(low + table.BLOCK_ROWS, start)))
        self._hashes[numbers] = hashes
        self._place(numbers)
        return numbers

    def _place(self, numbers: Ints) -> None:
        while numbers.size:  # of those that want one slot, one gets it and the others try again
            slots = self._probe(self._hashes[numbers])
            self._slots[slots] = numbers
            numbers = numbers[self._slots[slots] != numbers]

    def _probe(self, hashes: Ints) -> Ints:
        """The slot that holds each hash, or else the free one where it would go."""
        last = len(self._slots) - 1
        slots, pending = hashes & last, np.arange(len(hashes))
        while pending.size:
            held = self._slots[slots[pending]]
            pending = pending[(held != NOBODY) & (self._hashes[held] != hashes[pending])]
            slots[pending] = (slots[pending] + 1) & last
        return slots


def id_texts(column: Sequence[Any]) -> list[str]:
    """Normalizes a column's ids for comparison. Letter case matters, except in a UUID."""
    plain = set(map(type, column)) == {str} and "".join(column).isascii()
    # An export with blanks among its ids writes 1001 as 1001.0.
    texts = [text.removesuffix(".0") for text in map(str.strip if plain else as_text, column)]
    if (joined := "".join(texts)) == joined.lower():
        return texts
    return [text.lower() if len(text) >= 32 and _UUID.fullmatch(text) else text for text in texts]


def hashes_of(texts: Sequence[str]) -> Ints:
    """Returns a 64-bit hash of each text. The hashes differ from one process to the next."""
    return np.fromiter(map(hash, texts), np.int64, len(texts))


def are_blank(texts: Sequence[str]) -> Flags:
    """Flags the texts that mean "no id", such as "", "NULL" and "undefined"."""
    return np.fromiter(map(_BLANKS.__contains__, texts), bool, len(texts))


def grown(array: NDArray[Any], size: int, filler: float) -> NDArray[Any]:
    """Returns the array, or a copy padded with `filler` if it has fewer than `size` entries.

    A copy has some spare room, so that repeated growth is cheap.
    """
    if size <= len(array):
        return array
    larger = np.full(size + size // 16, filler, array.dtype)
    larger[: len(array)] = array
    return larger


class IdColumn:
    """Reads a column of ids as texts, and refuses ids that lost digits by being numbers.

    `merged` says, for error messages, what the ids name: "people" or "events".
    """

    def __init__(self, name: str, merged: str) -> None:
        self.name, self._merged = name, merged
        # By source and digits kept: some long ids, or None once one has had other digits.
        self._zeroed: dict[tuple[str, int], set[str] | None] = {}

    def read(self, table: RawTable, rows: Sequence[int] | None = None) -> list[str]:
        """Returns the normalized ids in these rows, or in all. A rounded id is an error."""
        cells = table.cells(self.name, rows)
        texts, rows = id_texts(cells), range(len(table)) if rows is None else rows
        joined = "".join(texts)
        if "." in joined or "," in joined or "+" in joined or set(map(type, cells)) != {str}:
            for index, cell in enumerate(cells):
                if (text := _written_out(cell, texts[index])) is None:
                    raise InvalidInput(
                        f"{table.place(rows[index], self.name)}: the id {quote(str(cell))} was "
                        f"rounded as a number, which merges {self._merged}. {_REMEDY}"
                    )
                texts[index] = text
        for digits in (_SPREADSHEET_DIGITS, _JAVASCRIPT_DIGITS):
            if (seen := self._zeroed.setdefault((table.source, digits), set())) is not None:
                long = [t for t in texts if len(t) > digits and t.isdigit() and t[0] != "0"]
                if any(text[digits:].strip("0") for text in long):
                    self._zeroed[table.source, digits] = None
                elif len(seen) < _CONVINCING_ZEROS:
                    seen.update(long)
        return texts

    def check_none_was_zeroed(self) -> None:
        """Raises if all the long ids of a source end in zeros, as rounded numbers do."""
        for (source, digits), seen in self._zeroed.items():
            zeros = sum(len(text) - digits for text in seen or ())
            if seen and len(seen) >= _FEWEST_ZEROED and zeros >= _CONVINCING_ZEROS:
                raise InvalidInput(
                    f"{source}, column {self.name!r}: all long ids have only zeros after their "
                    f"{digits}th digit, such as {listing(sorted(seen)[:2])}. They were rounded as "
                    f"numbers, which merges {self._merged}. {_REMEDY}"
                )


def _written_out(cell: object, text: str) -> str | None:
    """Returns the id without scientific notation, or None if it was rounded.

    Spark's 1.2345678E7 for 12345678 has lost nothing.
    """
    if isinstance(cell, float) and abs(cell) >= 2**53:
        return None
    if not (scientific := _SCIENTIFIC.fullmatch(text)):
        return text
    if "+" in text or int(scientific[1]) >= _SPREADSHEET_DIGITS:
        return None
    return f"{Decimal(text.replace(',', '.')):f}"
