"""How the aggregator, and each of its workers, reaches the trustee that a spec names."""

import asyncio
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Self

from pydantic import Field

from fedab_common.errors import AccessDenied, FedabError, InvalidInput, Unavailable
from fedab_common.spec import Spec
from fedab_common.wire import rpcs
from fedab_common.wire.connection import AsyncConnection, Connection
from fedab_common.wire.rpcs import Request, Response, Rpc
from fedab_server.serving.access import Secret
from fedab_server.serving.parties import Party, read_parties

_PROBE_SECONDS = 5.0
_OLD_WINDOW = 90 * 86_400  # the longest that a trustee before 0.4 takes


@dataclass(frozen=True)
class KnownTrustee:
    name: str  # empty for that of --trustee-address
    address: str
    secret: Secret
    ca: Path | None
    insecure: bool
    # The operator states it. Were trustees asked, one could claim another's key and get its waves.
    # That of --trustee-address has none, and gets the specs of all other keys.
    key: str | None = None

    def connection(self) -> Connection:
        return _connect(self.address, self.ca, self.insecure)

    async def answers(self) -> bool:
        """Whether the trustee takes the token, and has the key that it is listed with."""
        try:
            link = AsyncConnection(self.address, ca=self.ca, insecure=self.insecure, patience=0)
            try:
                async with asyncio.timeout(_PROBE_SECONDS):
                    reply = await link.call(rpcs.GET_KEY, rpcs.GET_KEY.request(), self.secret.token)
            finally:
                await link.close()
        except (FedabError, TimeoutError):
            return False
        return self.key in (reply.public_key.hex(), None)


class _Entry(Party):
    key: str = Field(pattern="^[0-9a-fA-F]{64}$")
    address: str
    ca: str | None = None


@dataclass(frozen=True)
class TrusteeLink:
    """The trustees that the aggregator knows. Each job gets a copy, with the present tokens."""

    trustees: tuple[KnownTrustee, ...] = ()

    @classmethod
    def read(cls, default: KnownTrustee | None, path: Path | None, insecure: bool) -> Self:
        trustees = _listed(path, insecure) if path else []
        trustees += [default] if default else []
        for trustee in trustees:
            trustee.connection()  # a malformed address or CA is refused now
        return cls(tuple(trustees))

    def call(self, spec: Spec, rpc: Rpc[Request, Response], request: Request) -> Response:
        trustee = self._of(spec)
        try:
            return trustee.connection().call(rpc, request, trustee.secret.token)
        except AccessDenied:
            raise Unavailable(
                f"The trustee refused the aggregator. Give both the same {trustee.secret.setting}."
            ) from None

    def check(self, spec: Spec) -> None:
        """Raises `Unavailable` if the spec's trustee is silent; `InvalidInput` if it is unfit."""
        reply = self.call(spec, rpcs.GET_KEY, rpcs.GET_KEY.request())
        if (key := reply.public_key.hex()) != spec.aggregation.trustee:
            raise InvalidInput(
                f"The spec names the trustee {spec.aggregation.trustee}, but the one at "
                f"{self._of(spec).address} has the key {key}. List the right one in --trustees."
            )
        unknown = []
        if spec.is_compact and not reply.takes_compact_reports:
            unknown.append('reports = "compact"')
        if spec.privacy.mechanism == "laplace" and not reply.adds_laplace_noise:
            unknown.append('mechanism = "laplace"')
        if any(m.window_seconds for m in spec.metrics) and not reply.takes_all_windows:
            unknown.append("a metric's window_seconds")
        if spec.waves and spec.waves.window_seconds > _OLD_WINDOW and not reply.takes_all_windows:
            unknown.append("a window_seconds above 90 days")
        if unknown:
            keys = "those keys" if len(unknown) > 1 else "that key"
            raise InvalidInput(
                f"The trustee at {self._of(spec).address} is too old for {' and '.join(unknown)}. "
                f"Ask its operator to upgrade it. A new experiment can instead leave {keys} out."
            )

    def _of(self, spec: Spec) -> KnownTrustee:
        for trustee in self.trustees:
            if trustee.key in (spec.aggregation.trustee, None):
                return trustee
        raise InvalidInput(
            f"This aggregator has no trustee with the key {spec.aggregation.trustee}. Start it "
            "with --trustee-address HOST:PORT, or list that one in --trustees."
        )


def _listed(path: Path, insecure: bool) -> list[KnownTrustee]:
    trustees = [
        KnownTrustee(
            name,
            entry.address,
            entry.secret(name, path, sent=True),
            path.parent / entry.ca if entry.ca else None,
            insecure,
            entry.key.lower(),
        )
        for name, entry in read_parties(path, _Entry).items()
    ]
    if len({trustee.key for trustee in trustees}) < len(trustees):
        raise InvalidInput(
            f"Two trustees in {path} have the same key. Put replicas in one table, with commas "
            "between their addresses."
        )
    return trustees


@cache
def _connect(address: str, ca: Path | None, insecure: bool) -> Connection:
    return Connection(address, ca=ca, insecure=insecure, patience=0)
