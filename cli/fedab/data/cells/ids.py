"""Numbers the people or events of a log by their ids, in about twenty bytes each."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fedab.data.cells import notation
from fedab.data.tables import table
from fedab.data.tables.names import as_text

Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

NOBODY = -1

_BLANKS = {form(text) for text in notation.MISSING for form in (str.lower, str.upper, str.title)}
_BLANKS |= {"NaN", "undefined", "(not set)"}
_UUID = re.compile(r"(?i)\{?[0-9a-f]{8}(-?[0-9a-f]{4}){4}[0-9a-f]{8}\}?")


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
        return self._hashes[: self.count]

    def number(self, texts: Sequence[str]) -> Ints:
        """Each text's number, or NOBODY for a blank."""
        numbers, named = np.full(len(texts), NOBODY, np.int64), ~are_blank(texts)
        numbers[named] = self.number_hashes(hashes_of(texts)[named])
        return numbers

    def number_hashes(self, hashes: Ints) -> Ints:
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


def texts_of(column: Sequence[Any]) -> list[str]:
    """Ids as they are compared: letter case matters, but not in a UUID."""
    plain = set(map(type, column)) == {str} and "".join(column).isascii()
    # An export with blanks among its ids writes 1001 as 1001.0.
    texts = [text.removesuffix(".0") for text in map(str.strip if plain else as_text, column)]
    if (joined := "".join(texts)) == joined.lower():
        return texts
    return [text.lower() if len(text) >= 32 and _UUID.fullmatch(text) else text for text in texts]


def hashes_of(texts: Sequence[str]) -> Ints:
    return np.fromiter(map(hash, texts), np.int64, len(texts))


def are_blank(texts: Sequence[str]) -> Flags:
    return np.fromiter(map(_BLANKS.__contains__, texts), bool, len(texts))


def grown(array: NDArray[Any], size: int, filler: float) -> NDArray[Any]:
    """An array with a place for each of so many numbers, and some to spare."""
    if size <= len(array):
        return array
    larger = np.full(size + size // 16, filler, array.dtype)
    larger[: len(array)] = array
    return larger
