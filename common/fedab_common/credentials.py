"""Bearer tokens. A server keeps only their hashes."""

import hashlib
import secrets
from pathlib import Path

from fedab_common.errors import InvalidInput

SHORTEST = 16
LONGEST = 512


def new_token() -> str:
    """Draws a token of 256 random bits, in hexadecimal."""
    return secrets.token_hex(32)


def digest(token: str) -> bytes:
    """Returns a token's SHA-256. Tokens are long and random, so a plain hash is enough."""
    return hashlib.sha256(token.encode()).digest()


def resolve(given: str) -> str:
    """Returns `given`, or for @FILE that file's text, which stays out of the process list."""
    if not given.startswith("@"):
        return given
    try:
        return Path(given[1:]).read_text("utf-8-sig", errors="replace").strip()
    except OSError as error:
        raise InvalidInput(f"Cannot read {given[1:]}: {error.strerror}.") from None


def lines(given: str) -> list[str]:
    """Returns the tokens in TOKEN or @FILE, one a line. A caller sends the first."""
    return [line.strip() for line in resolve(given).split("\n") if line.strip()] or [""]


def check_token(what: str, token: str) -> str:
    """Returns the token stripped; raises `InvalidInput` unless its length and letters fit."""
    token = token.strip()
    if not (SHORTEST <= len(token) <= LONGEST and token.isascii() and token.isprintable()):
        raise InvalidInput(
            f"The {what} must be {SHORTEST} to {LONGEST} printable ASCII characters. "
            "`fedab certs` writes good ones."
        )
    return token
