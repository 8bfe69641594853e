"""Who may see the dashboard."""

import base64
import ipaddress
import re
from collections.abc import Iterable

from fedab_common.errors import InvalidInput
from fedab_server.serving.access import Secret

_HOST = re.compile(r"(?:\[([0-9a-f:.]+)\]|([\w.-]+))(?::\d{1,5})?", re.ASCII)


class Gate:
    def __init__(self, password: str | None = None, hosts: Iterable[str] = ()) -> None:
        self.password = Secret("dashboard password", password)
        self._hosts = {"localhost"}
        for given in hosts:
            if not (host := _host(given)):
                raise InvalidInput(f"{given!r} is not a host's name. Write it like ab.example.com.")
            self._hosts.add(host)

    def knows(self, header: str) -> bool:
        """Another site can point its own name at this machine, and so read its pages.

        It cannot do that with an IP address, so only names need a list.
        """
        host = _host(header)
        try:
            return bool(ipaddress.ip_address(host))
        except ValueError:
            return host in self._hosts

    def admits(self, authorization: str) -> bool:
        """HTTP's basic scheme, with any user name."""
        if self.password.digest is None:
            return True
        scheme, _, encoded = authorization.partition(" ")
        try:
            login = base64.b64decode(encoded, validate=True).decode()
        except ValueError:
            return False
        return scheme.lower() == "basic" and self.password.matches(login.partition(":")[2])


def _host(text: str) -> str:
    found = _HOST.fullmatch(text.lower())
    return (found[1] or found[2]) if found else ""
