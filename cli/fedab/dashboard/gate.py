"""Who may see the dashboard."""

import base64
import ipaddress
import logging
import re
from collections.abc import Callable, Iterable, Sequence
from http import HTTPStatus

from fedab_common.errors import InvalidInput
from fedab_server.serving.access import Secret
from fedab_server.serving.logs import log
from fedab_server.serving.sources import Allowance, Proxies

FAILED_LOGINS = 10  # from one source; then one in each pause
PAUSE_SECONDS = 6
_NO_PASSWORD = Secret("dashboard password", None)
_HOST = re.compile(r"(?:\[([0-9a-f:.]+)\]|([\w.-]+))(?::\d{1,5})?", re.ASCII)


class Gate:
    """Checks a request's host name and password, and limits failed logins from each address."""

    def __init__(
        self,
        password: Callable[[], Secret] = lambda: _NO_PASSWORD,
        hosts: Iterable[str] = (),
        proxies: Sequence[str] = (),
    ) -> None:
        self.password, self.proxies = password, Proxies(proxies)
        self._failures = Allowance(FAILED_LOGINS, FAILED_LOGINS * PAUSE_SECONDS)
        self._hosts = {"localhost"}
        for given in hosts:
            if not (host := _host(given)):
                raise InvalidInput(f"{given!r} is not a host's name. Write it like ab.example.com.")
            self._hosts.add(host)

    def knows(self, header: str) -> bool:
        """Whether a Host header is an IP address or one of the allowed names.

        Another site could point its own name at this machine, and so read the pages (DNS
        rebinding). It cannot do that with an IP address, so only names need a list.
        """
        host = _host(header)
        try:
            return bool(ipaddress.ip_address(host))
        except ValueError:
            return host in self._hosts

    def log_in(self, authorization: str, source: str) -> HTTPStatus:
        """Checks an Authorization header from the address `source`, and gives the HTTP status.

        After too many failures even the right password is refused, or guessing could go on.
        """
        if not self.password().digests:
            return HTTPStatus.OK
        if not authorization:  # a browser's first request
            return HTTPStatus.UNAUTHORIZED
        if not self._failures.take(source):
            return HTTPStatus.TOO_MANY_REQUESTS
        if not self._has_password(authorization):
            log("login failed", logging.WARNING, source=source)
            return HTTPStatus.UNAUTHORIZED
        self._failures.give_back(source)
        return HTTPStatus.OK

    def _has_password(self, authorization: str) -> bool:
        """Whether the header holds the password in HTTP's basic scheme, under any user name."""
        scheme, _, encoded = authorization.partition(" ")
        try:
            login = base64.b64decode(encoded, validate=True).decode()
        except ValueError:
            return False
        return scheme.lower() == "basic" and self.password().matches(login.partition(":")[2])


def _host(text: str) -> str:
    found = _HOST.fullmatch(text.lower())
    return (found[1] or found[2]) if found else ""
