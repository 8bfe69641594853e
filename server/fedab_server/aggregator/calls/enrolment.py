"""Admits devices, and gives each its arm."""

import secrets
from dataclasses import dataclass, replace

from sqlalchemy import Connection

from fedab_common import rollout
from fedab_common.errors import AccessDenied, Conflict, FedabError, InvalidInput, OutOfStep
from fedab_common.trustee.binding import key_hash
from fedab_common.wire.v1.device_pb2 import EnrolResponse, GetSpecResponse
from fedab_server.aggregator.store import experiments, members, schema
from fedab_server.aggregator.store.clock import now
from fedab_server.aggregator.store.experiments import Experiment
from fedab_server.aggregator.store.members import Member
from fedab_server.aggregator.waves import cutting
from fedab_server.database import dialects
from fedab_server.database.lookup import Lookup


@dataclass(frozen=True, slots=True)
class Applicant:
    credential_hash: bytes
    arm: str
    token_hash: bytes
    has_key: bool  # the shared enrolment key, or the server asks for none
    accepts_uncounted: bool = False
    signed: bool = False  # its token was, and `token_hash` stands for the subject


def enrol(
    connection: Connection, name: str, applicants: list[Applicant], max_devices: int
) -> list[EnrolResponse | FedabError]:
    experiment = experiments.get(connection, name, lock=True)
    admissions = _Admissions(connection, experiment, applicants)
    hashed = experiment.verification_key and key_hash(experiment.verification_key)
    answers: list[EnrolResponse | FedabError] = []
    for applicant in applicants:
        try:
            first = admissions.first_device(applicant)
            member = first or admissions.admit(applicant, max_devices)
        except FedabError as error:
            answers.append(error)
            continue
        response = EnrolResponse(
            arm=experiment.spec.arms[member.arm],
            spec=experiment.spec_json,
            verification_key_hash=hashed,
            show=experiment.shown,
            window_left_seconds=member.window_left(experiment.window, admissions.time),
            uncounted=first is not None,
            created_at=experiment.created_at,
            service_time=admissions.time,
        )
        answers.append(response)
    admissions.save(connection)
    return answers


def get_specs(
    connection: Connection, name: str, applicants: list[Applicant]
) -> list[GetSpecResponse | FedabError]:
    """Gives the spec to each applicant whose token or key Enrol would take. It changes nothing."""
    experiment = experiments.get(connection, name)
    admissions = _Admissions(connection, experiment, applicants)
    response = GetSpecResponse(spec=experiment.spec_json, service_time=admissions.time)
    return [
        response if admissions.first_device(each) or admissions.allows(each) else denied()
        for each in applicants
    ]


def issued(connection: Connection, experiment: int, hashes: list[bytes]) -> set[bytes]:
    """Which of these are hashes of the experiment's tokens, used or not."""
    return {row.token_hash for row in _TOKENS(connection, experiment, keys=hashes)}


def denied() -> AccessDenied:
    return AccessDenied(
        "The enrolment token or key is missing, wrong, already used, or not for this experiment. "
        "Once tokens are issued for an experiment, the shared key no longer admits to it."
    )


