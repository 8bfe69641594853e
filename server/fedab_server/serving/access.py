"""Who may call, and how often."""

import hmac
import time
from collections import Counter

from fedab_common import credentials
from fedab_common.errors import AccessDenied, InvalidInput, Unavailable

WINDOW_SECONDS = 10
DEVICE_CALLS = 500  # in one window; a whole wave takes fewer than ten


class Secret:
    """One role's token, kept as a hash. With no token, the role is open to everyone."""

    def __init__(self, name: str, token: str | None) -> None:
        self.name = name
        self.digest = (
            None if token is None else credentials.digest(credentials.check_token(name, token))
        )

    def matches(self, token: str) -> bool:
        return self.digest is not None and hmac.compare_digest(
            self.digest, credentials.digest(token)
        )

    def require(self, token: str) -> None:
        if self.digest is not None and not self.matches(token):
            flag = f"--{self.name.replace(' ', '-')}"
            problem = "wrong" if token else "missing"
            raise AccessDenied(f"The {self.name} is {problem}. Give {flag} TOKEN, or {flag} @FILE.")


def check_distinct(*secrets: Secret) -> None:
    given = [secret for secret in secrets if secret.digest is not None]
    if len({secret.digest for secret in given}) < len(given):
        names = ", ".join(secret.name for secret in given)
        raise InvalidInput(f"Each role needs its own credential, but two of these match: {names}.")


class RateLimit:
    """Counts devices' calls in fixed windows, in all and for each device."""

    def __init__(self, per_second: int) -> None:
        self._per_second = per_second
        self._window_ends = 0.0
        self._total = 0
        self._calls: Counter[bytes] = Counter()

    def refund(self) -> None:
        """For a call that failed to authenticate: strangers must not use up the devices' rate."""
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
