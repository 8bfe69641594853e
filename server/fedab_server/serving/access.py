"""Who may call, and how often."""

import hmac
import logging
import time
from collections import Counter
from collections.abc import Callable
from itertools import combinations
from typing import Generic, TypeVar

from fedab_common import credentials
from fedab_common.errors import AccessDenied, InvalidInput, Unavailable
from fedab_server.serving.logs import log

WINDOW_SECONDS = 10
DEVICE_CALLS = 500  # in one window; a whole wave takes fewer than ten

T = TypeVar("T")


class Secret:
    """One role's tokens, given as TOKEN or @FILE. With none, the role is open to everyone.

    They are kept as hashes, but for the first of those that this daemon is to send.
    """

    def __init__(
        self, name: str, given: str | None, *, sent: bool = False, setting: str | None = None
    ) -> None:
        self.name = name
        self.setting = setting or f"--{name.replace(' ', '-')}"
        what = f"{name} in {given[1:]}" if given and given.startswith("@") else name
        lines = [] if given is None else credentials.lines(given)
        tokens = [credentials.check_token(what, line) for line in lines]
        self.digests = frozenset(map(credentials.digest, tokens))
        self.token = tokens[0] if sent and tokens else None

    def matches(self, token: str) -> bool:
        offered = credentials.digest(token)
        return any(hmac.compare_digest(digest, offered) for digest in self.digests)

    def require(self, token: str) -> None:
        if self.digests and not self.matches(token):
            raise self.denied(token)

    def denied(self, token: str) -> AccessDenied:
        flag, problem = self.setting, "wrong" if token else "missing"
        return AccessDenied(f"The {self.name} is {problem}. Give {flag} TOKEN, or {flag} @FILE.")


def check_distinct(*secrets: Secret) -> None:
    for one, other in combinations(secrets, 2):
        if one.digests & other.digests:
            raise InvalidInput(
                f"Each role needs its own credential, but the {one.name} and the {other.name} "
                "match."
            )


class Reloadable(Generic[T]):
    """A daemon's credentials. They are replaced all at once, or not at all."""

    def __init__(self, read: Callable[[], T]) -> None:
        self._read = read
        self.current = read()

    def reload(self) -> None:
        try:
            self.current = self._read()
        except InvalidInput as error:
            log("credentials not reloaded", logging.ERROR, cause=str(error))
        else:
            log("credentials reloaded")


class RateLimit:
    """Counts devices' calls in fixed windows, in all and for each device."""

    def __init__(self, per_second: int) -> None:
        self._per_second = per_second
        self._window_ends = 0.0
        self._total = 0
        self._calls: Counter[bytes] = Counter()

    def refund(self) -> None:
        """Takes back a call that failed to authenticate, so that strangers use up no rate."""
        self._total = max(self._total - 1, 0)

    def admit(self, device: bytes) -> None:
        if (now := time.monotonic()) >= self._window_ends:
            self._window_ends, self._total, self._calls = now + WINDOW_SECONDS, 0, Counter()
        if self._calls[device] >= DEVICE_CALLS:
            raise Unavailable(
                f"This device is above the limit of {DEVICE_CALLS} calls in {WINDOW_SECONDS} s. "
                "Try again later."
            )
        if self._total >= self._per_second * WINDOW_SECONDS:
            raise Unavailable(
                f"The server is above its limit of {self._per_second:,} calls a second. "
                "Try again later."
            )
        self._total += 1
        self._calls[device] += 1
