"""Who has answered a step, and who has declined it."""

from collections.abc import Collection, Iterable, Mapping
from itertools import pairwise

import numpy as np
from sqlalchemy import Connection, select

from fedab_common.secagg.ring import Indexes
from fedab_common.secagg.step import Step
from fedab_server.aggregator.store.members import Member
from fedab_server.aggregator.store.schema import declines, receipts
from fedab_server.aggregator.store.waves import Wave
from fedab_server.database.lookup import Lookup

_DIGESTS = Lookup(receipts, "digest")
_DECLINES = Lookup(declines)


def find(
    connection: Connection, wave: Wave, step: int, members: Iterable[Member]
) -> dict[int, bytes]:
    """The digests of these devices' answers."""
    rows = _DIGESTS(connection, wave.id, step, keys=[member.device for member in members])
    return {row[0]: row[1] for row in rows}


def add(connection: Connection, wave: Wave, digests: Mapping[Member, bytes]) -> None:
    same = {"wave": wave.id, "step": wave.step, "excluded": False}
    rows = [same | {"device": m.device, "arm": m.arm, "digest": d} for m, d in digests.items()]
    connection.execute(receipts.insert(), rows)


def answered(connection: Connection, wave: Wave, step: int, arm: int | None = None) -> Indexes:
    """The numbers of the devices that answered a step, in one arm or in all, in order."""
    c = receipts.c
    query = select(c.device).where(c.wave == wave.id, c.step == step).order_by(c.device)
    if arm is not None:
        query = query.where(c.arm == arm)
    return np.fromiter(connection.scalars(query.execution_options(yield_per=10_000)), np.int64)


def spans(connection: Connection, wave: Wave, step: int, length: int) -> list[tuple[int, int]]:
    """Ranges of numbers from 0 that each hold `length` of those who answered; at least one."""
    c = receipts.c
    senders = select(c.device).where(c.wave == wave.id, c.step == step)
    edges, after = [0], senders.order_by(c.device).offset(length).limit(1)
    while (edge := connection.scalar(after.where(c.device >= edges[-1]))) is not None:
        edges.append(edge)
    last = connection.scalar(senders.order_by(c.device.desc()).limit(1))
    return list(pairwise([*edges, 0 if last is None else last + 1]))


def exclude_upload(connection: Connection, wave: Wave, device: int) -> None:
    c = receipts.c
    upload = receipts.update().where(c.wave == wave.id, c.step == Step.UPLOAD, c.device == device)
    connection.execute(upload.values(excluded=True))


def declined(connection: Connection, wave: Wave, devices: Iterable[int]) -> set[int]:
    """Which of these have declined the present step."""
    rows = _DECLINES(connection, wave.id, wave.step, keys=devices) if wave.declined else ()
    return {row[0] for row in rows}


def add_declines(connection: Connection, wave: Wave, devices: Iterable[int]) -> None:
    if rows := [{"wave": wave.id, "step": wave.step, "device": device} for device in devices]:
        connection.execute(declines.insert(), rows)


def withdraw_declines(connection: Connection, wave: Wave, devices: Collection[int]) -> None:
    if devices:
        c = declines.c
        theirs = (c.wave == wave.id) & (c.step == wave.step) & c.device.in_(devices)
        connection.execute(declines.delete().where(theirs))
