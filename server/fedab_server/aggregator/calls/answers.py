"""Takes devices' answers to a step: each once, and only while the step is open."""

import hashlib
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Self

from sqlalchemy import Connection

from fedab_common import credentials
from fedab_common.errors import Conflict, FedabError, OutOfStep
from fedab_common.secagg import server
from fedab_common.secagg.keys import KEY_BYTES
from fedab_common.secagg.step import STEP_TABLE, Step
from fedab_common.trustee import masks
from fedab_common.wire.rpcs import StepRequest
from fedab_common.wire.v1 import device_pb2 as pb
from fedab_server.aggregator.store import experiments, members, receipts, reports, waves
from fedab_server.aggregator.store.experiments import Experiment
from fedab_server.aggregator.store.mail import FOR_DEVICES, FROM_DEVICES
from fedab_server.aggregator.store.members import Member
from fedab_server.aggregator.store.schema import public_keys
from fedab_server.aggregator.store.waves import State, Wave
from fedab_server.aggregator.waves import lifecycle
from fedab_server.database.lookup import Lookup

_KEYS = Lookup(public_keys)


@dataclass(frozen=True, slots=True, repr=False)
class Answer:
    credential_hash: bytes
    request: StepRequest
    digest: bytes

    @classmethod
    def of(cls, step: Step, credential: str, request: StepRequest) -> Self:
        covered = (getattr(request, name) for name in STEP_TABLE[step].receipt_fields)
        fields = [credential.encode(), *covered]
        if for_trustee := getattr(request, "for_trustee", b""):
            fields.append(for_trustee)
        digest = hashlib.sha256(b"fedab/1/receipt\0")
        for field in fields:
            digest.update(len(field).to_bytes(4, "big") + field)
        return cls(credentials.digest(credential), request, digest.digest()[:16])


class Taken(NamedTuple):
    step_is_open: bool
    closed_step: bool


def accept(
    connection: Connection, key: tuple[str, Step], answers: list[Answer]
) -> list[Taken | FedabError]:
    name, step = key
    experiment = experiments.get(connection, name, lock=True)
    wave = experiment.wave
    if wave is None:
        early = "No wave has been cut. Ask for a task, and come back when it says."
        return [OutOfStep(early) for _ in answers]
    known = members.find(connection, experiment.id, (a.credential_hash for a in answers))
    intake = _Intake(connection, experiment, wave, step, list(known.values()), answers)
    refusals: list[FedabError | None] = []
    for answer in answers:
        try:
            if answer.credential_hash not in known:
                raise members.credential_denied()
            intake.take(known[answer.credential_hash], answer)
            refusals.append(None)
        except FedabError as error:
            refusals.append(error)
    closed = intake.save(connection)
    taken = Taken(wave.is_open(step) and not closed, closed)
    return [refusal or taken for refusal in refusals]


def decline(connection: Connection, name: str, declines: list[tuple[bytes, bytes]]) -> list[bool]:
    """Notes devices that will not answer the open step, so that it need not wait for them.

    Each decline is a credential's hash and a wave's nonce. For each, it returns whether the batch
    closed the step.

    One that comes too late, or twice, or from a device that is not asked, changes nothing.
    """
    experiment = experiments.get(connection, name, lock=True)
    wave = experiment.wave
    if wave is None or wave.state != State.OPEN or wave.step == Step.REVEAL:
        return [False] * len(declines)
    hashes = [hashed for hashed, nonce in declines if nonce == wave.nonce]
    senders = members.find(connection, experiment.id, hashes).values()
    awaited = _asked(connection, experiment, wave, senders)
    awaited -= receipts.find(connection, wave, wave.step, senders).keys()
    awaited -= receipts.declined(connection, wave, awaited)
    receipts.add_declines(connection, wave, awaited)
    by_arm = Counter(member.arm for member in senders if member.device in awaited)
    waves.count(connection, wave, by_arm, "declined")
    closed = bool(awaited) and _close_if_complete(connection, experiment, wave, len(awaited))
    return [closed] * len(declines)


def _asked(
    connection: Connection, experiment: Experiment, wave: Wave, among: Iterable[Member]
) -> set[int]:
    """Which of these devices may answer the wave's present step."""
    if wave.step == Step.ADVERTISE:
        return {member.device for member in among if member.is_invited(experiment)}
    return FOR_DEVICES.holders(connection, wave.id, wave.step, (m.device for m in among))


