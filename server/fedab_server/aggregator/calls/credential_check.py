"""Turns strangers away by reading alone, so that none of them queues for the write lock."""

from collections.abc import Callable, Container

from sqlalchemy import Connection

from fedab_common import credentials
from fedab_common.errors import AccessDenied
from fedab_server.aggregator.calls import enrolment
from fedab_server.aggregator.store import experiments, members
from fedab_server.database.transactions import Database
from fedab_server.serving.access import RateLimit
from fedab_server.serving.batcher import Batcher

_REMEMBERED = 50_000  # credentials in each of two generations
_Find = Callable[[Connection, int, list[bytes]], Container[bytes]]


def stranger() -> AccessDenied:
    return AccessDenied("The device's credential is missing, wrong, or not for this experiment.")


class CredentialCheck:
    """No experiment, token or device is ever deleted, so one that was found may be remembered."""

    def __init__(self, database: Database, rate: RateLimit) -> None:
        self._database, self._rate = database, rate
        self._ids: dict[str, int] = {}
        self._recent: dict[bytes, str] = {}
        self._older: dict[bytes, str] = {}
        self._names = Batcher(self._find_names)
        self._hashes = Batcher(self._find_hashes)

    async def admit(self, name: str, credential: str) -> bytes:
        """The hash of a member's credential."""
        hashed = credentials.digest(credential)
        if self._recent.get(hashed) != name:
            known = self._older.get(hashed) == name or (
                len(credential) >= credentials.SHORTEST
                and await self._has(name, members.find, hashed)
            )
            if not known:
                raise stranger()
            self.remember(name, hashed)
        self._rate.admit(hashed)
        return hashed

    async def admit_applicant(self, name: str, applicant: enrolment.Applicant) -> None:
        if applicant.has_key and not await self._exists(name):
            raise experiments.not_found(name)
        if not (applicant.has_key or await self._has(name, enrolment.issued, applicant.token_hash)):
            raise enrolment.denied()
        self._rate.admit(b"enrol" + applicant.credential_hash[:32])

    def remember(self, name: str, hashed: bytes) -> None:
        if len(self._recent) >= _REMEMBERED:
            self._older, self._recent = self._recent, {}
        self._recent[hashed] = name

    async def _exists(self, name: str) -> bool:
        if name not in self._ids and (found := await self._names.submit(None, name)):
            self._ids[name] = found
        return name in self._ids

    async def _has(self, name: str, find: _Find, hashed: bytes) -> bool:
        return await self._exists(name) and await self._hashes.submit((name, find), hashed)

    def _find_names(self, _: None, batch: list[str]) -> list[int | None]:
        with self._database.read() as connection:
            found = experiments.existing(connection, batch)
        return [found.get(name) for name in batch]

    def _find_hashes(self, key: tuple[str, _Find], batch: list[bytes]) -> list[bool]:
        name, find = key
        with self._database.read() as connection:
            found = find(connection, self._ids[name], batch)
        return [hashed in found for hashed in batch]
