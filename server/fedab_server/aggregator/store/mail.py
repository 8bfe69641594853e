"""One blob for each device and step, in each direction."""

from collections.abc import Iterable, Mapping

from sqlalchemy import Connection, Table

from fedab_server.aggregator.store.schema import inboxes, messages
from fedab_server.database.lookup import Lookup


class Mailbox:
    def __init__(self, table: Table) -> None:
        self._insert = table.insert()
        self._bodies = Lookup(table, "body")
        self._holders = Lookup(table)

    def get(
        self, connection: Connection, wave: int, step: int, devices: Iterable[int]
    ) -> dict[int, bytes]:
        return {row[0]: row[1] for row in self._bodies(connection, wave, step, keys=devices)}

    def holders(
        self, connection: Connection, wave: int, step: int, devices: Iterable[int]
    ) -> set[int]:
        return {row[0] for row in self._holders(connection, wave, step, keys=devices)}

    def put(
        self, connection: Connection, wave: int, step: int, bodies: Mapping[int, bytes]
    ) -> None:
        rows = [
            {"wave": wave, "step": step, "device": device, "body": body}
            for device, body in sorted(bodies.items())
        ]
        if rows:
            connection.execute(self._insert, rows)


FROM_DEVICES = Mailbox(messages)
FOR_DEVICES = Mailbox(inboxes)