def _close_if_complete(
    connection: Connection, experiment: Experiment, wave: Wave, declining: int
) -> bool:
    """Closes the step if it waits for nobody. `declining` adds to those who have declined it."""
    if declining:
        waves.update(connection, wave, declined=wave.declined + declining)
    names, arms = STEP_TABLE[wave.step], waves.totals_by_arm(connection, wave)
    awaited = sum(getattr(arm, names.asked) - getattr(arm, names.answered) for arm in arms)
    if complete := awaited == wave.declined + declining:
        lifecycle.close_step(connection, experiment, wave)
    return complete


class _Intake:
    def __init__(
        self,
        connection: Connection,
        experiment: Experiment,
        wave: Wave,
        step: Step,
        senders: list[Member],
        answers: list[Answer],
    ) -> None:
        self._experiment, self._wave, self._step = experiment, wave, step
        self._receipts = receipts.find(connection, wave, step, senders)
        self._asked = _asked(connection, experiment, wave, senders)
        self._digests: dict[Member, bytes] = {}
        self._bodies: dict[int, bytes] = {}
        self._seeds: dict[tuple[int, Member], tuple[int, bytes]] = {}
        self._new_keys: list[bytes] = []
        offered = [key for a in answers for key in _keys(a.request) if len(key) == KEY_BYTES]
        taken = _KEYS(connection, wave.id, keys=offered) if offered else ()
        self._keys = {row.key for row in taken}

    def take(self, member: Member, answer: Answer) -> None:
        step = self._step
        if answer.request.collection != self._wave.nonce:
            raise OutOfStep("The message is not for the latest wave. Ask for a task.")
        if digest := self._receipts.get(member.device):
            if digest != answer.digest:
                raise Conflict(
                    f"This device has already answered step {step}, with another message."
                )
            return
        if not self._wave.is_open(step):
            raise OutOfStep(f"Step {step} is not open. Ask for a task.")
        if member.device not in self._asked:
            first = step == Step.ADVERTISE
            why = "is not invited to this wave" if first else "missed an earlier step"
            raise OutOfStep(f"This device {why}, and cannot answer step {step}.")
        self._bodies[member.device] = self._check(member, answer.request)
        self._digests[member] = self._receipts[member.device] = answer.digest

    def _check(self, member: Member, request: StepRequest) -> bytes:
        if isinstance(request, pb.AdvertiseKeysRequest):
            body = server.accept_keys(request.seal_key, request.mask_key, request.commitment)
            if self._keys.intersection(keys := _keys(request)):
                raise Conflict("Another device has advertised the same key. Generate fresh keys.")
            self._keys.update(keys)
            self._new_keys += keys
            return body
        group = self._experiment.planned[member.arm].group
        if request.context != group.context:
            raise Conflict("The context hash differs: this device is using another spec or plan.")
        if isinstance(request, pb.SendSharesRequest):
            return server.accept_shares(group, request.sealed)
        if isinstance(request, pb.UploadCountsRequest):
            body = server.accept_upload(group, request.masked, request.rejected)
            if self._experiment.verification_key:
                masks.check(request.for_trustee)
                self._seeds[self._experiment.id, member] = self._wave.number, request.for_trustee
            return body
        return server.accept_reveal(group, request.shares)

    def save(self, connection: Connection) -> bool:
        if not self._bodies:
            return False
        wave, step = self._wave, self._step
        FROM_DEVICES.put(connection, wave.id, step, self._bodies)
        receipts.add(connection, wave, self._digests)
        reports.put(connection, self._seeds)
        if self._new_keys:
            rows = [{"wave": wave.id, "key": key} for key in self._new_keys]
            connection.execute(public_keys.insert(), rows)
        by_arm = Counter(member.arm for member in self._digests)
        columns = ("uploaded", "counted") if step == Step.UPLOAD else (STEP_TABLE[step].answered,)
        waves.count(connection, wave, by_arm, *columns)
        # A device may think again while the step is open, say once it has an outcome.
        relenting = receipts.declined(connection, wave, self._bodies)
        receipts.withdraw_declines(connection, wave, relenting)
        fewer = Counter(member.arm for member in self._digests if member.device in relenting)
        waves.count(connection, wave, {arm: -n for arm, n in fewer.items()}, "declined")
        return _close_if_complete(connection, self._experiment, wave, -len(relenting))


def _keys(request: StepRequest) -> tuple[bytes, ...]:
    if isinstance(request, pb.AdvertiseKeysRequest):
        return request.seal_key, request.mask_key
    return ()
