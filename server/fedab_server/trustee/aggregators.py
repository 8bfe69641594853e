"""The aggregators that a trustee serves, and how much of its disk and time each may use."""

from dataclasses import dataclass
from pathlib import Path

from pydantic import Field
from sqlalchemy import Connection, select

from fedab_common.errors import AccessDenied, Unavailable
from fedab_server.database.dialects import insert
from fedab_server.database.transactions import now
from fedab_server.serving.access import Secret, check_distinct
from fedab_server.serving.parties import Party, read_parties
from fedab_server.trustee.schema import usage

_DAY_SECONDS = 86_400


@dataclass(frozen=True)
class Aggregator:
    name: str = ""  # the holder of --trustee-token has none
    items_per_day: int | None = None

    def check_quota(self, connection: Connection) -> None:
        """Raises `Unavailable` if this aggregator has used up today's quota.

        A wave waits on that error, and would be lost on most others. The last chunk may overshoot,
        so that no quota is too small for a wave to go on.
        """
        if self.items_per_day and self._used(connection, _today(connection)) >= self.items_per_day:
            raise Unavailable(
                f"This aggregator has used its quota of {self.items_per_day:,} items a day at the "
                "trustee. It goes on at 00:00 UTC, or when the trustee's operator raises the quota."
            )

    def charge(self, connection: Connection, items: int) -> None:
        """Counts items against the quota. Call it only under the lock of `Custody.write`."""
        self.check_quota(connection)
        day = _today(connection)
        values = {"day": day, "items": self._used(connection, day) + items}
        new = insert(connection, usage).values(aggregator=self.name, **values)
        connection.execute(new.on_conflict_do_update(index_elements=["aggregator"], set_=values))

    def _used(self, connection: Connection, day: int) -> int:
        today = select(usage.c["items"]).where(usage.c.aggregator == self.name, usage.c.day == day)
        return connection.scalar(today) or 0


def _today(connection: Connection) -> int:
    return int(now(connection) // _DAY_SECONDS)


class _Entry(Party):
    items_per_day: int | None = Field(None, ge=1)


class Aggregators:
    """The callers that --trustee-token and --aggregators admit. With neither, anyone may call."""

    def __init__(self, token: str | None, path: Path | None) -> None:
        self._unnamed = Secret("trustee token", token)
        self._named = path and [
            (entry.secret(name, path), Aggregator(name, entry.items_per_day))
            for name, entry in read_parties(path, _Entry).items()
        ]
        check_distinct(self._unnamed, *(secret for secret, _ in self._named or ()))

    @property
    def required(self) -> list[Secret]:
        """The secrets that must be set before the trustee listens beyond loopback."""
        return [self._unnamed] if self._named is None else []

    def identify(self, token: str) -> Aggregator:
        for secret, aggregator in self._named or ():
            if secret.matches(token):
                return aggregator
        if self._named is not None and not self._unnamed.matches(token):
            raise AccessDenied("The trustee knows no such token. Ask its operator for one.")
        self._unnamed.require(token)
        return Aggregator()
