"""HOST:PORT, and the origins of web pages."""

import ipaddress
import re
from dataclasses import dataclass
from typing import Self

from fedab_common.errors import InvalidInput

_ADDRESS = re.compile(r"(\[[0-9A-Fa-f:.]+\]|[\w.-]+):([0-9]{1,5})", re.ASCII)
_ORIGIN = re.compile(r"(https?)://(\[[0-9a-f:.]+\]|[\w.-]+)(?::([0-9]{1,5}))?/?", re.ASCII)


@dataclass(frozen=True)
class Address:
    """A host and a port. An IPv6 host is kept without its brackets."""

    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> Self:
        """Reads HOST:PORT or [IPV6]:PORT, or raises `InvalidInput`."""
        match = _ADDRESS.fullmatch(text.strip())
        if not match or int(match[2]) > 65535:
            raise InvalidInput(f"{text!r} is not an address. Write HOST:PORT, like 127.0.0.1:7070.")
        return cls(match[1].strip("[]"), int(match[2]))

    @property
    def loopback(self) -> bool:
        """Whether the host is "localhost" or a loopback address. No name is looked up."""
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def parse_origin(text: str) -> str:
    """Returns an origin as a browser writes it in its Origin header; or "*", for any."""
    if text == "*":
        return text
    if not (match := _ORIGIN.fullmatch(text.strip().lower())):
        raise InvalidInput(
            f"{text!r} is not an origin. Write the page's scheme, host and any port, with no path, "
            "like https://shop.example; or * for every page."
        )
    scheme, host, port = match.groups()
    usual = port is None or int(port) == {"http": 80, "https": 443}[scheme]
    return f"{scheme}://{host}" if usual else f"{scheme}://{host}:{int(port)}"
