"""Turns strangers away by reading alone, so that none of them queues for the write lock."""

from dataclasses import replace

from fedab_common import credentials
from fedab_common.errors import AccessDenied, FedabError
from fedab_server.aggregator.calls import enrolment, signed_tokens
from fedab_server.aggregator.calls.enrolment import Applicant
from fedab_server.aggregator.store import experiments, members
from fedab_server.aggregator.store.members import credential_denied
from fedab_server.database.transactions import Database
from fedab_server.serving.access import RateLimit
from fedab_server.serving.batcher import Batcher

_REMEMBERED = 50_000  # credentials in each of two generations


class CredentialCheck:
    """Checks devices' credentials, and caches the good ones.

    A cached device may since have been deleted, so the call itself looks again.
    """

    def __init__(self, database: Database, rate: RateLimit) -> None:
        self._database, self._rate = database, rate
        self._names: set[str] = set()
        self._recent: dict[bytes, str] = {}
        self._older: dict[bytes, str] = {}
        self._members = Batcher(self._find_members)
        self._applicants = Batcher(self._screen)

    async def admit(self, name: str, credential: str) -> bytes:
        """Returns a credential's hash; raises if it is no member's, or is over its rate."""
        hashed = credentials.digest(credential)
        if self._recent.get(hashed) != name:
            known = self._older.get(hashed) == name or (
                len(credential) >= credentials.SHORTEST
                and await self._members.submit(None, (name, hashed))
            )
            if not known:
                raise credential_denied()
            self.remember(name, hashed)
        self._rate.admit(hashed)
        return hashed

    async def admit_applicant(self, name: str, applicant: Applicant, token: str) -> Applicant:
        """Checks an applicant's key or token. A signed token's hash becomes its subject's."""
        if signed_tokens.looks_signed(token) or not (applicant.has_key and name in self._names):
            applicant = await self._applicants.submit(None, (name, (applicant, token)))
            self._names.add(name)
        self._rate.admit(b"enrol" + applicant.credential_hash[:32])
        return applicant

    def remember(self, name: str, hashed: bytes) -> None:
        if len(self._recent) >= _REMEMBERED:
            self._older, self._recent = self._recent, {}
        self._recent[hashed] = name

    def _find_members(self, _: None, batch: list[tuple[str, bytes]]) -> list[bool]:
        with self._database.read() as connection:
            ids = experiments.ids(connection, (name for name, _ in batch))
            found = members.find_each(connection, {(ids[n], h) for n, h in batch if n in ids})
        return [(ids.get(name), hashed) in found for name, hashed in batch]

    def _screen(
        self, _: None, batch: list[tuple[str, tuple[Applicant, str]]]
    ) -> list[Applicant | FedabError]:
        with self._database.read() as connection:
            found = {e.name: e for e in experiments.existing(connection, (n for n, _ in batch))}
            issued = {
                (name, hashed)
                for name, experiment in found.items()
                for hashed in enrolment.issued(
                    connection, experiment.id, [a.token_hash for n, (a, _) in batch if n == name]
                )
            }

        def screen(name: str, applicant: Applicant, token: str) -> Applicant | FedabError:
            if name not in found:
                return experiments.not_found(name) if applicant.has_key else enrolment.denied()
            try:
                if subject := signed_tokens.subject_hash(found[name], token):
                    return replace(applicant, token_hash=subject, signed=True)
            except AccessDenied as error:
                return error
            known = applicant.has_key or (name, applicant.token_hash) in issued
            return applicant if known else enrolment.denied()

        return [screen(name, *asked) for name, asked in batch]
