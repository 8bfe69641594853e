"""Removes what an ended experiment no longer needs, in pieces that hold up no other writer."""

from enum import IntEnum

from sqlalchemy import ColumnElement, Connection, Table, select, tuple_

from fedab_server.aggregator.store import experiments, reports, schema
from fedab_server.aggregator.store.experiments import Experiment

_PIECE = 500  # rows


class Sweep(IntEnum):
    """How much to delete. Each level includes the lower ones."""

    WAITING_REPORTS = 1
    DEVICES = 2  # every row that is about a single device
    EVERYTHING = 3


def begin(connection: Connection, experiment: Experiment, what: Sweep) -> bool:
    """Starts a sweep, and returns whether its first piece was all.

    The coordinator does the rest.
    """
    erased = {"erased": True} if what >= Sweep.DEVICES else {}
    experiments.update(connection, experiment, sweep=max(what, experiment.sweep or what), **erased)
    return step(connection, experiment.name)


def pending(connection: Connection) -> list[str]:
    c = schema.experiments.c
    return list(connection.scalars(select(c.name).where(c.sweep > 0)))


def step(connection: Connection, name: str) -> bool:
    """Removes one piece. True once nothing is left."""
    experiment = experiments.get(connection, name, lock=True)
    if experiment.sweep is None:
        return True
    room = _PIECE
    for table, rows in _rows_to_delete(experiment.id, Sweep(experiment.sweep)):
        key = table.primary_key.columns
        piece = tuple_(*key).in_(select(*key).where(rows).limit(room))
        room -= connection.execute(table.delete().where(piece)).rowcount
        if not room:
            return False
    experiments.update(connection, experiment, sweep=None)
    return True


def _rows_to_delete(experiment: int, what: Sweep) -> list[tuple[Table, ColumnElement[bool]]]:
    """The tables and rows that a sweep deletes, in an order that no foreign key forbids."""

    def own(table: Table) -> tuple[Table, ColumnElement[bool]]:
        if "experiment" in table.c:
            return table, table.c.experiment == experiment
        return table, table.c.wave.in_(select(schema.waves.c.id).where(own(schema.waves)[1]))

    if what == Sweep.WAITING_REPORTS:
        table, rows = own(schema.reports)
        return [(table, rows & (table.c.wave == reports.WAITING))]
    devices = [own(t) for t in (schema.reports, schema.receipts, schema.tokens, schema.devices)]
    if what == Sweep.DEVICES:
        return devices
    itself = schema.experiments, schema.experiments.c.id == experiment
    return [*devices, own(schema.totals), own(schema.waves), own(schema.arms), itself]
