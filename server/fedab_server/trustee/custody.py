"""Keeps a key with the one database that remembers what it has helped with.

With an empty or older database, the same key would help with a device a second time, and the
difference of two sums would show that device. So a key enters a database only as it is made, and
a *mark*, kept apart from the database, says how many *replies* the database must know of: the
chunks that it has judged, which spend ids, and the sums that it has opened.
"""

import os
import re
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from pathlib import Path

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from sqlalchemy import Connection, select, update

from fedab_common.errors import InvalidInput, Unavailable
from fedab_common.trustee import keys
from fedab_server.database import migrate
from fedab_server.database.transactions import Database
from fedab_server.trustee.schema import MIGRATIONS, custody

_HELD = select(custody.c.public_key, (custody.c.added + custody.c.opened).label("replies"))
_START_AFRESH = "make another key with `fedab trustee-key --replace`"


def make_key(path: Path, location: str, *, replace: bool = False) -> bytes:
    """Makes a trustee's key, and returns the public key.

    If the file exists, it only checks that the database knows that key.
    """
    with closing(Database(location, create=not path.exists())) as database:
        migrate.upgrade(database, MIGRATIONS)
        with database.write() as connection:
            held = connection.execute(_HELD.with_for_update()).one().public_key
            if path.exists():
                if replace:
                    raise InvalidInput(f"{path} exists. Name another file for the next key.")
                if (public := keys.public(read_key(path))) != held:
                    raise InvalidInput(_unknown_key())
                return public
            if held and not replace:
                raise InvalidInput(
                    f"The database belongs to the key {held.hex()}, and {path} does not exist. "
                    "Name that key's file, or pass --replace, which ends its experiments."
                )
            private = X25519PrivateKey.generate()
            connection.execute(update(custody).values(public_key=keys.public(private)))
            pem = private.private_bytes(
                serialization.Encoding.PEM,
                serialization.PrivateFormat.PKCS8,
                serialization.NoEncryption(),
            )
            try:
                _write(path, pem, os.O_EXCL)
            except OSError as error:
                raise InvalidInput(f"Cannot write the key {path}: {error.strerror}.") from None
    return keys.public(private)


def read_key(path: Path) -> X25519PrivateKey:
    try:
        key = serialization.load_pem_private_key(path.read_bytes(), None)
    except OSError as error:
        raise InvalidInput(
            f"Cannot read the key {path}: {error.strerror}. `fedab trustee-key` makes one."
        ) from None
    except (ValueError, TypeError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, X25519PrivateKey):
        raise InvalidInput(f"{path} is not a trustee's key. `fedab trustee-key` makes one.")
    return key


class Custody:
    """The only way to the database for a running trustee."""

    def __init__(self, database: Database, public_key: bytes, mark: Path) -> None:
        self._database, self._public_key, self._mark = database, public_key, mark
        self._marking = threading.Lock()
        try:
            _write(mark, b"", os.O_APPEND)
            counts = re.findall(rb"%s (\d+)\n" % public_key.hex().encode(), mark.read_bytes())
        except OSError as error:
            raise InvalidInput(
                f"Cannot use the mark {mark}: {error.strerror}. Name a writable file with --mark."
            ) from None
        self._seen = max(map(int, counts), default=0)

    def check(self) -> None:
        """Raises `Unavailable` unless the database answers, and is fit for this key."""
        self._database.check()
        seen = self._seen  # first, as another thread may raise it beyond this snapshot
        with self._database.read() as connection:
            replies = self._require(*connection.execute(_HELD).one(), seen)
        self._note(replies)  # so that every replica's mark follows the others' replies

    def read(self) -> AbstractContextManager[Connection]:
        """A snapshot that serves only to refuse a call early: no reply may rest on it."""
        return self._database.read()

    @contextmanager
    def write(self) -> Iterator[Connection]:
        """A write transaction. Once the block is left, it is durable and the mark covers it."""
        with self._database.write() as connection:
            self._require(*connection.execute(_HELD.with_for_update()).one(), self._seen)
            yield connection
            replies = connection.execute(_HELD).one().replies
        self._note(replies)

    def _require(self, public_key: bytes | None, replies: int, seen: int) -> int:
        if public_key != self._public_key:
            raise Unavailable(_unknown_key())
        if replies < seen:
            raise Unavailable(
                f"The trustee's database was set back: it knows of {replies:,} replies, and "
                f"{seen:,} were given. Its operator must bring back the latest database, or "
                f"{_START_AFRESH}."
            )
        return replies

    def _note(self, replies: int) -> None:
        with self._marking:
            if replies > self._seen:
                line = f"{self._public_key.hex()} {replies}\n"
                try:
                    _write(self._mark, line.encode(), os.O_APPEND)
                except OSError as error:
                    cause = error.strerror
                    raise Unavailable(f"The trustee cannot write its mark ({cause}).") from None
                self._seen = replies


def _unknown_key() -> str:
    return (
        "The trustee's database does not belong to its key, so it cannot know which devices the "
        f"key has helped with. Its operator must name the key's own database, or {_START_AFRESH}."
    )


def _write(path: Path, content: bytes, flag: int) -> None:
    flags = os.O_WRONLY | os.O_CREAT | getattr(os, "O_BINARY", 0) | flag
    with os.fdopen(os.open(path, flags, 0o600), "wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
