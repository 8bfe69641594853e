"""The devices of an experiment, and what each has answered."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from sqlalchemy import Connection, bindparam, select

from fedab_server.aggregator.store.schema import devices, receipts


class Member(NamedTuple):
    device: int
    arm: int


class Receipt(NamedTuple):
    digest: bytes
    excluded: bool = False


_MEMBERS = select(devices.c.credential_hash, devices.c.device, devices.c.arm).where(
    devices.c.experiment == bindparam("experiment"),
    devices.c.credential_hash.in_(bindparam("hashes", expanding=True)),
)
_RECEIPTS = select(receipts.c.device, receipts.c.digest, receipts.c.excluded).where(
    receipts.c.collection == bindparam("collection"),
    receipts.c.step == bindparam("step"),
    receipts.c.device.in_(bindparam("devices", expanding=True)),
)


def find(connection: Connection, experiment: int, hashes: Iterable[bytes]) -> dict[bytes, Member]:
    rows = connection.execute(_MEMBERS, {"experiment": experiment, "hashes": list(hashes)}).all()
    return {hashed: Member(device, arm) for hashed, device, arm in rows}


def add(connection: Connection, experiment: int, new: Mapping[bytes, Member]) -> None:
    rows = [
        {"experiment": experiment, "credential_hash": hashed, "device": device, "arm": arm}
        for hashed, (device, arm) in new.items()
    ]
    connection.execute(devices.insert(), rows)


def find_receipts(
    connection: Connection, collection: int, step: int, members: Iterable[Member]
) -> dict[int, Receipt]:
    keys = {"collection": collection, "step": step, "devices": [m.device for m in members]}
    rows = connection.execute(_RECEIPTS, keys).all()
    return {device: Receipt(digest, excluded) for device, digest, excluded in rows}


def add_receipts(
    connection: Connection, collection: int, step: int, digests: Mapping[Member, bytes]
) -> None:
    same = {"collection": collection, "step": step, "excluded": False}
    rows = [same | {"device": m.device, "arm": m.arm, "digest": d} for m, d in digests.items()]
    connection.execute(receipts.insert(), rows)
