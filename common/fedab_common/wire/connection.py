"""Calls to a service, with TLS, retries, and failover between replicas."""

import asyncio
import random
import time
from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import Any

import grpc
import grpc.aio

from fedab_common.errors import InvalidInput, Unavailable
from fedab_common.wire.address import Address
from fedab_common.wire.rpcs import Request, Response, Rpc
from fedab_common.wire.status import error_from

CALL_SECONDS = 60.0
# During a call, a connection is pinged after this much silence, and replaced after as much again.
SILENCE_SECONDS = 10.0
_LONGEST_PAUSE = 10.0  # between tries; after an outage, the aggregator waits at least as long
_jitter = random.SystemRandom()


def backoff(patience: float, started: float) -> Iterator[float]:
    """Pauses that double up to 10 s, each drawn at random, until the patience is used up."""
    ceiling = 0.1
    while (left := started + patience - time.monotonic()) > 0:
        yield min(_jitter.uniform(ceiling / 2, ceiling), left)
        ceiling = min(2 * ceiling, _LONGEST_PAUSE)


class _Link:
    """The channels to a service's replicas, and the rules for retrying a call.

    `server` is HOST:PORT, or several replicas separated by commas. TLS is on when `ca` is given or
    the host is not loopback, unless `insecure` turns it off. The certificate must be for the host,
    or for `name` if that is given.

    A call that fails for a passing reason is repeated for `patience` seconds. With `try_seconds`,
    it gives each replica a single try of that long.
    """

    _grpc: Any

    def __init__(
        self,
        server: str,
        *,
        ca: str | PathLike[str] | None = None,
        name: str | None = None,
        insecure: bool = False,
        patience: float = 30.0,
        largest_response: int = 32 << 20,  # in bytes: a full batch of the largest mail
    ) -> None:
        self._addresses = [Address.parse(part) for part in server.split(",")]
        self._roots = None if ca is None else _read_ca(Path(ca))
        self._name = name
        self._insecure = insecure
        self._patience = patience
        self._largest_response = largest_response
        self._current = _jitter.randrange(len(self._addresses))
        self._channels: dict[int, Any] = {}
        self._methods: dict[tuple[int, Rpc[Any, Any]], Any] = {}

    def _open(self, address: Address) -> Any:
        silence = int(SILENCE_SECONDS * 1000)
        options: list[tuple[str, int | str]] = [
            ("grpc.keepalive_time_ms", silence),
            ("grpc.keepalive_timeout_ms", silence),
            ("grpc.http2.ping_timeout_ms", silence),  # which gRPC obeys in place of the last
            ("grpc.http2.max_pings_without_data", 0),  # or a held call would get only two
            ("grpc.min_reconnect_backoff_ms", silence),  # the time allowed for connecting
            ("grpc.enable_channelz", 0),
            ("grpc.enable_retries", 0),
            ("grpc.max_receive_message_length", self._largest_response),
            ("grpc.initial_reconnect_backoff_ms", 100),
            ("grpc.max_reconnect_backoff_ms", 1000),
            ("grpc.enable_http_proxy", int(not address.loopback)),
        ]
        if self._name:
            options.append(("grpc.ssl_target_name_override", self._name))
        target = f"dns:///{address}"
        if self._roots is None and (address.loopback or self._insecure):
            return self._grpc.insecure_channel(target, options)
        return self._grpc.secure_channel(target, grpc.ssl_channel_credentials(self._roots), options)

    def _start(
        self,
        replica: int,
        rpc: Rpc[Request, Any],
        request: Request,
        token: str | None,
        try_seconds: float,
    ) -> Any:
        method = self._methods.get((replica, rpc))
        if method is None:
            if replica not in self._channels:
                self._channels[replica] = self._open(self._addresses[replica])
            method = self._methods[replica, rpc] = self._channels[replica].unary_unary(
                rpc.path, rpc.request.SerializeToString, rpc.response.FromString
            )
        metadata = (("authorization", f"Bearer {token}"),) if token else None
        return method(request, metadata=metadata, timeout=try_seconds or CALL_SECONDS)

    def _pauses(self, try_seconds: float) -> Iterator[float]:
        started = time.monotonic()
        yield from [0.0] * (len(self._addresses) - 1)
        yield from backoff(0 if try_seconds else self._patience, started)

    def _recover(self, replica: int, failure: grpc.RpcError, pauses: Iterator[float]) -> float:
        """How long to wait before trying the next replica; raises if there is no point."""
        error = error_from(failure, str(self._addresses[replica]))
        if isinstance(error, Unavailable):
            self._current = (replica + 1) % len(self._addresses)
            if (pause := next(pauses, None)) is not None:
                return pause
        raise error from None

    def _release(self) -> list[Any]:
        channels, self._channels, self._methods = list(self._channels.values()), {}, {}
        return channels


class Connection(_Link):
    """A blocking connection to a service's replicas, with TLS, retries and failover."""

    _grpc = grpc

    def call(
        self,
        rpc: Rpc[Request, Response],
        request: Request,
        token: str | None,
        try_seconds: float = 0.0,
    ) -> Response:
        """Makes an RPC with a bearer token, retrying while the service is unavailable."""
        pauses = self._pauses(try_seconds)
        while True:
            replica = self._current
            try:
                response: Response = self._start(replica, rpc, request, token, try_seconds)
                return response
            except grpc.RpcError as failure:
                time.sleep(self._recover(replica, failure, pauses))

    def close(self) -> None:
        """Closes every channel. A later call opens a new one."""
        for channel in self._release():
            channel.close()


class AsyncConnection(_Link):
    """`Connection` for asyncio. Use one event loop in a process: gRPC supports no more."""

    _grpc = grpc.aio

    async def call(
        self,
        rpc: Rpc[Request, Response],
        request: Request,
        token: str | None,
        try_seconds: float = 0.0,
    ) -> Response:
        """Makes an RPC with a bearer token, retrying while the service is unavailable."""
        pauses = self._pauses(try_seconds)
        while True:
            replica = self._current
            try:
                response: Response = await self._start(replica, rpc, request, token, try_seconds)
                return response
            except grpc.RpcError as failure:
                await asyncio.sleep(self._recover(replica, failure, pauses))

    async def close(self) -> None:
        """Closes every channel. A later call opens a new one."""
        for channel in self._release():
            await channel.close()


def _read_ca(path: Path) -> bytes:
    try:
        pem = path.read_bytes()
    except OSError as error:
        raise InvalidInput(f"Cannot read the CA certificate {path}: {error.strerror}.") from None
    if b"-----BEGIN CERTIFICATE-----" not in pem:
        raise InvalidInput(f"{path} holds no PEM certificate. Give the CA's, such as ca.pem.")
    return pem
