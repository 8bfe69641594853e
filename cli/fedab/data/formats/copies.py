"""Refuses a source whose rows would count twice: one that is given again, or a copy of another."""

import hashlib
from collections import defaultdict
from functools import cache
from pathlib import Path

from fedab.data.formats import files
from fedab.data.formats.textfile import PIECE_BYTES, Opener
from fedab_common.errors import InvalidInput


class Copies:
    """Copies are `harmless` where the events have ids, since those leave the repeats out."""

    def __init__(self, harmless: bool) -> None:
        self._harmless = harmless
        self._given: set[object] = set()
        self._openers: dict[str, Opener] = {}
        self._starts: dict[str, bytes] = {}
        self._by_start: defaultdict[bytes, list[str]] = defaultdict(list)
        self._whole = cache(self._digest)

    def add_file(self, name: str, opener: Opener) -> None:
        if (status := Path(name).expanduser().stat()).st_ino:
            self._add(name, (status.st_dev, status.st_ino))
        if not self._harmless:
            self._openers[name] = opener
            self._starts[name] = self._digest(name, whole=False)
            self._by_start[self._starts[name]].append(name)

    def add_frame(self, name: str, frame: object) -> None:
        self._add(name, id(frame))

    def check_is_no_copy(self, name: str) -> None:
        """For a source that has rows: the empty shards of one export are all alike."""
        alike = self._by_start[self._starts[name]] if name in self._starts else [name]
        for other in alike[: alike.index(name)]:
            if self._whole(other) == self._whole(name):
                raise InvalidInput(
                    f"{name} is a copy of {other}, so its rows would count twice. Give only one."
                )

    def _add(self, name: str, identity: object) -> None:
        if identity in self._given:
            raise InvalidInput(
                f"{name} is given twice, so its rows would count twice. Give it once."
            )
        self._given.add(identity)

    def _digest(self, name: str, whole: bool = True) -> bytes:
        with files.unpacking(name), self._openers[name]() as stream:
            digest = hashlib.sha256(stream.read(PIECE_BYTES))
            while whole and (piece := stream.read(PIECE_BYTES)):
                digest.update(piece)
        return digest.digest()