class _Admissions:
    def __init__(
        self, connection: Connection, experiment: Experiment, applicants: list[Applicant]
    ) -> None:
        self._experiment = experiment
        self.time = now(connection)
        self._new: dict[bytes, Member] = {}
        self._spent: list[dict[str, object]] = []
        self._tokens: dict[bytes, bytes | None] = {}
        if experiment.tokens_only:
            offered = [applicant.token_hash for applicant in applicants]
            found = _TOKENS(connection, experiment.id, keys=offered)
            self._tokens = {row.token_hash: row.used_by for row in found}
        hashes = {*(a.credential_hash for a in applicants), *filter(None, self._tokens.values())}
        self._known = members.find(connection, experiment.id, hashes)

    def first_device(self, applicant: Applicant) -> Member | None:
        """The other device with which the signed token's subject has enrolled, if any.

        That device keeps its place, or an empty first report could replace one with an outcome.
        """
        if not (applicant.signed and applicant.accepts_uncounted):
            return None
        used_by = self._tokens.get(applicant.token_hash)
        is_new = applicant.credential_hash not in self._known
        return self._known.get(used_by) if used_by and is_new else None

    def allows(self, applicant: Applicant) -> bool:
        """Whether the applicant's token or key is good for this device."""
        if not self._experiment.tokens_only:
            return applicant.has_key
        hashed = applicant.credential_hash
        # The device that used a token may ask again with it; no other may.
        used_by = self._tokens.get(applicant.token_hash, None if applicant.signed else False)
        # So may one that the key admitted before there were tokens.
        return used_by in (None, hashed) or (applicant.has_key and hashed in self._known)

    def admit(self, applicant: Applicant, most: int) -> Member:
        """Returns the applicant's place, which is new unless it has asked before."""
        experiment, hashed = self._experiment, applicant.credential_hash
        if not self.allows(applicant):
            raise denied()
        if len(hashed) != 32:
            raise InvalidInput(f"credential_hash has {len(hashed):,} bytes, and must have 32.")
        arm = self._arm(applicant.arm, hashed)
        if member := self._known.get(hashed):
            if applicant.arm and arm != member.arm:
                raise Conflict("This device is already enrolled in another arm, and stays there.")
            return member
        number, schedule = experiment.enrolled + len(self._new), experiment.spec.waves
        if not experiment.enrolling or (schedule and schedule.looks and number >= schedule.devices):
            why = "was stopped" if experiment.shown else "has closed its enrolment"
            why = "was cancelled" if experiment.cancelled else why
            raise OutOfStep(f"Experiment {experiment.name!r} {why}, and takes no more devices.")
        if not rollout.admits(experiment.salt, hashed, experiment.traffic):
            raise OutOfStep(
                f"Experiment {experiment.name!r} admits only a share of devices, and not this one. "
                "Show the control."
            )
        if number >= most:
            raise OutOfStep(f"The experiment has reached the limit of {most:,} devices.")
        member = self._known[hashed] = self._new[hashed] = Member(number, arm, self.time)
        if experiment.tokens_only:
            self._tokens[applicant.token_hash] = hashed
            self._spent.append(
                {"experiment": experiment.id, "token_hash": applicant.token_hash, "used_by": hashed}
            )
        return member

    def _arm(self, claimed: str, hashed: bytes) -> int:
        experiment, spec = self._experiment, self._experiment.spec
        if spec.assignment == "server":
            if claimed:
                raise InvalidInput(
                    "The server assigns this experiment's arms. Enrol without one, or create the "
                    'experiment with assignment = "device".'
                )
            # Where tokens admit, nobody may choose an arm by choosing a credential.
            drawn = hashed if experiment.arm_by_rule else secrets.token_bytes(32)
            return rollout.arm(experiment.salt, drawn, spec.arm_weights)
        if claimed not in spec.arms:
            known = ", ".join(map(repr, spec.arms))
            raise InvalidInput(
                f"The device must report its arm, one of {known}: not {claimed!r:.140}."
            )
        return spec.arms.index(claimed)

    def save(self, connection: Connection) -> None:
        if not self._new:
            return
        enrolled = self._experiment.enrolled + len(self._new)
        members.add(connection, self._experiment, self._new)
        cutting.after_enrolment(connection, replace(self._experiment, enrolled=enrolled))
        if self._spent:
            insert = dialects.insert(connection, schema.tokens)
            spending = insert.on_conflict_do_update(
                index_elements=schema.tokens.primary_key, set_={"used_by": insert.excluded.used_by}
            )
            connection.execute(spending, self._spent)
            with_token = self._experiment.with_token + len(self._spent)
            experiments.update(connection, self._experiment, with_token=with_token)


_TOKENS = Lookup(schema.tokens, "used_by")
