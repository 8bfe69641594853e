"""The dashboard's two credentials: what readers give it, and what it gives the server."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, Self

from fedab.analyst import Analyst
from fedab_common.wire.rpcs import Request, Response, Rpc
from fedab_server.serving.access import Secret, check_distinct


class Logins(NamedTuple):
    password: Secret
    token: Secret

    @classmethod
    def read(cls, password: str | None, reader: str | None, analyst: str | None) -> Self:
        name, token = ("reader token", reader) if reader else ("analyst token", analyst or None)
        logins = cls(Secret("dashboard password", password), Secret(name, token, sent=True))
        check_distinct(*logins)
        return logins


class Reader(Analyst):
    """Sends whichever token is current."""

    def __init__(
        self, server: str, token: Callable[[], Secret], ca: Path | None, insecure: bool
    ) -> None:
        super().__init__(server, ca=ca, insecure=insecure, patience=0)
        self._current = token

    def _call(self, rpc: Rpc[Request, Response], request: Request) -> Response:
        return self._connection.call(rpc, request, self._current().token)
