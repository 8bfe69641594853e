"""Where a call comes from, and how much each such source may ask."""

import time
from collections import OrderedDict
from collections.abc import Iterable, Sequence
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network
from typing import Any

from fedab_common.errors import InvalidInput, Unavailable
from fedab_common.wire import rpcs
from fedab_server.serving import metrics

MAX_SOURCES = 100_000  # that one allowance remembers
_LONGEST_ADDRESS = 64
_MAX_HOPS = 16


class Proxies:
    """The proxies whose X-Forwarded-For is believed."""

    def __init__(self, networks: Sequence[str] = ()) -> None:
        try:
            self._networks = [ip_network(network, strict=False) for network in networks]
        except ValueError as error:
            raise InvalidInput(
                f"{error}. Give --trusted-proxy an address or a network, like 10.0.0.0/8."
            ) from None
        self._read = lru_cache(4096)(self._read_hop)

    def source(self, peer: str, forwarded: Iterable[str]) -> str:
        """The nearest address that is no trusted proxy's; for IPv6, its /64.

        Each proxy appends its own peer, so what stands further left may be the caller's invention.
        """
        source = peer
        for hop in (peer, *reversed(",".join(forwarded).split(",")[-_MAX_HOPS:])):
            if not (found := self._read(hop.strip()[:_LONGEST_ADDRESS])):
                break
            source, trusted = found
            if not trusted:
                break
        return source

    def _read_hop(self, text: str) -> tuple[str, bool] | None:
        if (address := _address(text)) is None:
            return None
        source = address if address.version == 4 else ip_network((address.packed, 64), strict=False)
        return str(source), any(address in network for network in self._networks)


def _address(text: str) -> IPv4Address | IPv6Address | None:
    """Parses an IP address, which may have a port; None if it is not one."""
    if text.startswith("["):
        text = text[1:].partition("]")[0]
    elif text.count(":") == 1:
        text = text.partition(":")[0]
    try:
        address = ip_address(text)
    except ValueError:
        return None
    return (isinstance(address, IPv6Address) and address.ipv4_mapped) or address


class Allowance:
    """A token bucket for each source: it holds `most`, and refills over `seconds`.

    Beyond `MAX_SOURCES`, the source that has been silent longest is forgotten.
    """

    def __init__(self, most: int, seconds: float) -> None:
        self.most, self._rate = most, most / seconds
        self._buckets: OrderedDict[str, tuple[float, float]] = OrderedDict()  # what was left, when

    def take(self, source: str) -> bool:
        now = time.monotonic()
        left, then = self._buckets.pop(source, (self.most, now))
        left = min(left + (now - then) * self._rate, self.most)
        taken = left >= 1
        self._buckets[source] = (left - taken, now)
        if len(self._buckets) > MAX_SOURCES:
            self._buckets.popitem(last=False)
        return taken

    def give_back(self, source: str) -> None:
        if bucket := self._buckets.get(source):
            self._buckets[source] = (bucket[0] + 1, bucket[1])


class SourceLimit:
    """Limits one source's device calls a minute, and its enrolments an hour. None is no limit."""

    def __init__(
        self, calls: int | None = None, enrolments: int | None = None, proxies: Sequence[str] = ()
    ) -> None:
        self.proxies = Proxies(proxies)
        self.on = bool(calls or enrolments)
        self._calls = Allowance(calls, 60) if calls else None
        self._enrolments = Allowance(enrolments, 3600) if enrolments else None

    def admit(self, rpc: rpcs.Rpc[Any, Any], source: str) -> None:
        if rpc.service != rpcs.ENROL.service:
            return
        if self._calls and not self._calls.take(source):
            raise _refusal("calls", f"{self._calls.most:,} calls a minute")
        if rpc is rpcs.ENROL and self._enrolments and not self._enrolments.take(source):
            raise _refusal("enrolments", f"{self._enrolments.most:,} enrolments an hour")

    def failed(self, rpc: rpcs.Rpc[Any, Any], source: str) -> None:
        """Gives back the enrolment of a call that enrolled nobody, as in an outage."""
        if rpc is rpcs.ENROL and self._enrolments:
            self._enrolments.give_back(source)


def _refusal(limit: str, amount: str) -> Unavailable:
    metrics.SOURCE_REFUSALS.labels(limit).inc()
    return Unavailable(
        f"This address is above the server's limit of {amount} (--source-{limit}). Try again later."
    )
