"""Where a daemon is told to listen, and whether that is safe."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from fedab_common.errors import InvalidInput
from fedab_common.wire.address import Address
from fedab_server.serving.access import Secret
from fedab_server.serving.tls import Certificate


@dataclass(frozen=True)
class Listener:
    address: Address
    tls_cert: Path | None = None
    tls_key: Path | None = None
    metrics: Address | None = None
    insecure: bool = False
    http: Address | None = None  # the device service again, for browsers
    origins: tuple[str, ...] = ()  # of the pages that may call it

    @cached_property
    def certificate(self) -> Certificate | None:
        if self.tls_cert and self.tls_key:
            return Certificate(self.tls_cert, self.tls_key)
        if self.tls_cert or self.tls_key:
            raise InvalidInput("TLS needs both --tls-cert and --tls-key.")
        return None

    def check(self, required: Sequence[Secret]) -> None:
        """Refuses to face a network without TLS and credentials."""
        missing = [] if self.certificate else ["TLS (--tls-cert and --tls-key)"]
        missing += [secret.setting for secret in required if not secret.digests]
        for address in filter(None, (self.address, self.metrics, self.http)):
            if missing and not (address.loopback or self.insecure):
                raise InvalidInput(
                    f"Refusing to listen on {address}, which is not loopback, without "
                    f"{' and '.join(missing)}. Set them up with `fedab certs`, or pass --insecure."
                )
