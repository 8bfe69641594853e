"""One blob for each device and step, in each direction."""

from collections.abc import Iterable, Mapping

from sqlalchemy import Connection, Table, bindparam, select

from fedab_server.aggregator.store.schema import inboxes, messages


class Mailbox:
    def __init__(self, table: Table) -> None:
        self.table = table
        self._insert = table.insert()
        self._select = select(table.c.device, table.c.body).where(
            table.c.collection == bindparam("collection"),
            table.c.step == bindparam("step"),
            table.c.device.in_(bindparam("devices", expanding=True)),
        )
        self._holders = self._select.with_only_columns(table.c.device)

    def get(
        self, connection: Connection, collection: int, step: int, devices: Iterable[int]
    ) -> dict[int, bytes]:
        keys = {"collection": collection, "step": step, "devices": list(devices)}
        return dict(connection.execute(self._select, keys).all())

    def holders(
        self, connection: Connection, collection: int, step: int, devices: Iterable[int]
    ) -> set[int]:
        keys = {"collection": collection, "step": step, "devices": list(devices)}
        return set(connection.scalars(self._holders, keys).all())

    def put(
        self, connection: Connection, collection: int, step: int, bodies: Mapping[int, bytes]
    ) -> None:
        rows = [
            {"collection": collection, "step": step, "device": device, "body": body}
            for device, body in sorted(bodies.items())
        ]
        if rows:
            connection.execute(self._insert, rows)


FROM_DEVICES = Mailbox(messages)
FOR_DEVICES = Mailbox(inboxes)
