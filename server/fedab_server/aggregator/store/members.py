"""The devices of an experiment, and what each has answered."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from sqlalchemy import Connection

from fedab_server.aggregator.store.schema import devices, receipts
from fedab_server.database.lookup import Lookup


class Member(NamedTuple):
    device: int
    arm: int


class Receipt(NamedTuple):
    digest: bytes
    excluded: bool = False


_MEMBERS = Lookup(devices, "device", "arm")
_RECEIPTS = Lookup(receipts, "digest", "excluded")


def find(connection: Connection, experiment: int, hashes: Iterable[bytes]) -> dict[bytes, Member]:
    rows = _MEMBERS(connection, experiment, keys=hashes)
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
    rows = _RECEIPTS(connection, collection, step, keys=[member.device for member in members])
    return {device: Receipt(digest, excluded) for device, digest, excluded in rows}


def add_receipts(
    connection: Connection, collection: int, step: int, digests: Mapping[Member, bytes]
) -> None:
    same = {"collection": collection, "step": step, "excluded": False}
    rows = [same | {"device": m.device, "arm": m.arm, "digest": d} for m, d in digests.items()]
    connection.execute(receipts.insert(), rows)
