"""How a database's failures reach a caller."""

from collections.abc import Iterator
from contextlib import contextmanager

from sqlalchemy import exc

from fedab_common.errors import Unavailable

LOCK_SECONDS = 30  # the longest wait for another writer
_NOT_PERMITTED = ("42501", "3F000")  # PostgreSQL's codes: no privilege, and no schema to use


def unavailable(cause: str, remedy: str = "Try again later.") -> Unavailable:
    return Unavailable(f"The server's database is unavailable ({cause}). {remedy}")


@contextmanager
def named_outages() -> Iterator[None]:
    """What an operator can mend becomes `Unavailable`. Any other error is a bug, and stays one."""
    try:
        yield
    except exc.DBAPIError as error:
        cause = str(error.orig).partition("\n")[0]
        if getattr(error.orig, "sqlstate", None) in _NOT_PERMITTED:
            remedy = "Its role needs USAGE and CREATE on the schema, and must own the tables."
            raise unavailable(cause, remedy) from None
        if isinstance(error, exc.IntegrityError | exc.ProgrammingError | exc.DataError):
            raise
        raise unavailable(cause) from None
    except exc.TimeoutError:
        raise unavailable("all connections are busy") from None
