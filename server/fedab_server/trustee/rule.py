"""The trustee's rule. Each call is one transaction, which is durable before the reply leaves.

An id enters one sum, ever. A sum is opened once, with the full noise. So whatever the aggregator
asks, a device is in at most one of the trustee's answers, and that answer is private by itself.
"""

from hashlib import sha256
from typing import Any

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from prometheus_client import Counter
from sqlalchemy import Connection, Row, insert, select, update

from fedab_common.errors import Conflict, InvalidInput, OutOfStep
from fedab_common.trustee import keys
from fedab_common.trustee.mask_sum import MaskSum
from fedab_common.trustee.report_sum import ReportSum
from fedab_common.trustee.sums import Examined, ItemStatus, Sum
from fedab_common.wire.v1 import trustee_pb2 as wire
from fedab_server.database.dialects import insert_if_new
from fedab_server.database.lookup import Lookup
from fedab_server.serving.logs import log
from fedab_server.trustee.aggregators import Aggregator
from fedab_server.trustee.custody import Custody
from fedab_server.trustee.schema import chunks, custody, spent, sums

_FIND_SPENT = Lookup(spent)
_JUDGED = Counter("fedab_trustee_items", "Items that this replica has judged.", ["verdict"])
_RECEIVED = Counter("fedab_trustee_received", "Items in new chunks.", ["aggregator"])


class Trustee:
    def __init__(self, private: X25519PrivateKey, store: Custody) -> None:
        self._private, self._store = private, store
        self._public = keys.public(private)

    def get_key(self, _request: wire.GetKeyRequest, _: Aggregator) -> wire.GetKeyResponse:
        return wire.GetKeyResponse(
            public_key=self._public,
            takes_compact_reports=True,
            adds_laplace_noise=True,
            takes_all_windows=True,
        )

    def add_chunk(self, request: wire.AddChunkRequest, caller: Aggregator) -> wire.AddChunkResponse:
        total = self._sum(request.sum)
        judged = select(chunks).where(chunks.c.sum == total.id, chunks.c.number == request.number)
        if caller.items_per_day:  # a wave that waits keeps asking, which must cost little
            with self._store.read() as connection:
                if not connection.execute(judged).first():
                    caller.check_quota(connection)
        examined = total.examine(self._private, request.items)  # the slow part needs no lock
        digest = sha256(request.items).digest()
        with self._store.write() as connection:
            if before := connection.execute(judged).first():
                if before.digest != digest:
                    raise Conflict(f"Chunk {request.number} of this sum came with other items.")
                return wire.AddChunkResponse(verdicts=before.verdicts)
            row = _row(connection, total)
            if row.share is not None:
                raise OutOfStep("This sum has been opened, and takes no further chunk.")

            caller.charge(connection, len(examined))
            statuses = _spend(connection, examined)
            pairs = zip(examined, statuses, strict=True)
            secrets = [item.secret for item, status in pairs if status == ItemStatus.COUNTED]
            term = total.add([row.term, total.term(secrets)])
            _change(connection, total, counted=row.counted + len(secrets), term=term)
            connection.execute(
                insert(chunks).values(
                    sum=total.id, number=request.number, digest=digest, verdicts=statuses
                )
            )
            connection.execute(update(custody).values(added=custody.c.added + 1))
        _RECEIVED.labels(caller.name).inc(len(examined))
        for status in ItemStatus:
            _JUDGED.labels(status.name.lower()).inc(statuses.count(status))
        return wire.AddChunkResponse(verdicts=statuses)

    def open_sum(self, request: wire.OpenSumRequest, caller: Aggregator) -> wire.OpenSumResponse:
        total = self._sum(request.sum)
        with self._store.write() as connection:
            row = _row(connection, total)
            if request.counted != row.counted:
                raise Conflict(
                    f"The trustee has counted {row.counted:,} devices in this sum, not "
                    f"{request.counted:,}, so its share would not match the aggregator's."
                )
            if row.share is not None:
                return wire.OpenSumResponse(share=row.share)
            if not row.counted:  # no item has paid for this sum's row
                caller.charge(connection, 1)
            share = total.open(row.term)
            _change(connection, total, share=share, term=None)
            connection.execute(update(custody).values(opened=custody.c.opened + 1))
        binding = total.binding.digest.hex()
        log("sum opened", aggregator=caller.name, binding=binding, counted=row.counted)
        return wire.OpenSumResponse(share=share)

    def _sum(self, message: wire.Sum) -> Sum:
        total = MaskSum(message) if message.plan else ReportSum(message)
        if total.binding.trustee.public_bytes_raw() != self._public:
            raise InvalidInput(
                f"The spec names another trustee: this one's key is {self._public.hex()}."
            )
        return total


def _spend(connection: Connection, examined: list[Examined]) -> bytes:
    """Spends the id of each item whose seal opens, valid or not, and returns the statuses."""
    wanted = {item.id for item in examined if item.status != ItemStatus.UNREADABLE}
    unspent = wanted - {row.id for row in _FIND_SPENT(connection, keys=wanted)}
    if unspent:
        connection.execute(insert(spent), [{"id": each} for each in sorted(unspent)])
    statuses = bytearray()
    for item in examined:
        if item.status == ItemStatus.UNREADABLE:
            statuses.append(item.status)
        else:
            statuses.append(item.status if item.id in unspent else ItemStatus.SPENT)
            unspent.discard(item.id)
    return bytes(statuses)


def _row(connection: Connection, total: Sum) -> Row[Any]:
    new = insert_if_new(connection, sums).values(id=total.id, counted=0, term=total.add([]))
    connection.execute(new)
    return connection.execute(select(sums).where(sums.c.id == total.id)).one()


def _change(connection: Connection, total: Sum, **values: object) -> None:
    connection.execute(update(sums).where(sums.c.id == total.id).values(**values))
