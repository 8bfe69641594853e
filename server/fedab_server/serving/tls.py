"""A daemon's certificate. Each new connection gets the one that its files hold at that moment."""

import logging
import ssl
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

import grpc

from fedab_common.errors import InvalidInput
from fedab_server.serving.logs import log


class Certificate:
    """A certificate and key that are read again when their files change.

    While the files are missing, half written or do not match, the last good pair stays.
    """

    def __init__(self, cert: Path, key: Path) -> None:
        self._cert, self._key = cert, key
        self._lock = threading.Lock()  # gRPC asks from its own threads
        try:
            self._pair = self._seen = self._read()
            self._context = self._load()
        except OSError as error:
            raise InvalidInput(self._unusable(error)) from None

    def for_grpc(self) -> grpc.ServerCredentials:
        given = self._pair

        def renewed() -> Any:
            nonlocal given
            self._refresh()
            if given is self._pair:
                return None
            given = self._pair
            return grpc.ssl_server_certificate_configuration([given])

        first = grpc.ssl_server_certificate_configuration([given])
        return grpc.dynamic_ssl_server_credentials(first, renewed)

    def for_http(self) -> ssl.SSLContext:
        def choose(connection: Any, *_: object) -> None:
            self._refresh()
            connection.context = self._context

        self._context.sni_callback = choose  # called for every handshake, with or without a name
        return self._context

    def _refresh(self) -> None:
        with self._lock, suppress(OSError):
            if (pair := self._read()) == self._seen:
                return
            self._seen = pair
            try:
                context = self._load()
            except OSError as error:
                log("certificate not renewed", logging.WARNING, cause=self._unusable(error))
                return
            if pair == self._read():  # or else it was another pair that passed the check
                self._pair, self._context = pair, context
                log("certificate renewed")

    def _read(self) -> tuple[bytes, bytes]:
        return self._key.read_bytes(), self._cert.read_bytes()

    def _load(self) -> ssl.SSLContext:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(self._cert, self._key, "")
        return context

    def _unusable(self, error: OSError) -> str:
        return (
            f"Cannot use {self._cert} and {self._key} for TLS ({error.strerror}). "
            "They must be a PEM certificate and its unencrypted key."
        )
