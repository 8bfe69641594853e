"""How a database's failures reach a caller."""

from collections.abc import Iterator
from contextlib import contextmanager

from sqlalchemy import exc

from fedab_common.errors import Unavailable

LOCK_SECONDS = 30  # the longest wait for another writer
_NOT_PERMITTED = ("42501", "3F000")  # PostgreSQL's codes: no privilege, and no schema to use
_DISK_FULL = "53100"
_DAMAGED = ("58030", "58P01", "XX001", "XX002")  # failed I/O, a lost file, a corrupt table or index
_SQLITE_DAMAGED = ("SQLITE_IOERR", "SQLITE_CORRUPT")
_SQLITE_NO_SPACE = (
    "SQLITE_FULL",
    "SQLITE_IOERR_WRITE",
    "SQLITE_IOERR_FSYNC",
    "SQLITE_IOERR_SHMSIZE",
)
FREE_SPACE = "Its operator must free space on its disk."


def is_out_of_space(error: exc.DBAPIError) -> bool:
    """Whether a write failed for lack of space. SQLite reports a quota as a failed write."""
    return (
        getattr(error.orig, "sqlite_errorname", None) in _SQLITE_NO_SPACE
        or getattr(error.orig, "sqlstate", None) == _DISK_FULL
    )


def is_refusal(error: exc.DBAPIError) -> bool:
    """Whether a database that answers has refused for a fault of its own.

    It lists causes that no caller's input can have, so no device can stop the service clock.
    """
    state = getattr(error.orig, "sqlstate", None) or ""
    name = getattr(error.orig, "sqlite_errorname", None) or ""
    return (
        is_out_of_space(error)
        or state in (*_NOT_PERMITTED, *_DAMAGED)
        or name.startswith(_SQLITE_DAMAGED)
    )


def unavailable(cause: str, remedy: str = "Try again later.") -> Unavailable:
    return Unavailable(f"The server's database is unavailable ({cause}). {remedy}")


@contextmanager
def named_outages() -> Iterator[None]:
    """Turns errors that an operator can mend into `Unavailable`. Any other is a bug, and stays."""
    try:
        yield
    except exc.DBAPIError as error:
        cause = str(error.orig).partition("\n")[0]
        if getattr(error.orig, "sqlstate", None) in _NOT_PERMITTED:
            remedy = "Its role needs USAGE and CREATE on the schema, and must own the tables."
            raise unavailable(cause, remedy) from None
        if isinstance(error, exc.IntegrityError | exc.ProgrammingError | exc.DataError):
            raise
        if is_out_of_space(error):
            raise unavailable(cause, FREE_SPACE) from None
        raise unavailable(cause) from None
    except exc.TimeoutError:
        raise unavailable("all connections are busy") from None
