"""How the aggregator, and each of its workers, reaches the trustee."""

from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

from fedab_common.errors import AccessDenied, InvalidInput, Unavailable
from fedab_common.spec import Spec
from fedab_common.wire import rpcs
from fedab_common.wire.connection import Connection
from fedab_common.wire.rpcs import Request, Response, Rpc


@dataclass(frozen=True)
class TrusteeLink:
    address: str | None = None
    token: str | None = field(default=None, repr=False)
    ca: Path | None = None
    insecure: bool = False

    def connection(self) -> Connection:
        if self.address is None:
            raise InvalidInput("This aggregator has no trustee. Start it with --trustee HOST:PORT.")
        return _connect(self.address, self.ca, self.insecure)

    def call(self, spec: Spec, rpc: Rpc[Request, Response], request: Request) -> Response:
        try:
            return self.connection().call(rpc, request, self.token)
        except AccessDenied:
            raise Unavailable(
                "The trustee refused the aggregator. Give both the same --trustee-token."
            ) from None

    def check_key(self, spec: Spec) -> None:
        """Raises `Unavailable` if the trustee does not answer, and `InvalidInput` for another's."""
        key = self.call(spec, rpcs.GET_KEY, rpcs.GET_KEY.request()).public_key.hex()
        if key != spec.aggregation.trustee:
            raise InvalidInput(
                f"The spec names the trustee {spec.aggregation.trustee}, but the one at "
                f"{self.address} has the key {key}."
            )


@cache
def _connect(address: str, ca: Path | None, insecure: bool) -> Connection:
    return Connection(address, ca=ca, insecure=insecure, patience=0)
