"""Takes devices' answers to a step: each once, and only while the step is open."""

import hashlib
from collections import Counter
from dataclasses import dataclass
from typing import Self

from sqlalchemy import Connection, bindparam

from fedab_common import credentials
from fedab_common.errors import Conflict, FedabError, OutOfStep
from fedab_common.secagg import server
from fedab_server.aggregator.calls.tasks import stranger
from fedab_server.aggregator.store import experiments, members
from fedab_server.aggregator.store.experiments import COUNTS, Collection, Experiment
from fedab_server.aggregator.store.mail import FOR_DEVICES, FROM_DEVICES
from fedab_server.aggregator.store.members import Member, Receipt
from fedab_server.aggregator.store.schema import public_keys, totals
from fedab_server.aggregator.waves import life
from fedab_server.database.lookup import Lookup

# The fields of each step's request, in the order in which `secagg.server` takes them.
FIELDS = {
    1: ("seal_key", "mask_key", "commitment"),
    2: ("context", "sealed"),
    3: ("context", "masked", "rejected"),
    4: ("context", "shares"),
}


@dataclass(frozen=True, slots=True, repr=False)
class Answer:
    credential_hash: bytes
    collection: bytes
    fields: list[bytes]
    digest: bytes

    @classmethod
    def of(cls, credential: str, collection: bytes, fields: list[bytes]) -> Self:
        digest = hashlib.sha256(b"fedab/1/receipt\0")
        for field in (credential.encode(), *fields):
            digest.update(len(field).to_bytes(4, "big") + field)
        return cls(credentials.digest(credential), collection, fields, digest.digest()[:16])


def accept(
    connection: Connection, name: str, step: int, answers: list[Answer]
) -> list[bool | FedabError]:
    """For each answer, the reason for refusing it, or whether the step has just closed."""
    experiment = experiments.get(connection, name, lock=True)
    known = members.find(connection, experiment.id, (a.credential_hash for a in answers))
    collection = experiment.collection
    if collection is None:
        early = "No collection has begun. Ask for a task, and come back when it says."
        return [OutOfStep(early) if a.credential_hash in known else stranger() for a in answers]

    intake = _Intake(connection, experiment, collection, step, list(known.values()), answers)
    refusals: list[FedabError | None] = []
    for answer in answers:
        try:
            if answer.credential_hash not in known:
                raise stranger()
            intake.take(known[answer.credential_hash], answer)
            refusals.append(None)
        except FedabError as error:
            refusals.append(error)
    closed = intake.save(connection)
    return [refusal or closed for refusal in refusals]


class _Intake:
    def __init__(
        self,
        connection: Connection,
        experiment: Experiment,
        collection: Collection,
        step: int,
        senders: list[Member],
        answers: list[Answer],
    ) -> None:
        self._experiment, self._collection, self._step = experiment, collection, step
        self._receipts = members.find_receipts(connection, collection.id, step, senders)
        self._digests: dict[Member, bytes] = {}
        self._bodies: dict[int, bytes] = {}
        self._keys: set[bytes] = set()
        self._invited = {member.device for member in senders}
        if step == 1:
            keys = [key for answer in answers for key in answer.fields[:2] if len(key) == 32]
            self._keys.update(row.key for row in _KEYS(connection, collection.id, keys=keys))
        else:
            self._invited = FOR_DEVICES.holders(connection, collection.id, step, self._invited)

    def take(self, member: Member, answer: Answer) -> None:
        step = self._step
        if answer.collection != self._collection.nonce:
            raise OutOfStep("The message is not for the latest collection. Ask for a task.")
        if receipt := self._receipts.get(member.device):
            if receipt.digest != answer.digest:
                raise Conflict(
                    f"This device has already answered step {step}, with another message."
                )
            return
        if not self._collection.is_open(step):
            raise OutOfStep(f"Step {step} is not open. Ask for a task.")
        if member.device not in self._invited:
            raise OutOfStep(f"This device missed an earlier step, and cannot answer step {step}.")
        self._bodies[member.device] = self._check(member, answer.fields)
        self._digests[member] = answer.digest
        self._receipts[member.device] = Receipt(answer.digest)

    def _check(self, member: Member, fields: list[bytes]) -> bytes:
        if self._step == 1:
            body = server.accept_keys(*fields)
            if self._keys.intersection(fields[:2]):
                raise Conflict("Another device has advertised the same key. Generate fresh keys.")
            self._keys.update(fields[:2])
            return body
        group = self._experiment.planned[member.arm].group
        if fields[0] != group.context:
            raise Conflict("The context hash differs: this device is using another spec or plan.")
        if self._step == 2:
            return server.accept_shares(group, fields[1])
        if self._step == 3:
            return server.accept_upload(group, fields[1], fields[2])
        return server.accept_reveal(group, fields[1])

    def save(self, connection: Connection) -> bool:
        if not self._bodies:
            return False
        collection, step = self._collection, self._step
        FROM_DEVICES.put(connection, collection.id, step, self._bodies)
        members.add_receipts(connection, collection.id, step, self._digests)
        if step == 1:
            keys = [key for body in self._bodies.values() for key in (body[:32], body[32:64])]
            connection.execute(
                public_keys.insert(), [{"collection": collection.id, "key": k} for k in keys]
            )
        by_arm = Counter(member.arm for member in self._digests)
        connection.execute(
            _COUNT[step],
            [{"id": collection.id, "index": arm, "more": n} for arm, n in by_arm.items()],
        )
        counts = experiments.totals_by_arm(connection, collection)
        everyone = all(
            getattr(arm, COUNTS[step]) == getattr(arm, COUNTS[step - 1]) for arm in counts
        )
        if everyone:
            life.close_step(connection, self._experiment, collection)
        return everyone


_KEYS = Lookup(public_keys)
_COUNT = {
    step: totals.update()
    .where(totals.c.collection == bindparam("id"), totals.c.arm == bindparam("index"))
    .values({COUNTS[step]: totals.c[COUNTS[step]] + bindparam("more")})
    for step in FIELDS
}
